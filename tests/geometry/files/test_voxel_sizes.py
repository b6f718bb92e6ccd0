"""The sizes, units and places that pictures, stacks, NIfTI and NRRD state for their pixels."""

import gzip
import tracemalloc

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.spatial.transform import Rotation

from ddfem_app import DDFEMWarning, InputError
from ddfem_app.geometry import load
from ddfem_app.units import millimetres

STACK = np.zeros((9, 12, 16), np.uint8)
STACK[2:7, 3:9, 4:12] = 255  # 8 × 6 × 5
PAGE = STACK[4]
VOXELS = np.zeros((12, 10, 9), np.uint8)  # along i, j and k
VOXELS[1:9, 2:5, 3:7] = 1
CORNERS = np.array(np.meshgrid([0.5, 8.5], [1.5, 4.5], [2.5, 6.5])).reshape(3, -1).T
FRAMES = {
    "plain": np.diag([0.5, 0.75, 2.0]),
    "mirrored": np.diag([-0.5, 0.75, 2.0]),
    "permuted": np.array([[0, 0, -2.0], [0.5, 0, 0], [0, 0.75, 0]]),
    "oblique": Rotation.from_euler("xyz", [0.3, 0.5, 1]).as_matrix() * [0.5, 0.75, 2],
    "sheared": np.array([[0.5, 0, 0], [0, 0.75, 0.6], [0, 0, -2.0]]),
}
ORIGIN = np.array([-40.0, 7.0, 100.0])


def sides(shape):
    return np.ptp(shape.bounds, axis=0)


def volume(shape):
    return np.linalg.det(shape.vertices[shape.triangles] - shape.vertices[0]).sum() / 6


def imagej(resolution=(2, 4), **metadata):
    return {"imagej": True, "resolution": resolution, "metadata": {"axes": "ZYX", **metadata}}


def ome(**sizes):
    return {
        "ome": True,
        "metadata": {"axes": "ZYX", **{f"PhysicalSize{k}": v for k, v in sizes.items()}},
    }


@pytest.mark.parametrize(
    ("options", "voxel", "length"),
    [
        (imagej(unit="micron", spacing=3), (0.5, 0.25, 3), 1e-3),
        (imagej(unit="\\u00B5m"), (0.5, 0.25, 1), 1e-3),
        (imagej(unit="nm", yunit="um", zunit="um", spacing=-0.1), (0.5, 250, 100), 1e-6),
        (imagej((1, 1), unit="cm"), (1, 1, 1), 10),
        (imagej(unit="pixel", spacing=2), (0.5, 0.25, 2), None),
        (imagej((72, 72), unit="inch"), (1, 1, 1), None),
        (ome(X=0.2, Y=0.3, Z=2), (0.2, 0.3, 2), 1e-3),
        (ome(X=2, XUnit="mm", Y=0.1, YUnit="cm", Z=500), (2, 1, 0.5), 1),
        (ome(), (1, 1, 1), None),
        ({"resolution": (300, 150), "resolutionunit": "inch"}, (1, 2, 1), None),
        ({"resolution": (28.35, 28.35), "resolutionunit": "centimeter"}, (1, 1, 1), None),
    ],
)
def test_a_stack_has_the_spacing_that_it_states(tmp_path, options, voxel, length):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, **options)
    shape = load(path)
    assert sides(shape) == pytest.approx(np.multiply(voxel, [8, 6, 5]))
    assert millimetres(shape.units) == length


def test_resolution_tags_that_are_a_calibration(tmp_path):
    options = {"resolution": (2000, 1000), "resolutionunit": "centimeter"}
    tifffile.imwrite(path := tmp_path / "a.tif", PAGE, **options)
    assert sides(load(path)) == pytest.approx([0.004, 0.006]) and load(path).units == "cm"
    tifffile.imwrite(path, STACK, **options)
    with pytest.warns(DDFEMWarning, match="no distance between its slices"):
        assert sides(load(path)) == pytest.approx([0.004, 0.006, 0.0025])


