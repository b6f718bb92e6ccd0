"""Masks, labels, colours and scientific TIFF, against exact areas and perimeters."""

import io
import tracemalloc

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ddfem_app import DDFEMWarning, InputError, Solver, show
from ddfem_app.boundary import BndFlux_v
from ddfem_app.geometry import load
from ddfem_app.geometry.files.images import shades
from ddfem_app.problems import Poisson

PI = np.pi
Y, X = np.mgrid[0:80, 0:100] + 0.5 - np.array([39.7, 50.2])[:, None, None]
RADIUS = np.hypot(X, Y)
DISC, SHADED, AREA = RADIUS < 30, np.clip(30.5 - RADIUS, 0, 1), PI * 900
BLOCK = (abs(X) < 30) & (abs(Y) < 15)
NOISE = np.random.default_rng(0).normal(size=X.shape)
SPACE = np.moveaxis(np.mgrid[0:40, 0:40, 0:40] + 0.5, 0, -1) - [20.2, 19.9, 20.3]
TILTED = SPACE @ Rotation.from_euler("xyz", [20, 30, 10], degrees=True).as_matrix()


@pytest.fixture
def read(tmp_path):
    def read(data, name="a.png", **options):
        (tmp_path / name).write_bytes(data)
        return load(tmp_path / name, **options)

    return read


def measures(shape):
    """Area and perimeter, or volume and area."""
    if shape.dimension == 2:
        return shape.curves.areas.sum(), np.abs(shape.curves.ends - shape.curves.starts).sum()
    a, b, c = shape.vertices[shape.triangles].swapaxes(0, 1)
    return (a * np.cross(b, c)).sum() / 6, np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def saved(array, kind="PNG", mode=None, **options):
    stream, image = io.BytesIO(), Image.fromarray(array)
    (image.convert(mode) if mode else image).save(stream, kind, **options)
    return stream.getvalue()


def tiff(array, **options):
    tifffile.imwrite(stream := io.BytesIO(), array, **options)
    return stream.getvalue()


def painted(cover, colour, behind):
    return np.uint8(np.round(cover[..., None] * np.subtract(colour, behind) + behind))


def bar(degrees, length, width):
    turned = (X + 1j * Y) * np.exp(1j * np.radians(degrees))
    return (abs(turned.real) < length / 2) & (abs(turned.imag) < width / 2)


def cylinder(p, radius, height):
    return (np.hypot(p[..., 0], p[..., 1]) < radius) & (abs(p[..., 2]) < height / 2)


MASKS = {
    "disc": (DISC, AREA, 60 * PI),
    "small disc": (RADIUS < 8, 64 * PI, 16 * PI),
    "thin ring": (abs(RADIUS - 30) < 1, 120 * PI, 120 * PI),
    "half a disc at the edge": (np.hypot(X, Y + 39.7) < 30, AREA / 2, 30 * PI + 60),
    **{f"bar at {d}°": (bar(d, 60, 30), 1800, 180) for d in (2, 10, 30, 55)},
    "ball": (np.linalg.norm(SPACE, axis=-1) < 12, 4 / 3 * PI * 12**3, 4 * PI * 144),
    "cylinder": (cylinder(SPACE, 12, 20), 2880 * PI, 768 * PI),
    "tilted cylinder": (cylinder(TILTED, 12, 20), 2880 * PI, 768 * PI),
    "tilted box": ((abs(TILTED) < [12, 10, 8]).all(-1), 7680, 2368),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_has_the_measures_of_its_shape(name):
    mask, *exact = MASKS[name]
    assert measures(load(mask)) == pytest.approx(exact, rel=0.007)


def test_corners_and_thin_features_stay():
    comb = BLOCK.copy()
    comb[10:25, 30] = comb[5:25, 40:42] = True  # teeth, one and two pixels wide
    comb[45:55, 60] = False
    assert measures(load(comb)) == pytest.approx((1800 + 15 + 40 - 10, 180 + 30 + 40 + 20))
    assert measures(load(np.stack([comb] * 3), pixel=(1, 1, 2))) == pytest.approx(
        (6 * 1845, 2 * 1845 + 6 * 270)
    )
    assert load(bar(30, 60, 30)[::-1])((50.2 + 29.6 * 0.866 + 7.3, 39.7 - 14.8 + 12.64)) < 0
    line = load(np.pad(np.eye(60, dtype=bool), 3))
    assert measures(line) == pytest.approx((60, 120 * 2**0.5), rel=0.01)
    sheet = (abs(TILTED) < [13, 13, 0.5]).all(-1)
    assert measures(load(sheet)) == pytest.approx((676, 1456), rel=0.025)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*specks")
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([(30, 40), (9, 10, 11)]), st.floats(0.3, 2))
def test_any_mask_keeps_its_pixels(seed, size, blur):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=size), blur)
    mask = values > np.median(values)
    shape = load(np.flip(mask, -2))
    assert measures(shape)[0] == pytest.approx(mask.sum(), rel=0.08)
    r = shape(np.argwhere(np.ones(size))[:, ::-1] + 0.5).reshape(size)
    assert (r[ndimage.minimum_filter(mask, 3)] < 0).all()
    assert (r[ndimage.minimum_filter(~mask, 3)] > 0).all()


