"""The picture of a convergence study."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from ..writing import PathLike
from .canvas import draw_legend, finish, panels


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
    ticks = range(len(dofs))[:: -(len(dofs) // 6 + 1)]
    panel.set_xticks(ticks, [f"{dofs[k]:,}" for k in ticks])
    return finish(figure, path)
