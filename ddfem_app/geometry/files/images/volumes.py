"""NIfTI and NRRD, the volumes of medical imaging and tomography, with their place in space."""

from __future__ import annotations

import bz2
import gzip
import io
import math
import re
from typing import Any

import numpy as np

from ....errors import InputError
from ..reading import Reading, check, parsing
from .placement import Placement, in_one_unit
from .shades import Raster

_DETACHED = "its voxels are in another file, which is never opened; save it as a single {} file"
_FRAMES = "it holds {} frames in time; save one of them"
_NRRD_CODECS: dict[str, Any] = {"gz": gzip, "bz": bz2}  # by the start of the encoding's name
_NRRD_SKIPS = ("line skip", "lineskip", "byte skip", "byteskip")
_NRRD_IN_SPACE = ("domain", "space", "none", "???")  # the kinds of axis that are no channels


def decoded_nifti(data: bytes, reading: Reading) -> tuple[Raster, Placement]:
    """Versions 1 and 2, with the values scaled, and placed by the sform or else the qform."""
    import nibabel

    with parsing("NIfTI", "nibabel.global"):
        file = io.BytesIO(data)
        stream = gzip.GzipFile(fileobj=file) if data[:2] == b"\x1f\x8b" else file
        start = stream.read(nibabel.Nifti2Header.sizeof_hdr)
        is_second = nibabel.Nifti2Header.may_contain_header(start)
        version = nibabel.Nifti2Header if is_second else nibabel.Nifti1Header
        header = version(start[: version.sizeof_hdr])  # without extensions, which may be any size
        if header["magic"] != header.single_magic:
            raise InputError(_DETACHED.format(".nii"))
        header.set_data_offset(max(header.get_data_offset(), header.single_vox_offset))  # not 0
        shape = (*header.get_data_shape(), 1, 1, 1)
        if shape[3] > 1:
            raise InputError(_FRAMES.format(shape[3]))
        check("pixels", math.prod(shape[:3]))
        is_scaled = header.get_slope_inter() not in ((None, None), (1, 0))  # which gives doubles
        width = 8 if is_scaled else header.get_data_dtype().itemsize
        check("bytes of pixels", header.get_data_offset() + width * math.prod(shape))
        values = header.data_from_fileobj(stream).reshape((*shape[:3], -1), order="F")
        is_placed = header["sform_code"] or header["qform_code"]
        affine = header.get_best_affine() if is_placed else np.diag([*header["pixdim"][1:4], 1])
        units = {1: "m", 3: "um"}.get(int(header["xyzt_units"]) % 8, "mm")
    colours = values.dtype.names or ()
    if colours:
        values = np.concatenate([values[colour] for colour in colours], axis=-1)
    raster = Raster(values, is_rgb=bool(colours), has_alpha=len(colours) == 4)
    return _volume(raster, Placement(affine[:3, :3].astype(float), units, affine[:3, 3]))


def decoded_nrrd(data: bytes, reading: Reading) -> tuple[Raster, Placement]:
    """A header with its voxels attached, in the coordinates of the space that it names."""
    import nrrd

    end = re.search(rb"\n\r?\n|\Z", data[: 2**24])
    head = data[: end.end() if end else 0]
    with parsing("NRRD", "nrrd"):
        # pynrrd drops what is not ASCII, which would turn micrometres into metres.
        header = nrrd.read_header(re.sub(rb"(\xc2?\xb5|\xce\xbc)m", b"um", head).splitlines())
        if "data file" in header or "datafile" in header:
            raise InputError(_DETACHED.format(".nrrd"))
        sizes, axes = header["sizes"].tolist(), _nrrd_axes(header)
        check("pixels", math.prod(sizes[axis] for axis in axes))
        values = np.moveaxis(_nrrd_values(header, data[len(head) :]), axes, range(len(axes)))
        values = values.reshape(*values.shape[: len(axes)], *[1] * (3 - len(axes)), -1)
        placement = _nrrd_placement(header, axes, reading)
    kinds = [kind.lower() for kind in header.get("kinds", [])]
    is_rgb = any(kind in kinds for kind in ("rgb-color", "rgba-color", "3-color", "4-color"))
    return _volume(Raster(values, is_rgb, is_rgb and values.shape[-1] == 4), placement)