def test_a_flux_through_a_mask():
    """With source 4 and outflow u, the unit disc peaks at 3."""
    disc = load(DISC[::-1], pixel=1 / 30)
    cooled = Poisson(domain=disc, boundary={disc: BndFlux_v(lambda U: -U)}, source=4.0)
    assert Solver(cooled).solve()((50.2 / 30, 39.7 / 30))[0] == pytest.approx(3, rel=0.003)


EDGED = lambda width: 255 - 255 * SHADED + 200 * np.clip(30.5 - width - RADIUS, 0, 1)
PICTURES = {
    "one bit": lambda: saved(DISC),
    "fax": lambda: saved(~DISC, "TIFF", compression="group4"),
    "LZW": lambda: saved(np.uint16(4000 * SHADED), "TIFF", compression="tiff_lzw"),
    "CMYK": lambda: saved(painted(SHADED, (0, 0, 90), 255), "TIFF", "CMYK"),
    "mask as JPEG": lambda: saved(np.uint8(255 * DISC), "JPEG", quality=85),
    "noisy mask": lambda: saved(np.uint8(60 + 130 * DISC + 5 * NOISE)),
    "blurred": lambda: saved(np.uint8(np.round(255 * ndimage.gaussian_filter(SHADED, 2)))),
    "pale fill, hard edge": lambda: saved(np.uint8(255 - 255 * DISC + 200 * (RADIUS < 28.5))),
    "pale fill, thin edge": lambda: saved(np.uint8(EDGED(2))),
    "pale fill, thick edge": lambda: saved(np.uint8(EDGED(6))),
    "white fill on glass": lambda: saved(np.uint8(np.dstack([255 * (RADIUS < 28), 255 * SHADED]))),
    "yellow on white": lambda: saved(painted(SHADED, (255, 255, 0), 255)),
    "red on equally bright green": lambda: saved(painted(SHADED, (255, 0, 0), (0, 130, 0))),
    "blue on black": lambda: saved(painted(SHADED, (0, 0, 255), 0), "GIF"),
    "half transparent": lambda: saved(np.uint8(np.dstack([0 * X + 255, 100 * SHADED]))),
    "float64": lambda: tiff(SHADED),
    "float16, compressed": lambda: tiff(np.float16(SHADED), compression="zlib", tile=(32, 32)),
    "signed, big-endian": lambda: tiff(np.int16(1400 * SHADED - 1000), byteorder=">", bigtiff=True),
    "white is zero": lambda: tiff(np.uint8(255 * SHADED), photometric="miniswhite"),
    "dim RGB in 16 bits": lambda: tiff(np.uint16(np.dstack([0 * X, 200 * SHADED, 0 * X]))),
    "float RGB in planes": lambda: tiff(
        np.float32([SHADED, 0 * X, 1 - SHADED]), photometric="rgb", planarconfig="separate"
    ),
    "one channel in use": lambda: tiff(
        np.float32([0 * X, SHADED]), imagej=True, metadata={"axes": "CYX"}
    ),
}


@pytest.mark.parametrize("name", PICTURES)
def test_pictures_of_a_disc(read, name):
    assert measures(read(PICTURES[name]())) == pytest.approx((AREA, 60 * PI), rel=0.007)


