"""What the case stress finds beyond a static solve: buckling, a response and sensitivities."""

from __future__ import annotations

import argparse
import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, SolveError, quietly, warn
from ..problems import Orthotropic
from ..solvers import Solution, Solver
from ..solvers.modes import screened
from ..solvers.results.report import picture_of
from ..solvers.sensitivity.boundary_field import ShapeSensitivity
from ..units import FREQUENCY, LENGTH
from .report import Row

SCREENED = 100.0
"""The factor up to which a static solve's own grid is searched for buckling."""
_REFINED = 10.0  # a factor below it gets a grid of its own
_FREQUENCIES = 200
_BUCKLING = "A factor multiplies all loads. An imperfect or yielding part buckles sooner."
_USE = (
    "The share by which the strain energy falls, over the share of volume that is added on a "
    "face. Add material where it is high, and take it away near 0."
)

CASES = {
    "buckling": ("stress",), "frequencies": ("stress",), "plastic": ("stress",),
    "orthotropic": ("stress", "modes"), "axes": ("stress", "modes"), "prestress": ("modes",),
    "near": ("modes",), "sensitivity": ("stress",),
}  # fmt: skip
"""Those that each flag is for."""


def add_solids(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument_group("stress and modes, beyond linear statics").add_argument
    add("--buckling", type=int, metavar="COUNT", help="find and draw so many buckling modes")
    add("--frequencies", metavar="LOW..HIGH", help="let the loads oscillate; see --set damping=A,B")
    add("--plastic", action="store_true", help="let it yield; see --set hardening=MODULUS")
    add(
        "--orthotropic", metavar="E1,E2,E3,G23,G13,G12,NU23,NU13,NU12", help="its elastic constants"
    )
    add("--axes", metavar="X,Y,Z,X,Y,Z", help="their directions 1 and 2 (default: x and y)")
    add("--sensitivity", action="store_true", help="draw where material helps, and rank the faces")
    add("--prestress", action="store_true", help="modes with the stiffness that the loads add")
    add("--near", metavar="FREQUENCY", help="the modes nearest to this, not the lowest")


def _number(flag: str, text: str) -> Any:
    """A number, or text if it has a unit."""
    if not re.match(r"\s*[-+]?\.?\d", text):
        raise InputError(f"--{flag} takes numbers, not {text!r}")
    with contextlib.suppress(ValueError):
        return float(text)
    return text.strip()


def hertz(flag: str, text: str, problem: Any) -> float:
    """A frequency from a flag."""
    return problem._system().number(f"--{flag}", _number(flag, text), FREQUENCY)


def apply_orthotropy(problem: Any, options: argparse.Namespace) -> None:
    """Give the problem the stiffness of its flags, if there are any."""
    if options.orthotropic is None:
        if options.axes:
            raise InputError("--axes is for --orthotropic; give that too")
        return
    given, dim = (
        [_number("orthotropic", text) for text in options.orthotropic.split(",")],
        problem._dimension(),
    )
    axes = [_number("axes", text) for text in options.axes.split(",")] if options.axes else []
    if len(given) != 9 or len(axes) not in (0, 2 * dim):
        raise InputError(f"--orthotropic takes nine numbers, and --axes {2 * dim}; see --help")
    directions = (axes[:dim], axes[dim:]) if axes else None
    problem.stiffness, problem.young = (
        Orthotropic(given[:3], given[3:6], given[6:], directions),
        None,
    )


def frequencies_from(text: str, problem: Any) -> np.ndarray:
    """Those of --frequencies: a range, or a list."""
    if len(ends := text.split("..")) == 2:
        return np.linspace(*(hertz("frequencies", end, problem) for end in ends), _FREQUENCIES)  # type: ignore[call-overload]
    return np.array([hertz("frequencies", entry, problem) for entry in text.split(",")])


class Beyond:
    """Collects `entries` for --json, `rows` for people, `sections` of the report and `files`."""

    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self._options, self._folder = options, folder
        self.entries: dict[str, Any] = {}
        self.rows: list[Row] = []
        self.sections: list[Any] = []
        self.files: list[Path] = []

    def _draw(self, name: str, draw: Callable[[Path], Any], solution: Solution) -> None:
        draw(path := self._folder / name)
        self.files.append(path)
        self.sections += [] if solution._space.ranks.rank else [path.read_bytes()]

    def add_buckling(
        self, solutions: dict[str, Solution], solver_of: Callable[[Any], Solver]
    ) -> None:
        """The factors of the case that buckles first. Unasked, it is one, if it is low."""
        from ..pictures.page import Table

        count, found, limits = self._options.buckling, [], {}
        for name, solution in solutions.items():
            modes: list[Any] = []
            if count is None:
                with contextlib.suppress(InputError, SolveError), quietly():
                    modes, limits[name] = screened(solution, SCREENED)
            if count is not None or (
                modes and modes[0].factor < _REFINED and self._options.tolerance
            ):
                modes = solver_of(solution.problem).buckling(
                    1 if count is None else count, self._options.tolerance
                )
            found += [(name, modes)] * bool(modes)
        name, modes = min(found, key=lambda pair: pair[1][0].factor or 0.0, default=("", []))
        self.entries["buckling"] = [{"factor": m.factor, "error": m.error_estimate} for m in modes]
        texts = [
            (
                f"{m.factor:.4g} ± {100 * m.error_estimate:.2g} %"
                if m.error_estimate
                else f"about {m.factor:.2g}"
            )
            + f", in {name}" * bool(name)
            for m in modes
        ]
        self.rows += [("buckling factor", text) for text in texts]
        if not modes:
            self.rows += (
                [("buckling factor", f"none up to about {min(limits.values()):.3g}")]
                if limits
                else []
            )
            self.rows += [("buckling factor", "none while the strains are small")] * (
                count is not None
            )
            return
        if (first := modes[0].factor or 0.0) < 1:
            warn(f"the part buckles at {first:.3g} times its loads, before it has this stress")
        self.sections.append(
            Table(
                "Buckling",
                ("", "factor"),
                [[str(k), text] for k, text in enumerate(texts, 1)],
                _BUCKLING,
            )
        )
        if count is not None or first < 1:
            named = {f"mode {k}": mode for k, mode in enumerate(modes, 1)}
            self._draw("buckling.png", lambda path: picture_of(named, None, path), modes[0])

    def add_sensitivity(self, solution: Solution) -> None:
        """Where added material lowers the strain energy most, as a picture and by faces."""
        from ..pictures.page import Table

        if not (energy := solution.energy):
            raise InputError("--sensitivity needs a part that is strained; give it a load")
        field = ShapeSensitivity(solution, "energy", -solution.measure / energy)
        ranked = sorted(field.by_faces().items(), key=lambda pair: -pair[1])
        self.entries["sensitivity"] = {f"face{number}": use for number, use in ranked}
        texts = [(f"face{number}", f"{use:.3g}") for number, use in ranked]
        for title, some in (("material helps at", texts), ("and least at", texts[::-1])):
            self.rows.append((title, ", ".join(f"{name} ({use})" for name, use in some[:3])))
        self.sections.append(Table("Use of material", ("face", "use"), texts, _USE))
        draw = lambda path: field.plot(path, title="use of material")
        self._draw("sensitivity.png", draw, solution)

    def add_response(self, solver: Solver) -> None:
        """The curve of --frequencies, and its highest point."""
        from ..pictures.page import Table

        options = self._options
        response = solver.harmonic(
            frequencies_from(options.frequencies, solver.problem), options.tolerance
        )
        heights, units = response.amplitudes(), response[0]._units
        worst = response[int(heights.argmax())]
        self.entries["response"] = {
            "frequencies": response.frequencies.tolist(),
            "amplitudes": heights.tolist(),
        }
        at = f"at {units.text(worst.frequency, FREQUENCY, 4)}"
        rows = [
            ("largest amplitude", f"{units.text(heights.max(), LENGTH, 4)} {at}"),
            ("its hot spot", str(worst.hot_spots(1)[0])),
        ]
        if not any(solver._setup.snapshot.equation.damping):
            warn("with no damping, a resonance has no limit; give --set damping=A,B")
        self.rows += rows
        self.sections.append(Table("Harmonic response", (), rows))
        self._draw(
            "response.png",
            lambda path: response.plot(path, options.probe[0] if options.probe else None),
            worst,
        )
