"""The page of a solution, of a solid's modes or of load cases: a view, and below it a report."""

from __future__ import annotations

import datetime
import math
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...errors import floats, quietly
from ...geometry.piecewise import Piecewise
from ...materials import Material
from ...problems.anisotropy import Orthotropic
from ...problems.quantities import materials_in
from ...units import FREQUENCY, LENGTH, MASS, STRESS, Dimension
from ...version import __version__
from ...writing import PathLike
from .balance import from_within, usual_force, without_rounding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...pictures.page import Table

_CONSTANTS = (
    "young", "poisson", "lame", "density", "yield_stress", "expansion", "temperature", "gravity",
    "spin", "body_force", "conductivity", "diffusivity", "source", "capacity", "initial",
    "viscosity", "hardening",
)  # fmt: skip
_MOST_DRAWN = 12
_HOT_SPOTS = (
    "A hot spot is a local peak of the von Mises stress. At a singular place the computed stress "
    "grows without end as the grid is refined, so it sets neither the safety factor nor the "
    "colours. Model the true radius or support there, or judge that place by a design rule."
)


class Context(NamedTuple):
    """What the command line adds to a report."""

    command: str | None = None
    warnings: Sequence[str] = ()
    before: Any = None
    """The temperature that a thermal stress comes from, as a Solution."""
    picture: Path | None = None
    """The picture, if it has been drawn already."""
    hot_spots: int = 5
    """How many are listed."""
    sections: Sequence[Any] = ()
    """Further tables and pictures."""


def constants_of(solution: Any) -> dict[str, str]:
    """The material's constants and the loads within the shape, as text."""
    problem, units, texts = solution.problem, solution._units, {}

    def text(value: object, dimension: Dimension | None) -> str:
        if isinstance(value, Piecewise):
            parts = [
                f"{text(entry, dimension)} in {getattr(key, 'name', key) or 'a part'}"
                for key, entry in value.values.items()
            ]
            rest = "" if value.default is None else f"{text(value.default, dimension)} "
            return f"{rest}({', '.join(parts)})"
        if isinstance(value, Material):
            return value.name
        is_data = floats(value).size and floats(value).ndim < 2
        return units.text(value, dimension) if is_data else "a formula"

    if getattr(problem, "material", None) is not None and problem._of_material:
        texts["material"] = text(materials_in(problem.material), None)
    unused = {"capacity", "initial"} if solution.time is None else set()
    unused |= {"expansion"} if getattr(problem, "temperature", None) is None else set()
    if getattr(problem, "_is_anisotropic", False):
        unused |= {"young", "poisson"}
        given = problem.stiffness
        texts["stiffness"] = (
            repr(given)
            if isinstance(given, Orthotropic) and not callable(given.axes)
            else "anisotropic"
        )
    if (
        solution._is_solid
        and solution._setup
        and any(damping := solution._setup.snapshot.equation.damping)
    ):
        texts["damping"] = "{:g} M + {:g} K".format(*damping)
    for name in (n for n in _CONSTANTS if n in problem._dimensions and n not in unused):
        value = getattr(problem, name, None)
        is_idle = value is None or (name == "source" and isinstance(value, float) and not value)
        if not is_idle and not (name == "diffusivity" and "conductivity" in problem._dimensions):
            texts[name] = text(value, problem._dimensions[name])
    return texts


def _part(solution: Any) -> Table:
    from ...pictures.page import Table

    region, units = solution._embedding.spec.region, solution._units
    files = [node._file for node in region.shape.nodes() if node._file]
    power = 3 if solution._is_axisymmetric else region.dim
    rows = [("file", ", ".join(dict.fromkeys(files)))] * bool(files)
    rows.append(("size", units.text(region.bounds[1] - region.bounds[0], LENGTH, 4)))
    rows.append(
        (("area", "volume")[power - 2], units.text(solution.measure, Dimension(length=power)))
    )
    rows += [(name.replace("_", " "), text) for name, text in constants_of(solution).items()]
    given = getattr(solution.problem, "material", None) if solution.problem._of_material else None
    used: list[Any] = [] if given is None else [materials_in(given)]
    if used and isinstance(used[0], Piecewise):
        used = [*used[0].values.values(), *filter(None, [used[0].default])]
    sources = {f"The constants of {own} are from {own.source}." for own in used if own.source}
    return Table("Part and material", (), rows, " ".join(sorted(sources)))