ARRAYS = {
    "resampled": lambda: ndimage.shift(1.0 * DISC, (0.3, 0.5)),
    "noisy": lambda: SHADED + 0.03 * NOISE,
    "Hounsfield units": lambda: 1040 * SHADED - 1000 + 10 * NOISE,
    "distance": lambda: RADIUS - 30,
    "clipped distance": lambda: np.minimum(30 - RADIUS, 100).clip(-3),
    "level set": lambda: RADIUS**4 - 30**4,
    "pale fill within a hairline": lambda: EDGED(1),
    "phase field": lambda: np.tanh(30 - RADIUS),
    "RGB as Matplotlib reads it": lambda: painted(SHADED, (255, 0, 0), 255) / 255,
    "distance in whole numbers": lambda: np.int32(np.round(100 * (RADIUS - 30))),
    "one channel": lambda: DISC[None, :, :, None],
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_of_a_disc(name):
    assert measures(load(ARRAYS[name]()))[0] == pytest.approx(AREA, rel=0.003)


@pytest.mark.parametrize("zoom", [1.5, 2, 3])
def test_a_resampled_mask_is_still_a_mask(zoom):
    """The contour through its shades would follow the old steps, and be over 5 % too long."""
    area, rim = measures(load(ndimage.zoom(1.0 * DISC, zoom, mode="grid-constant", grid_mode=True)))
    assert area == pytest.approx(AREA * zoom**2, rel=0.003)
    assert rim == pytest.approx(60 * PI * zoom, rel=0.007)
    block = ndimage.zoom(1.0 * BLOCK, zoom, mode="grid-constant", grid_mode=True)
    assert measures(load(block))[1] == pytest.approx(180 * zoom, rel=0.01)


def resized(mask, factors, kernel=Image.NEAREST):
    """The enlarged mask, and the size of its pixels in those of the original."""
    size = np.rint(np.multiply(mask.shape[::-1], factors)).astype(int)
    image = Image.fromarray(np.uint8(255 * mask)).resize(tuple(size), kernel)
    return np.array(image), mask.shape[::-1] / size


@pytest.mark.parametrize("kernel", [Image.NEAREST, Image.BILINEAR, Image.BICUBIC, Image.LANCZOS])
@pytest.mark.parametrize("factors", [1.5, 2, 3.7, 10, (2, 5), (3, 1)])
def test_an_enlarged_mask_has_the_measures_of_its_shape(kernel, factors):
    for mask, *exact in (MASKS["disc"], MASKS["bar at 30°"]):
        values, pixel = resized(mask, factors, kernel)
        assert measures(load(values, pixel=pixel)) == pytest.approx(exact, rel=0.007)


@pytest.mark.parametrize("kernel", [Image.NEAREST, Image.BICUBIC])
@pytest.mark.parametrize("factor", [3, 4.3])
def test_an_enlarged_mask_that_was_cropped_stays_in_its_place(kernel, factor):
    values, pixel = resized(DISC, factor, kernel)
    disc = load(255 - values[11:-7, 23:], pixel=pixel, threshold=128)
    assert measures(disc) == pytest.approx((AREA, 60 * PI), rel=0.007)
    centre = [50.2 - 23 * pixel[0], 80 - 39.7 - 7 * pixel[1]]
    assert np.mean(disc.bounds, axis=0) == pytest.approx(centre, abs=0.15)


def test_an_enlarged_mask_that_was_cut_or_compressed_again(read):
    values, pixel = resized(DISC, 5, Image.BICUBIC)
    for data in (saved(values > 127), saved(resized(DISC, 5)[0], "JPEG", quality=90)):
        assert measures(read(data, pixel=pixel)) == pytest.approx((AREA, 60 * PI), rel=0.007)


@pytest.mark.parametrize(
    ("order", "factors"),
    [(0, 2), (0, (3, 1, 1)), (0, (2.5, 1.5, 2)), (1, 2), (1, (4, 1, 1)), (3, 1.5)],
)
def test_an_enlarged_stack_has_the_measures_of_its_shape(order, factors):
    mask, *exact = MASKS["ball"]
    values = ndimage.zoom(1.0 * mask, factors, order=order, mode="nearest", grid_mode=True)
    pixel = np.divide(mask.shape, values.shape)[::-1]
    assert measures(load(values, pixel=pixel)) == pytest.approx(exact, rel=0.007)


def test_an_enlarged_plate_keeps_its_corners_and_rounds_its_hole():
    plate = load(np.kron(BLOCK & (RADIUS > 10), np.ones((6, 6), bool)), pixel=1 / 6)
    assert measures(plate) == pytest.approx((1800 - 100 * PI, 180 + 20 * PI), rel=0.005)
    assert plate((20, 25)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kernel", [Image.NEAREST, Image.BILINEAR])
def test_an_enlarged_rough_mask_is_read_as_its_original(kernel):
    mask = ndimage.binary_fill_holes(RADIUS + 0.7 * NOISE < 30)
    pieces = ndimage.label(mask)[0]
    mask = pieces == pieces[40, 50]
    values, pixel = resized(mask, 4, kernel)
    assert measures(load(values, pixel=pixel)) == pytest.approx(measures(load(mask)))


BLOCKY = {
    "cross": np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]]),
    "stairs": np.tri(7),
    "comb": np.vstack([np.arange(31) % 2 == 0] * 4 + [np.ones(31)]),
    "letter": np.array([[int(c) for c in row] for row in ("11110", "10011", "11110", "10000")]),
    "bars": np.arange(40)[:, None] >= 3 * (np.arange(24) * 5 % 11),
}