def test_pixel_replaces_the_spacing_and_scale_multiplies_it(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, **imagej((4, 4), unit="um", spacing=2))
    in_metres = load(path, scale=1e-6)
    assert sides(in_metres) * 1e6 == pytest.approx([2, 1.5, 10])
    assert millimetres(in_metres.units) == pytest.approx(1000)
    given = load(path, pixel=(1, 2, 3), scale=2)
    assert sides(given) == pytest.approx([16, 24, 30]) and given.units is None
    with pytest.warns(DDFEMWarning, match=r"pixel=\(3,3,24\)"):
        assert sides(load(path, pixel=3)) == pytest.approx([24, 18, 15])
    assert sides(load(path, scale=0.25)) == pytest.approx([0.5, 0.375, 2.5])


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif"])
def test_a_resolution_for_print_gives_only_the_proportions(tmp_path, suffix):
    picture, path = Image.fromarray(PAGE), tmp_path / f"a.{suffix}"
    for dpi, expected in ((96, 96), [8, 6]), ((300, 300), [8, 6]), ((200, 100), [8, 12]):
        picture.save(path, dpi=dpi, quality=100) if suffix == "jpg" else picture.save(path, dpi=dpi)
        shape = load(path)
        assert sides(shape) == pytest.approx(expected, rel=1e-3) and shape.units == "pixels"


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_oblong_pixels_turn_with_the_picture(tmp_path, suffix):
    exif = Image.Exif()
    exif[0x112] = 6
    Image.fromarray(PAGE).save(path := tmp_path / f"a.{suffix}", dpi=(200, 100), exif=exif)
    assert sides(load(path)) == pytest.approx([6, 4], rel=1e-3)


def test_the_aspect_ratio_of_a_gif(tmp_path):
    Image.fromarray(PAGE).save(path := tmp_path / "a.gif")
    data = path.read_bytes()
    path.write_bytes(data[:12] + bytes([2 * 64 - 15]) + data[13:])  # twice as wide as high
    assert sides(load(path)) == pytest.approx([8, 3])


def nifti(path, values=VOXELS, steps=FRAMES["plain"], version=nibabel.Nifti1Image, units="mm"):
    image = version(values, nibabel.affines.from_matvec(steps, ORIGIN))
    image.header.set_xyzt_units(units)
    image.to_filename(path)
    return path


def nrrd_file(path, values=VOXELS, steps=FRAMES["plain"], **fields):
    placed = {"space": "LPS", "space directions": steps.T, "space origin": ORIGIN}
    nrrd.write(str(path), values, placed | fields)
    return path