def _conditions(solution: Any, title: str) -> Table:
    """Each condition with what it lets in, and the sum of all."""
    from ...pictures.page import Table

    units, acting = solution._units, solution._acting
    total = units.total
    named = [[own.text, own.place] for own in acting]
    if solution.eigenvalue is not None:
        return Table("Supports", ("condition", "on"), named)
    m, within = len(solution._names), from_within(solution)
    inflows = np.array([*(own.inflow for own in acting), within[:m]])
    inflows[:, 0] *= not (solution._is_solid and solution._is_axisymmetric)  # on a ring they cancel
    inflows = without_rounding(np.vstack([inflows, inflows.sum(axis=0)]), usual_force(solution))
    header = ["condition", "on", "force on the part" if solution._is_solid else "inflow"]
    named += [["within the shape", ""], ["sum", ""]]
    rows = [
        [*two, units.text(row if m > 1 else row[0], total, 5)]
        for two, row in zip(named, inflows, strict=True)
    ]
    note = "In a steady state, the sum is zero."
    if acting and acting[0].moment is not None:
        in_space = lambda vector: np.pad(vector, (0, 3 - len(vector)))
        about_origin = [
            own.moment + np.cross(in_space(own.centre), in_space(own.inflow)) for own in acting
        ]
        moments = np.array(
            [
                *(own.moment for own in acting),
                within[m:],
                np.sum([*about_origin, within[m:]], axis=0),
            ]
        )
        size = np.abs(inflows).max() * math.dist(*solution._embedding.spec.region.bounds)
        centres = [units.text(without_rounding(own.centre.round(9)), LENGTH, 4) for own in acting]
        for row, moment, centre in zip(
            rows,
            without_rounding(moments, 100 * size),
            [*centres, "the origin", "the origin"],
            strict=True,
        ):
            row += [units.text(moment if m == 3 else moment[2], total.times_length(1), 5), centre]
        header += ["moment", "about"]
    if not within.any():
        del rows[-2]
    return Table(title, header, rows, note)


def _hot_spots(source: Any, count: int) -> list[Table]:
    """Those of a solid's solution, or of an envelope."""
    from ...pictures.page import Table

    spots, rows = source.hot_spots(count), []
    for number, spot in enumerate(spots, 1):
        error = "not estimated" if spot.error is None else f"{100 * spot.error:.2g} %"
        notes = [
            spot.face.name if spot.face else "",
            spot.beside and f"beside {spot.beside}",
            spot.case,
        ]
        factor = "" if spot.safety_factor is None else f"{spot.safety_factor:.3g}"
        place = spot.units.text(spot.point, LENGTH, 4)
        rows.append(
            [
                str(number),
                spot.units.text(spot.value, STRESS, 4),
                error,
                factor,
                place,
                ", ".join(filter(None, notes)),
            ]
        )
    title = "Hot spots" + f": the safety factor is {rows[0][3]}" * bool(rows[0][3])
    tables = [
        Table(
            title, ("", "von Mises stress", "error", "safety factor", "at", "on"), rows, _HOT_SPOTS
        )
    ]
    if places := source.singular_places():
        rows = [
            [own.cause, own.units.text(own.point, LENGTH, 4), own.face.name if own.face else ""]
            for own in places
        ]
        tables.append(Table("Singular places", ("cause", "at", "on"), rows))
    return tables


def nonlinear_findings(solution: Any) -> list[tuple[str, Any, str]]:
    """What a solid's contacts and bolts carry, and its plastic strain: label, value and text."""
    units, found = solution._units, []
    for a, b, condition in solution._measure.presence.places.interfaces:
        if condition.is_contact:
            force = without_rounding(solution.reaction((a, b)), usual_force(solution))
            force[0] *= not solution._is_axisymmetric
            label = f"force on {_called(a)} from {_called(b)}"
            found.append((label, force, units.text(force, units.total, 5)))
    for key in solution._bolt_keys:
        force = solution.bolt_force(key)
        found.append((f"tension in {_called(key)}", force, units.text(force, units.total, 5)))
    if "plastic_strain" in solution._results:
        peak = solution._quiet_peak("plastic_strain")
        text = f"{peak.value:.3g} {peak.place}" + ", singular" * peak.is_singular
        found.append(("peak plastic strain", peak.value, text if peak.value > 0 else "none"))
    return found


def _called(key: Any) -> str:
    return getattr(key, "name", key) or "a part"


def _peaks(solution: Any, title: str) -> Table:
    from ...pictures.page import Table

    panels = [pair for pair in solution._panels() if pair[0] != "von_mises"]
    marks = ((caption, solution._finest._marks(name)) for name, caption in panels)
    return Table(title, (), [(caption, found[0][2]) for caption, found in marks if found])


def _record(solutions: Sequence[Any], context: Context) -> list[Table]:
    from ...pictures.page import Table

    first, is_script = (
        solutions[0],
        sys.argv[0].endswith(".py") and hasattr(sys.modules["__main__"], "__file__"),
    )
    command = context.command or (shlex.join(["python", *sys.argv]) if is_script else None)
    setup = first._setup
    how = f"{setup.method.name} of order {setup.spec.order} on the {setup.engine} engine"
    rows = [
        ("method", f"{how}, with {first.dofs:,} unknowns"),
        ("version", f"ddfem-app {__version__}"),
    ]
    rows += [
        ("date", datetime.date.today().isoformat()),
        *[("command", command or "")] * bool(command),
    ]
    notes = [note for node in setup.spec.region.shape.nodes() for note in node.notes]
    doubts = dict.fromkeys(
        [*context.warnings, *(doubt for own in solutions for doubt in own._warnings)]
    )
    doubts |= dict.fromkeys(note for note in notes if not any(note in doubt for doubt in doubts))
    return [
        Table("Warnings", (), [[doubt] for doubt in doubts] or [["There were none."]]),
        Table("This run", (), rows),
    ]


