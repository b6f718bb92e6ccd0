"""Several fields on one shape, in a grid of panels with one colour scale a row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ..geometry.region import Region
from ..writing import PathLike
from .canvas import AS_TEXT, finish, panels
from .field import Sample, colour_scale
from .section import Section
from .solid import deformed


def draw_solutions(solutions: Mapping[str, Any], path: PathLike | None) -> Figure:
    """A column for each Solution. Solids are drawn deformed."""
    first = next(iter(solutions.values()))
    samples = {name: solution._sampler() for name, solution in solutions.items()}
    draw = draw_bodies if first._is_solid else draw_fields
    return finish(draw(first.grid.plan.region, samples, first._titles()), path)


def draw_fields(region: Region, samples: Mapping[str, Sample], titles: list[str]) -> Figure:
    """A column for each sample, and a row for each of the values that it gives."""
    section = Section(region, pixels=50_000)
    near = section.r < 2 * section.step
    images = np.full((len(samples), *near.shape, len(titles)), np.nan)
    points = region.pulled_in(section.points[near], 0.0)
    images[:, near] = [sample(points) for sample in samples.values()]
    figure, axes = panels(len(titles), len(samples), section.aspect, extra=0.5, widest=2.8)
    for i, title in enumerate(titles):
        colours = ScalarMappable(colour_scale(images[:, near, i].ravel()))
        for panel, image in zip(axes[i], images, strict=True):
            section.paint(panel, image[..., i], norm=colours.norm)
        _label(figure, axes[i], list(samples), title + section.title, colours)
    return figure


def draw_bodies(region: Region, samples: Mapping[str, Sample], titles: list[str]) -> Figure:
    """Draw as `draw_fields` does, but deformed, all with the last sample's magnification."""
    *others, last = samples.values()
    reference = deformed(region, last)
    bodies = [*(deformed(region, sample, reference.factor) for sample in others), reference]
    figure, axes = panels(2, len(bodies), reference.aspect, extra=0.5, widest=2.8)
    for i, title in enumerate(titles):
        colours = ScalarMappable(colour_scale(np.concatenate([body.fields[i] for body in bodies])))
        for panel, body in zip(axes[i], bodies, strict=True):
            body.paint(panel, body.fields[i], colours)
        _label(figure, axes[i], list(samples), title + reference.note, colours)
    return figure


def _label(
    figure: Figure, row: np.ndarray, names: list[str], title: str, colours: ScalarMappable
) -> None:
    for panel, name in zip(row, names, strict=True):
        panel.set_title(name, **AS_TEXT)
        panel.label_outer()
    figure.colorbar(colours, ax=list(row), pad=0.02).set_label(title, **AS_TEXT)
