"""The released methods that reach up the order of imports, such as `shape.plot()`.

Such a method is one line that calls `doors.name`, which is imported on first use.
"""

import importlib
from typing import Any

_DOORS = {
    "geometry.shapes.booleans": "Intersection Invert Subtraction Union Xor",  # a | b
    "geometry.shapes.transforms": "Extrusion Revolution Rotate Round Scale Translate",
    "geometry.faces": "face_of selected",  # shape.face()
    "pictures.shape": "draw_pieces",  # shape.plot()
    "solvers.results.solution": "Solution",  # the kind of result that a family names
    "solvers.results.solid_solution": "SolidSolution",
    "solvers.results.plastic_solution": "PlasticSolution",
    "solvers.results.flow_solution": "FlowSolution",
    "solvers.results.gas_solution": "GasSolution",
    "solvers.adaptivity.at_hot_spots": "AtHotSpots",  # solution.hot_spots()
    "solvers.sensitivity.derivatives": "sensitivity",  # solution.sensitivity()
    "solvers.sensitivity.boundary_field": "ShapeSensitivity",
}
HOMES = {name: home for home, names in _DOORS.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name not in HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__package__}.{HOMES[name]}"), name)
