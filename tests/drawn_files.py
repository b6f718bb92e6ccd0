"""Shapes for the drawn combinations that come from files, each about 2 across around the origin."""

import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ddfem_app.geometry import load

CORNERS = [(-1, -0.9), (0.9, -1), (1.1, 0.3), (0.3, 1.1), (-1, 0.8)]


def table(folder):
    """With x in metres and y in millimetres."""
    rows = "".join(f"{x};{1000 * y}\n" for x, y in CORNERS)
    (path := folder / "a.csv").write_text(f"x (m);y (mm)\n{rows}")
    return load(path)


def hatch(folder):
    """It fills through its island."""
    import ezdxf

    fill = (drawing := ezdxf.new()).modelspace().add_hatch(dxfattribs={"hatch_style": 2})
    for scale in (1, 0.8):
        fill.paths.add_polyline_path(scale * np.array(CORNERS))
    drawing.saveas(path := folder / "a.dxf")
    return load(path)


def scene(folder):
    """Two halves of a cube in glTF, of which one is the other's mirror image."""
    import trimesh

    half, whole = trimesh.creation.box(bounds=[(0, -0.9, -0.9), (0.9, 0.9, 0.9)]), trimesh.Scene()
    for sign in (1, -1):
        whole.add_geometry(half, transform=np.diag([sign, 1, 1, 1]))
    whole.export(path := folder / "a.glb")
    return load(path)


def voxels(folder):
    """A NIfTI mask that is all pore, with oblong voxels."""
    import nibabel

    frame = np.diag([0.2, -0.3, 0.6, 1])
    frame[:3, 3] = -0.8, 0.75, -0.6
    nibabel.save(nibabel.Nifti1Image(np.ones((9, 6, 3), np.uint8), frame), path := folder / "a.nii")
    return load(path)


def healed(folder):
    """Two rods that touch, as IGES faces of which one is lost."""
    import cad_parts as cad

    faces = cad.faces(*(cad.cylinder(1, 1, (0, 0, z)) for z in (-1, 0)))
    del faces[4]  # the upper end
    return load(cad.write_iges(folder / "a.igs", faces))


FILES = {"table": table, "hatch": hatch, "scene": scene, "voxels": voxels, "healed": healed}


@functools.cache
def from_file(name):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        return FILES[name](Path(folder))