WRITERS = {
    "a.nii": nifti,
    "A.NII.GZ": lambda path, **given: nifti(path, version=nibabel.Nifti2Image, **given),
    "a.nrrd": nrrd_file,
    "raw.nrrd": lambda path, **given: nrrd_file(path, encoding="raw", **given),
    "text.nrrd": lambda path, **given: nrrd_file(path, encoding="ascii", **given),
    "bzip.nrrd": lambda path, **given: nrrd_file(path, encoding="bzip2", **given),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("frame", FRAMES)
def test_a_volume_lies_where_its_file_says(tmp_path, name, frame):
    steps = FRAMES[frame]
    block = load(WRITERS[name](tmp_path / name, steps=steps, values=VOXELS.astype(">i2")))
    corners = CORNERS @ steps.T + ORIGIN
    assert block.units == "mm" and volume(block) == pytest.approx(96 * 0.75)
    assert block(corners) == pytest.approx(0, abs=1e-5) and block(corners.mean(axis=0)) < -1


def test_a_shaded_and_scaled_volume_in_a_mirrored_frame(tmp_path):
    radii = np.linalg.norm(np.indices((24, 24, 24)) - 11.5, axis=0)
    image = nibabel.Nifti1Image(0.01 * radii + 5, np.diag([-1, 1, 1, 1]), dtype=np.int16)
    image.to_filename(path := tmp_path / "a.nii")
    assert nibabel.load(path).dataobj.slope != 1
    ball = load(path, threshold=5.09)
    assert volume(ball) == pytest.approx(972 * np.pi, rel=0.01)
    assert ball((-11.5, 11.5, 11.5)) == pytest.approx(-9, rel=0.01)


def test_a_nifti_with_a_qform_alone_or_with_no_place(tmp_path):
    image = nibabel.Nifti1Image(VOXELS, None)
    image.header.set_zooms([0.5, 0.75, 2])
    image.header.set_xyzt_units("micron", "sec")
    image.to_filename(path := tmp_path / "a.nii")
    assert load(path)(CORNERS * [0.5, 0.75, 2]) == pytest.approx(0) and load(path).units == "um"
    image.set_qform(nibabel.affines.from_matvec(FRAMES["permuted"], ORIGIN), code=1)
    image.to_filename(path)
    assert load(path)(CORNERS @ FRAMES["permuted"].T + ORIGIN) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd"])
def test_labels_slices_and_options_of_a_volume(tmp_path, name):
    write, path = WRITERS[name], tmp_path / name
    labels = np.float32(VOXELS * np.where(np.arange(12) < 3, 2, 5)[:, None, None])
    assert volume(load(write(path, values=labels), label=5)) == pytest.approx(72 * 0.75)
    assert volume(load(write(path, values=np.float32(1 - VOXELS)))) == pytest.approx(984 * 0.75)
    assert sides(load(write(path), pixel=(1, 2, 3), scale=2)) == pytest.approx([16, 12, 24])
    across = load(write(path, values=VOXELS[:, :, 4:5], steps=FRAMES["mirrored"]))
    assert np.ravel(across.bounds) == pytest.approx([-44.25, 8.125, -40.25, 10.375])
    assert sides(load(write(path, values=VOXELS[:, 3:4]))) == pytest.approx([4, 8])
    with pytest.raises(InputError, match="span no volume"):
        load(nrrd_file(tmp_path / "flat.nrrd", steps=np.ones((3, 3))))


def test_a_nifti_whose_offset_is_zero_has_its_voxels_after_the_header(tmp_path):
    data = (path := nifti(tmp_path / "a.nii")).read_bytes()
    path.write_bytes(data[:108] + bytes(4) + data[112:])
    assert load(path)(CORNERS @ FRAMES["plain"] + ORIGIN) == pytest.approx(0)


def test_frames_and_channels(tmp_path):
    assert volume(load(nifti(tmp_path / "a.nii", VOXELS[..., None]))) == pytest.approx(72)
    with pytest.raises(InputError, match="2 frames in time"):
        load(nifti(tmp_path / "a.nii", np.stack([VOXELS] * 2, axis=-1)))
    steps, layers = np.insert(FRAMES["plain"], 0, np.nan, axis=1), np.stack([1 - VOXELS, VOXELS])
    path = nrrd_file(tmp_path / "a.nrrd", layers, steps, kinds=["list", *["domain"] * 3])
    assert volume(load(path, channel=2)) == pytest.approx(72)
    with pytest.raises(InputError, match="2 frames in time"):
        load(nrrd_file(path, layers, steps, kinds=["time", *["domain"] * 3]))


def typed_nrrd(path, *fields, body=None, end="\n"):
    lines = ["NRRD0004", "type: uchar", "dimension: 3", "sizes: 12 10 9", *fields, "", ""]
    path.write_bytes(end.join(lines).encode() + (VOXELS.T.tobytes() if body is None else body))
    return path


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_nrrd_with_a_spacing_and_a_unit_for_each_axis(tmp_path, end):
    fields = "encoding: raw", "spacings: 2 3 0.004", 'units: "µm" "µm" "mm"', "axis mins: 10 0 0"
    block = load(typed_nrrd(tmp_path / "a.nrrd", *fields, end=end))
    assert np.ravel(block.bounds) == pytest.approx([12, 6, 12, 28, 15, 28]) and block.units == "um"
    assert load(typed_nrrd(tmp_path / "a.nrrd", fields[0])).units == "pixels"


@pytest.mark.parametrize("field", ["data file: {}", "datafile: {}"])
def test_voxels_in_another_file_are_refused(tmp_path, field):
    (other := tmp_path / "a.raw").write_bytes(VOXELS.T.tobytes())
    with pytest.raises(InputError, match="in another file"):
        load(typed_nrrd(tmp_path / "a.nrrd", "encoding: raw", field.format(other), body=b""))
    nibabel.Nifti1Pair(VOXELS, np.eye(4)).to_filename(tmp_path / "a.img")
    with pytest.raises(InputError, match="in another file"):
        load((tmp_path / "a.hdr").rename(tmp_path / "a.nii"))


@pytest.mark.parametrize("field", ["line skip: 1", "byteskip: -1"])
def test_a_skip_before_the_voxels_is_refused(tmp_path, field):
    with pytest.raises(InputError, match="skips lines or bytes"):
        load(typed_nrrd(tmp_path / "a.nrrd", "encoding: raw", field))


def test_limits_come_before_the_memory(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000))
    (path := tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock))
    with pytest.raises(InputError, match="pixels, the limit"):
        load(path)
    body = gzip.compress(VOXELS.T.tobytes() + bytes(30_000_000))
    path = typed_nrrd(tmp_path / "a.nrrd", "encoding: gzip", body=body)
    load(path)  # with its imports
    tracemalloc.start()
    block, peak = load(path), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert volume(block) == pytest.approx(96) and peak < 10_000_000


@pytest.mark.parametrize("name", WRITERS)
def test_a_volume_that_is_cut_short_is_refused(tmp_path, name):
    data = (path := WRITERS[name](tmp_path / name)).read_bytes()
    for kept in (data[:20], data[:-40], b"something else" * 50):
        path.write_bytes(kept)
        with pytest.raises(InputError, match="damaged, truncated or no N"):
            load(path)