def _nrrd_axes(header: dict[str, Any]) -> list[int]:
    """The axes that run through space. The others hold channels, or a single frame."""
    sizes = header["sizes"]
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * len(sizes))]
    if "time" in kinds and (frames := sizes[kinds.index("time")]) > 1:
        raise InputError(_FRAMES.format(frames))
    is_spatial = np.isin(kinds, _NRRD_IN_SPACE)
    if "space directions" in header:
        is_spatial &= ~np.isnan(header["space directions"]).all(axis=1)
    if is_spatial.sum() > 3:
        is_spatial &= sizes > 1
    if is_spatial.sum() not in (2, 3):
        raise InputError(f"{is_spatial.sum()} of its axes run through space; save two or three")
    return np.flatnonzero(is_spatial).tolist()


def _nrrd_values(header: dict[str, Any], body: bytes) -> np.ndarray:
    """pynrrd would unpack without a bound, so it gets the bytes unpacked."""
    import nrrd

    if any(map(header.get, _NRRD_SKIPS)):
        raise InputError("its header skips lines or bytes before the voxels; export it again")
    size = math.prod(header["sizes"].tolist()) * nrrd.reader._determine_datatype(header).itemsize
    check("bytes of pixels", size)
    encoding = header["encoding"].lower()
    if codec := _NRRD_CODECS.get(encoding[:2]):
        body, encoding = codec.open(io.BytesIO(body)).read(size), "raw"
    return nrrd.read_data(header | {"encoding": encoding}, io.BytesIO(body))


def _nrrd_placement(header: dict[str, Any], axes: list[int], reading: Reading) -> Placement:
    """By the space directions, or else by each axis's spacing or its two ends."""

    def of_axes(field: str, default: Any) -> np.ndarray:
        found = header.get(field, header.get(field.replace(" ", "")))
        return np.array([default if found is None else found[axis] for axis in axes])

    steps, centre, dim = np.eye(3), np.zeros(3), len(axes)
    if "space directions" in header:
        directions = of_axes("space directions", None)[:, :3].T
        space = len(directions)
        steps[:space, :dim] = directions
        centre[:space] = header.get("space origin", centre)[:space]
        is_anatomical = re.match("(?i)[lr]", header.get("space", ""))  # as in RAS, always in mm
        units = header.get("space units", ["mm" if is_anatomical else None])[:space]
    else:
        is_node = of_axes("centerings" if "centerings" in header else "centers", "") == "node"
        lower, upper = of_axes("axis mins", np.nan), of_axes("axis maxs", np.nan)
        spacings = of_axes("spacings", np.nan)
        between = (upper - lower) / (of_axes("sizes", None) - is_node)
        spacings = np.where(np.isnan(spacings), between, spacings)
        units = ["pixels"] if np.isnan(spacings).all() else of_axes("units", "").tolist()
        steps[:dim, :dim] = np.diag(spacings := np.nan_to_num(spacings, nan=1.0))
        centre[:dim] = np.nan_to_num(lower) + ~is_node * spacings / 2
    factors, unit = in_one_unit([*units, None, None][:3] if reading.pixel is None else [None] * 3)
    return Placement(factors[:, None] * steps, unit, factors * centre)


def _volume(raster: Raster, placement: Placement) -> tuple[Raster, Placement]:
    """From axes i, j, k and channels to those of a picture. A single slice is a 2D image."""
    values, (steps, units, centre) = raster.values, placement
    if values.dtype.kind not in "iuf" or not values.size:
        raise InputError("its voxels are not plain real numbers; save it as grey values or labels")
    if 1 in values.shape[:3] and centre is not None:
        flat = 2 - values.shape[2::-1].index(1)
        values, steps = values.squeeze(flat), np.delete(steps, flat, axis=1)
        if steps[2].any():  # it is not parallel to the xy plane, so it is laid into that
            steps = np.linalg.cholesky(steps.T @ steps).T
            placement = Placement(steps, units)
        else:
            placement = Placement(steps[:2], units, centre[:2])
    raster.values = np.flip(np.moveaxis(values.T, 0, -1), -3)
    raster.is_mask = values.max() == 1 and np.count_nonzero(values) == np.count_nonzero(values == 1)
    return raster, placement
