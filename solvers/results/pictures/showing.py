"""What a page shows of solutions: their fields on its points, and the peak of each."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ....pictures.page import Page, Shown, write_page
from ....writing import PathLike

_MARKED = 3  # fields, the first of a solution, whose peaks are searched for


def page_of(solutions: Sequence[Any]) -> str:
    """One solution, or a solid's modes on one grid. Collective; only rank 0 gets the text."""
    first, fields = solutions[0], []
    page = Page(first._embedding.spec.region)
    for number, solution in enumerate(solutions, 1):
        columns, moves = solution._fields(page.points)
        for k, (what, (title, values)) in enumerate(columns.items()):
            if len(solutions) > 1 and what != "displacement":
                continue
            peak = solution._quiet_peak(what) if k < _MARKED - solution.is_displacement else None
            mark = peak and (peak.point, f"peak {peak.value:.5g} {peak.place}")
            name = f"mode {number}: {title}" if len(solutions) > 1 else title
            fields.append(Shown(name, values, moves, mark))
    return "" if first._space.ranks.rank else page.text(type(first.problem).__name__, fields)


def save_page(path: PathLike, solutions: Sequence[Any]) -> Path:
    """Collective."""
    text, ranks = page_of(solutions), solutions[0]._space.ranks
    with ranks.together():
        return Path(path) if ranks.rank else write_page(path, text)