@pytest.mark.parametrize("name", BLOCKY)
@pytest.mark.parametrize("block", [4, 10])
def test_a_shape_of_blocks_keeps_its_corners(name, block):
    mask = np.pad(np.kron(BLOCKY[name], np.ones((block, block))), 5) > 0
    rim = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in (0, 1))
    assert measures(load(mask)) == pytest.approx((mask.sum(), rim))


@pytest.mark.parametrize("size", [(6, 9), (5, 6, 9)])
@pytest.mark.parametrize(
    ("shade", "options"),
    [
        (True, {}), (255, {"inside": "light"}), (0, {"inside": "dark"}), (30, {"inside": "dark"}),
        (0, {"label": 0}), (7, {"label": 7}), (255, {"threshold": 128}), (255, {"threshold": 0.5}),
        (0, {"threshold": 128, "inside": "dark"}),
    ],
)  # fmt: skip
def test_a_mask_that_is_all_pore_is_a_box(size, shade, options):
    box = load(np.full(size, shade), **options)
    assert measures(box) == pytest.approx((54, 30) if len(size) == 2 else (270, 258))


def test_a_picture_of_one_shade(read):
    white = saved(np.full((6, 9, 3), 255, np.uint8))
    with pytest.warns(DDFEMWarning, match="all of it was taken for the shape"):
        assert measures(read(white)) == pytest.approx((54, 30))
    assert measures(read(white, label="white")) == pytest.approx((54, 30))
    assert measures(load(20 + NOISE, threshold=100, inside="dark")) == pytest.approx((8000, 360))
    for shade, options in (0, {}), (0, {"inside": "light"}), (255, {"inside": "dark"}):
        with pytest.raises(InputError, match="the shape is empty.*inside="):
            load(np.full((6, 9), shade), **options)


