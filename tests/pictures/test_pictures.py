"""Pictures of fields, pieces and conditions."""

import numpy as np
import pytest
from manufactured import ODD_NAME, bowl
from matplotlib.image import imread

from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson


def colour_at(figure, point):
    figure.canvas.draw()
    x, y = figure.axes[0].transData.transform(point)
    return np.asarray(figure.canvas.buffer_rgba())[-round(y), round(x), :3] / 255


@pytest.mark.long
def test_a_picture_is_clipped_to_the_shape(tmp_path):
    ring = Ball(1, (0, 0), name="rim") - Ball(0.3, (0, 0), name="hole")
    solution = bowl(domain=ring, boundary={"rim": 0, "hole": 1}, source=0, names=[ODD_NAME])
    figure = solution.plot(tmp_path / "u.png")
    panel, bar = figure.axes
    assert imread(tmp_path / "u.png").shape[0] > 400
    assert (panel.get_title(), panel.get_aspect()) == (ODD_NAME, 1)
    assert bar.get_ylim() == pytest.approx((0, 1), abs=0.01)
    # U peaks all round the hole, so the peak's label may cover a part of it.
    in_hole = [colour_at(figure, (0.2 * np.cos(a), 0.2 * np.sin(a))).min() for a in range(7)]
    assert np.median(in_hole) == colour_at(figure, (0.75, 0.75)).min() == 1
    half = panel.images[0].to_rgba(0.5)[:3]
    assert colour_at(figure, (0.3**0.5, 0)) == pytest.approx(half, abs=0.03)
    assert solution._repr_png_().startswith(b"\x89PNG")


@pytest.mark.long
def test_a_solid_shows_its_surface_and_a_slice():
    figure = bowl(3, h=0.2).plot()
    assert [panel.get_title() for panel in figure.axes[:2]] == ["u on the surface", "u at z = 0"]
    assert colour_at(figure, (0, 0))[1] < 0.15  # the dark end of the scale


def legend(figure):
    box = figure.axes[-1].get_legend()
    return {
        t.get_text(): p.get_facecolor()[:3]
        for t, p in zip(box.texts, box.get_patches(), strict=True)
    }


@pytest.mark.long
def test_pictures_of_pieces_and_conditions():
    shape = Box((-1, -1), (1, 1)) - Ball(0.5, (0, 0), name="_hole")
    figure = shape.plot()
    assert list(legend(figure)) == ["_hole", "unnamed"]
    assert colour_at(figure, (0.5, 0)) == pytest.approx(legend(figure)["_hole"], abs=0.02)
    assert list(legend(shape.extrude(1, name="ends").plot())) == ["_hole", "ends", "unnamed"]
    figure = Poisson(domain=shape, boundary={"_hole": 1, 2: 0}, box=((-2, -2), (0.8, 2))).plot()
    assert list(legend(figure)) == ["BndValue on '_hole'", "BndValue on wall 2", "no flux"]
    assert colour_at(figure, (0.8, 0)) == pytest.approx(
        legend(figure)["BndValue on wall 2"], abs=0.02
    )
