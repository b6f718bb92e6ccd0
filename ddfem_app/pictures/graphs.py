"""Graphs of a convergence study and of a run in time, and the GIF of an animation."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ..writing import PathLike, replacing
from .canvas import draw_legend, finish, panels

_JOLT = 30  # a start that is so many times the range of the rest lies beyond the axis


def draw_convergence(
    h: list[float], changes: dict[str, list[float]], path: PathLike | None
) -> Figure:
    """Each quantity's change from the grid before, with a line of second order."""
    figure, axes = panels(1, 1, 0.75, extra=0.5)
    panel = axes[0, 0]
    lines = [panel.loglog(h, np.maximum(row, 1e-16), "o-")[0] for row in changes.values()]
    highest = max(max(row[0] for row in changes.values()), 1e-16)
    lines += panel.loglog(h, 2 * highest * (np.array(h) / h[0]) ** 2, "--", color="0.6")
    draw_legend(panel, lines, [*changes, "second order"], bbox_to_anchor=(1, 1))
    panel.set(xlabel="h", ylabel="relative change from the grid before")
    panel.set_xticks(h, [f"{value:.3g}" for value in h])
    panel.set_xticks([], minor=True)
    return finish(figure, path)


def draw_estimates(
    dofs: list[int], errors: dict[str, list[float]], path: PathLike | None
) -> Figure:
    """Each quantity's estimated error, on grids that follow the solution."""
    figure, axes = panels(1, 1, 0.75, extra=0.5)
    panel = axes[0, 0]
    lines = [panel.semilogy(row, "o-")[0] for row in errors.values()]
    draw_legend(panel, lines, list(errors), bbox_to_anchor=(1, 1))
    panel.set(xlabel="unknowns, grid after grid", ylabel="estimated relative error")
    panel.yaxis.set_major_formatter("{x:g}")  # powers of ten would load a parser of formulas
    panel.yaxis.set_minor_formatter(NullFormatter())
    ticks = range(len(dofs))[:: -(len(dofs) // 6 + 1)]
    panel.set_xticks(ticks, [f"{dofs[k]:,}" for k in ticks])
    return finish(figure, path)


def draw_curves(
    x: np.ndarray, values: np.ndarray, titles: list[str], limits: Sequence | None, axis: str
) -> Figure:
    """Each column of a field in one dimension."""
    figure, axes = panels(len(titles), 1, 0.4, extra=0.5)
    for k, (panel, title) in enumerate(zip(axes[:, 0], titles, strict=True)):
        panel.plot(x, values[:, k])
        panel.set_title(title, parse_math=False)
        panel.set_ylim(None if limits is None else limits[k])
    axes[-1, 0].set_xlabel(axis)
    return figure


def draw_response(
    frequencies: np.ndarray,
    amplitudes: tuple[str, np.ndarray],
    phases: tuple[str, np.ndarray] | None,
    *units: str,
) -> Figure:
    """A harmonic response, each curve with its title. The `units` are of frequency and length."""
    figure, axes = panels(2 if phases else 1, 1, 0.45, extra=0.5)
    hertz, length = (f" ({unit})" if unit else "" for unit in units)
    order, style = frequencies.argsort(), "o-" if len(frequencies) < 30 else "-"
    (title, heights), top = amplitudes, int(amplitudes[1].argmax())
    axes[0, 0].plot(frequencies[order], heights[order], style)
    axes[0, 0].plot(frequencies[top], heights[top], "o", color="C3")
    axes[0, 0].set_title(
        f"{title}{length}: {heights[top]:.4g} at {frequencies[top]:.4g}{hertz}", parse_math=False
    )
    if heights.min() > 0:
        axes[0, 0].set_yscale("log")
        axes[0, 0].yaxis.set_major_formatter("{x:g}")
        axes[0, 0].yaxis.set_minor_formatter(
            "{x:g}" if heights.max() < 10 * heights.min() else NullFormatter()
        )
    if phases:
        axes[1, 0].plot(frequencies[order], np.degrees(np.unwrap(phases[1][order])), style)
        axes[1, 0].set_title(f"{phases[0]} (degrees)", parse_math=False)
    axes[-1, 0].set_xlabel(f"frequency{hertz}")
    return figure


def draw_history(
    history: dict[str, np.ndarray],
    names: list[str],
    variable: str,
    path: PathLike,
    forces: Sequence[object] = (),
) -> None:
    """The energy, the integrals, the probes, the forces and a changing size against time."""
    series = {"energy": history["energy"]}
    series |= {f"integral of {name}": history["integral"][:, i] for i, name in enumerate(names)}
    for i, name in enumerate(names if "probes" in history else ()):
        series[f"{name} at the probes"] = history["probes"][:, :, i]
    for k, key in enumerate(forces):
        for axis, force in zip("xyz", history["forces"][:, k].T, strict=False):
            series[f"force on {key}, along {axis}"] = force
    if np.ptp(history.get("dofs", 0)):
        series["unknowns"] = history["dofs"]
    figure, axes = panels(len(series), 1, 0.17, extra=0.5)
    for panel, (title, values) in zip(axes[:, 0], series.items(), strict=True):
        if 1 < len(lines := panel.plot(history["t"], values)) <= 10:  # more would repeat colours
            labels = [f"probe {k + 1}" for k in range(len(lines))]
            draw_legend(panel, lines, labels, bbox_to_anchor=(1, 1))
        panel.set_title(title, parse_math=False)
        if np.ptp(values) < 1e-8 * abs(level := values.flat[0]):  # hide a constant's rounding noise
            panel.set_ylim(sorted([0.95 * level, 1.05 * level]))
        elif len(values) > 20 and 0 < _JOLT * np.ptp(later := values[3:]) < np.ptp(values):
            panel.set_ylim(later.min() - np.ptp(later) / 10, later.max() + np.ptp(later) / 10)
    axes[-1, 0].set_xlabel(variable)
    finish(figure, path)


def write_gif(frames: list[Path], path: PathLike) -> None:
    """Join pictures into a GIF that loops."""
    from PIL import Image

    def read(file: Path) -> Image.Image:
        with Image.open(file) as image:
            return image.convert("RGB")

    images = [read(file) for file in frames]
    size = max(image.width for image in images), max(image.height for image in images)
    pages = [Image.new("RGB", size, "white") for _ in images]
    for page, image in zip(pages, images, strict=True):
        page.paste(image)
    with replacing(path) as draft:
        pages[0].save(draft, "GIF", save_all=True, append_images=pages[1:], duration=150, loop=0)