def tables_of(
    solutions: Mapping[str, Any], envelope: Any, context: Context
) -> tuple[list[Table], list[Table]]:
    """The report's findings, and what follows its picture. Collective."""
    from ...pictures.page import Table

    first, findings, details = next(iter(solutions.values())), [], []
    if first.eigenvalue is not None:
        rows = []
        for number, mode in enumerate(solutions.values(), 1):
            value = (
                mode._units.text(mode.frequency, FREQUENCY)
                if mode._is_solid and mode.eigenvalue > 0
                else f"eigenvalue {mode.eigenvalue:.6g}"
            )
            error, value = mode.error_estimate, f"{mode.factor:.4g}" if mode.factor else value
            rows.append(
                [str(number), value, "not estimated" if error is None else f"{100 * error:.2g} %"]
            )
            if mode._is_solid and not mode.factor:
                masses = without_rounding(mode.effective_mass, 100 * mode.effective_mass.max())
                dimension = MASS.times_length(mode._units.boundary_dimension - 2)
                rows[-1].append(mode._units.text(masses, dimension, 3))
        header = ("", "buckling factor" if first.factor else "frequency", "error", "effective mass")
        findings.append(Table("Modes", header[: len(rows[0])], rows))
        details.append(_conditions(first, ""))
    elif first._is_solid:
        findings += _hot_spots(envelope or first, context.hot_spots)
        for name, solution in solutions.items():
            if rows := [[label, text] for label, _, text in nonlinear_findings(solution)]:
                findings.append(
                    Table("Contact, bolts and yield" + f" of {name}" * bool(name), (), rows)
                )
    earlier = {"the temperature": context.before} if context.before else {}
    for name, solution in (earlier | dict(solutions)).items() if first.eigenvalue is None else ():
        of = f" of {name}" * bool(name)
        findings.append(_peaks(solution, f"Peaks{of}"))
        if not solution._summed and solution.frequency is None:
            details.append(
                _conditions(
                    solution,
                    (
                        "Supports, loads and balance"
                        if solution._is_solid
                        else "Conditions and balance"
                    )
                    + of,
                )
            )
        if solution.study:
            titles, *rows = solution.study.table()[1:]
            details.append(Table(f"Convergence{of}", titles, rows))
    return [_part(first), *findings], [
        *context.sections,
        *details,
        *_record(list(solutions.values()), context),
    ]


def picture_of(solutions: Mapping[str, Any], envelope: Any, path: PathLike | None) -> Figure:
    """That of one solution, or a panel for each mode or load case of a solid. Collective."""
    from ...pictures.solid import draw_several

    first = next(iter(solutions.values()))
    if len(solutions) == 1 or not first._is_solid:
        return first.plot(path)
    shown, region = list(solutions.items())[:_MOST_DRAWN], first._embedding.spec.region
    samples = {own._title(name): own._sampler() for name, own in shown}
    if envelope is None:
        return first._finished(
            draw_several(region, samples, first._skin, "relative displacement"), path
        )
    unit = ", ".join(filter(None, ["von Mises stress", first._units.name(STRESS)]))
    samples = {"envelope": envelope._sampler()} | samples
    return first._finished(
        draw_several(region, samples, first._skin, unit, envelope._ceiling), path
    )


def page_of(
    solutions: Mapping[str, Any], envelope: Any = None, context: Context | None = None
) -> str:
    """The HTML of solutions on one grid, by name. Collective; only rank 0 gets the text."""
    from ...pictures.page import Page

    first, context = next(iter(solutions.values())), context or Context()
    findings, details = tables_of(solutions, envelope, context) if first._setup else ([], [])
    with quietly():
        drawn = {
            name: own._finest if len(solutions) == 1 else own for name, own in solutions.items()
        }
        lead = next(iter(drawn.values()))
        marks = (
            envelope._marks()
            if envelope
            else lead._marks(lead._panels()[-1 if lead._is_solid else 0][0])
        )
        page = Page(lead._embedding.spec.region, marks[0][0], lead._skin)
        only = (
            ()
            if len(drawn) == 1 or not lead._is_solid
            else ("displacement",)
            if not envelope
            else ("von_mises", "displacement")
        )
        shown = [
            field
            for name, own in drawn.items()
            for field in own._fields(page.points, f"{name}: " * bool(name), only)
        ]
        shown = [envelope._field(shown), *shown] if envelope else shown
        figure: Any = None if context.picture else picture_of(solutions, envelope, None)
    if first._space.ranks.rank:
        return ""
    image = context.picture.read_bytes() if context.picture else figure._repr_png_()
    return page.text(type(first.problem).__name__, shown, [*findings, image, *details])


def save_page(
    path: PathLike,
    solutions: Mapping[str, Any],
    envelope: Any = None,
    context: Context | None = None,
) -> Path:
    """Write what `page_of` gives. Collective."""
    from ...pictures.page import write_page

    text, ranks = page_of(solutions, envelope, context), next(iter(solutions.values()))._space.ranks
    with ranks.together():
        return Path(path) if ranks.rank else write_page(path, text)
