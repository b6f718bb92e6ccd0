"""What the cases stress, heat and modes find, as entries for `--json` and as rows for people."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from ..conditions.keys import members
from ..errors import quietly
from ..geometry.faces import Face
from ..solvers import Solution
from ..solvers.results.balance import usual_force, without_rounding
from ..solvers.results.peak import peak_name
from ..solvers.results.report import constants_of, nonlinear_findings
from ..units import FREQUENCY
from .faces import FLAGS, Conditions, Given
from .report import Row
from .target import Units

_PEAKS = {"stress": "displacement", "heat": "temperature"}


def watched(case: str) -> dict[str, Any]:
    """The peak that a case prints. A tolerance holds the flows and the reactions by itself."""
    name = _PEAKS.get(case)
    return {peak_name(name): operator.methodcaller("peak", name)} if name else {}


def _placed(spot: Any) -> dict[str, Any]:
    return {"point": spot.point.tolist(), "face": spot.face and spot.face.name}


class Findings:
    """Collects the `entries` and the `rows` of one job."""

    def __init__(self, first: Solution, given: Given, units: Units) -> None:
        constants, self._units = constants_of(first), first._units
        self.entries: dict[str, Any] = {
            "material": constants,
            "units": units._asdict(),
            "faces": {},
        }
        listed = (
            text if name == "material" else f"{name} = {text}" for name, text in constants.items()
        )
        self.rows: list[Row] = [("material", ", ".join(listed)), ("units", str(units))]
        every = (given.shared, given.thermal, *given.cases.values())
        faces = (
            m
            for own in every
            for key, _ in own.values()
            for m in members(key)
            if isinstance(m, Face)
        )
        for face in {face.number: face for face in faces}.values():
            area = float(face.area) * units.factor ** (len(face.point) - 1)
            self.entries["faces"][face.name] = {
                "area": area,
                "point": (units.factor * face.point).tolist(),
            }
            self.rows.append((str(face.name), face.described(self._units, units.factor)))

    def of_conditions(
        self, solution: Any, conditions: Conditions, case: str = ""
    ) -> dict[str, Any]:
        """The entries for one solution's conditions and its peak. It may be a load `case`."""
        acting, units = {id(own.condition): own for own in solution._acting}, solution._units
        by_flag = sorted(conditions.items(), key=lambda e: list(FLAGS).index(e[0].split()[0]))
        found = {label: acting[id(c)] for label, (_, c) in by_flag if id(c) in acting}
        prefix, entries = f"{case}: " * bool(case), dict[str, Any]()
        if solution._is_solid:
            usual = usual_force(solution)
            forces = without_rounding(np.array([own.inflow for own in found.values()]), usual)
            size = usual * np.ptp(solution._embedding.spec.region.bounds)
            entries = {
                "reactions": {label: own.inflow.tolist() for label, own in found.items()},
                "moments": {},
            }
            for (label, own), force in zip(found.items(), forces, strict=True):
                text = f"force on the part {units.text(force, units.total)}"
                if own.moment is not None:
                    moment = without_rounding(own.moment, 100 * size)[2 if len(force) == 2 else ...]
                    entries["moments"][label] = {
                        "value": moment.tolist(),
                        "about": own.centre.tolist(),
                    }
                    turning = units.text(moment, units.total.times_length(1), 5)
                    text += f", moment {turning} about its centre" * bool(moment.any())
                self.rows.append((prefix + label, text))
        else:
            entries["flows"] = {label: -float(own.inflow[0]) for label, own in found.items()}
            for label, flow in entries["flows"].items():
                way = "out" if flow > 0 else "in"
                self.rows.append((label, f"heat flow {units.text(abs(flow), units.total)} {way}"))
            for a, b, _ in solution._measure.presence.places.interfaces:
                flow = entries["flows"][label := f"from {a} to {b}"] = float(
                    solution.flux((a, b))[0]
                )
                self.rows.append((label, f"heat flow {units.text(flow, units.total)}"))
        causes = {label: solution._flux_singularity(own.condition) for label, own in found.items()}
        causes["energy"] = getattr(solution.estimates.get("energy"), "singularity", None)
        entries["singular"] = {label: cause for label, cause in causes.items() if cause}
        self.rows += [
            (prefix + label, f"singular at {cause}") for label, cause in entries["singular"].items()
        ]
        with quietly():
            peak = solution.peak(name := _PEAKS["stress" if solution._is_solid else "heat"])
        entries["peaks"] = {
            name: {
                "value": peak.value,
                "point": peak.point.tolist(),
                "singularity": peak.singularity,
            }
        }
        self.rows.append(
            (f"{prefix}peak {name}", f"{units.text(peak.value, peak.dimension)} {peak.place}")
        )
        return entries

    def add_hot_spots(self, source: Any, count: int) -> None:
        """Those of a solution or of an envelope, with its singular places and its safety factor."""
        spots, places = source.hot_spots(count), source.singular_places()
        names = "value", "error", "safety_factor", "beside", "case"
        self.entries["hot_spots"] = [{n: getattr(s, n) for n in names} | _placed(s) for s in spots]
        self.entries["singular_places"] = [{"cause": own.cause} | _placed(own) for own in places]
        self.entries["safety_factor"] = factor = spots[0].safety_factor
        self.rows += [(f"hot spot {k}", str(spot)) for k, spot in enumerate(spots, 1)]
        self.rows += [("singular", str(place)) for place in places]
        bar = "" if spots[0].error is None else f" ± {100 * spots[0].error:.2g} %"
        unknown = "not known; give --material, or --set yield_stress"
        if getattr(source, "_refines_hot_spots", True):
            self.rows.append(("safety factor", unknown if factor is None else f"{factor:.3g}{bar}"))
        if isinstance(source, Solution):
            self.entries["peaks"]["von_mises"] = _highest(source, spots[0], places)

    def add_contact_and_yield(self, solution: Any) -> None:
        """The forces between parts and in bolts, and how far the solid has yielded."""
        for label, value, text in nonlinear_findings(solution):
            self.entries.setdefault("nonlinear", {})[label] = np.asarray(value).tolist()
            self.rows.append((label, text))

    def add_modes(self, modes: list[Solution]) -> None:
        """Their frequencies."""
        self.entries["frequencies"] = [mode.frequency for mode in modes]
        self.entries["effective_masses"] = [mode.effective_mass.tolist() for mode in modes]  # type: ignore[attr-defined]
        texts = (self._units.text(mode.frequency, FREQUENCY) for mode in modes)
        self.rows += [(f"mode {k}", f"frequency {text}") for k, text in enumerate(texts, 1)]

    def add_error(self, error: float | None) -> None:
        """The last row."""
        what = "the frequencies" if "frequencies" in self.entries else "all that is not singular"
        what = "the displacement, energy and reactions" if "hot_spots" in self.entries else what
        text = (
            "not estimated; give --tolerance"
            if error is None
            else f"{100 * error:.2g} % at most, as estimated for {what}"
        )
        self.rows.append(("error", text))


def _highest(solution: Any, spot: Any, places: list[Any]) -> dict[str, Any]:
    """The largest von Mises stress: that at the worst singular place, or else the hot spot."""
    with quietly():  # it is known to be singular
        value = float(solution.von_mises(places[0].point)) if places else 0.0
    if value > spot.value:
        return {"value": value, "point": places[0].point.tolist(), "singularity": places[0].cause}
    return {"value": spot.value, "point": spot.point.tolist(), "singularity": None}