FRAME = (np.maximum(abs(X) - 45, abs(Y) - 35) // 1) == 0


@pytest.mark.parametrize(
    ("values", "note", "measure"),
    [
        (1 - np.clip(1.5 - abs(RADIUS - 30), 0, 1), "pixels wide.*thin wall; fill", 120 * PI),
        (1 - SHADED - FRAME, "thin wall.*frame or axes", AREA + FRAME.sum()),
        (np.pad(1 - SHADED, 1), "border of a pixel or two", 8000 - AREA),
        (np.uint8(~DISC), "zeros were taken for the shape", AREA),
        (np.where(DISC, 5 + X, np.nan), "background is NaN", AREA),
    ],
)
def test_what_may_mean_another_shape_is_told(read, values, note, measure):
    with pytest.warns(DDFEMWarning, match=note):
        assert measures(read(tiff(values)))[0] == pytest.approx(measure, rel=0.005)


def test_a_field_with_no_edge_asks_for_a_level():
    with pytest.warns(DDFEMWarning, match="run gradually.*threshold="):
        load(np.exp(-((RADIUS / 30) ** 2)))


@pytest.mark.parametrize("noise", [0, 20])
def test_hot_pixels_do_not_set_the_level(read, noise):
    values = np.uint16(200 + 1000 * SHADED + noise * NOISE)
    values[3, 4] = values[40, 50] = values[70, 90:92] = 65535
    with pytest.warns(DDFEMWarning, match="2 specks"):
        assert measures(read(saved(values)))[0] == pytest.approx(AREA, rel=0.003)


@pytest.mark.parametrize(
    ("values", "note"),
    [
        (255 - 255 * SHADED - 15 * (X > 35) * (abs(Y) < 30), r"faint areas \(240\)"),
        (100 + 1000 * SHADED + 10 * NOISE + 60000 * (RADIUS < 3), "all shades"),
        (255 - 255 * SHADED + 200 * (RADIUS < 10), r"all shades \(0, 200\)"),
    ],
)
def test_further_shades_are_told(read, values, note):
    with pytest.warns(DDFEMWarning, match=f"{note}.*threshold="):
        assert measures(read(saved(np.uint16(values))))[0] == pytest.approx(AREA, rel=0.003)


def test_a_fill_that_fades_is_told():
    values = np.uint8(255 - SHADED * (150 + 3.5 * X))
    with pytest.warns(DDFEMWarning, match="follows no edge.*threshold="):
        load(values)
    assert measures(load(values, threshold=230))[0] == pytest.approx(AREA, rel=0.03)


@pytest.mark.parametrize("labels", [(1, 2, 3), (1, 7, 900), (60, 120, 255)])
def test_labels(read, labels):
    values = np.uint16(BLOCK * np.select([X < -10, X < 10], labels[:2], labels[2]))
    with pytest.warns(DDFEMWarning, match=f"{labels[0]}, {labels[1]}, {labels[2]}.*label="):
        assert measures(read(saved(values))) == pytest.approx((1800, 180))
    assert measures(load(values, label=labels[1])) == pytest.approx((600, 100))
    assert measures(load(np.stack([values] * 5), label=labels[1:]))[0] == pytest.approx(6000)
    with pytest.raises(InputError, match=f"no pixel has the label 5; choose from 0, {labels[0]}"):
        load(values, label=5)


def test_labels_in_a_palette(read, tmp_path, capsys):
    image = Image.fromarray(np.uint8(BLOCK * (1 + (X > 10))))
    image.putpalette([0, 0, 0, 128, 0, 0, 0, 0, 255])
    image.save(path := tmp_path / "a.png")
    with pytest.warns(DDFEMWarning, match="label= a colour"):
        assert measures(load(path))[0] == pytest.approx(1800)
    for options in ({"label": 2}, {"label": "blue"}, {"channel": "Blue"}):
        assert measures(load(path, **options))[0] == pytest.approx(600)
    assert show.main([str(path), "--label", "#800000", "--out", str(tmp_path)]) == 0
    assert "40 × 30" in capsys.readouterr().out


def test_channels_and_spacing_of_a_stack(read):
    stack = np.zeros((8, 2, 20, 24), np.uint8)
    stack[2:6, 0, 5:15, 4:20] = stack[1:7, 1, 8:12, 8:12] = 200
    for kind in ("imagej", "ome"):
        data = tiff(stack, metadata={"axes": "ZCYX"}, **{kind: True})
        with pytest.warns(DDFEMWarning, match="2 channels.*channel="):
            assert measures(read(data, "a.tif"))[0] == pytest.approx(640)
        assert measures(read(data, "a.tif", channel=2))[0] == pytest.approx(96)
    data = tiff(stack[:, 0], imagej=True, resolution=(4, 4), metadata={"axes": "ZYX", "spacing": 2})
    assert measures(read(data, "a.tif"))[0] == pytest.approx(640 * 0.25 * 0.25 * 2)
    with pytest.raises(InputError, match="several stacks"):
        read(tiff(stack, imagej=True, metadata={"axes": "TZYX"}), "a.tif")


@pytest.mark.parametrize("turn", range(2, 9))
def test_orientation(read, turn):
    values, exif = np.uint8(255 * (BLOCK & (X > 5) & (Y > 3))), Image.Exif()
    exif[0x112] = turn
    data = saved(values, exif=exif)
    upright = load(np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(data)))))
    others = [saved(values, "TIFF", exif=exif, compression=c) for c in ("raw", "tiff_lzw")]
    for own in (data, *others):
        assert np.array(read(own).bounds) == pytest.approx(np.array(upright.bounds))


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_memory_for_each_pixel(read, monkeypatch, mode):
    """At 14 bytes, and Pillow's own 4, the most pixels allowed need 3.6 GB."""
    monkeypatch.setattr(shades, "_STRIP", 10_000)
    monkeypatch.setattr(shades, "_SAMPLES", 5_000)
    cover = np.pad(SHADED, 450)
    values = np.dstack([painted(cover, (200, 30, 0), 255), np.uint8(255 * cover)])
    data = saved(values, mode=mode)
    read(data)  # with its imports
    tracemalloc.start()
    read(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 14 * cover.size
