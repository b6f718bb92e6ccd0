"""Name what went wrong when a user's function was given symbols and wanted numbers."""

from __future__ import annotations

import contextlib
import dis
from collections.abc import Iterator
from types import FrameType

from ufl.classes import all_ufl_classes

from ..errors import DDFEMError, InputError

_LIBRARIES = ("ufl", "numpy", "scipy")
_SAME = "sin cos tan sinh cosh tanh exp sqrt erf asin acos atan atan2 sign dot inner cross outer"
_IN_UFL = {name: f"ufl.{name}" for name in _SAME.split()} | {
    **{f"arc{name}": f"ufl.a{name}" for name in ("sin", "cos", "tan", "tan2")},
    **dict.fromkeys(("max", "maximum", "fmax", "amax"), "ufl.max_value"),
    **dict.fromkeys(("min", "minimum", "fmin", "amin"), "ufl.min_value"),
    **dict.fromkeys(("where", "heaviside", "select", "piecewise"), "ufl.conditional"),
    **dict.fromkeys(("pow", "power", "square", "cbrt"), "the operator **"),
    **dict.fromkeys(("hypot", "norm", "dist"), "ufl.sqrt(ufl.dot(v, v))"),
    **dict.fromkeys(("fabs", "absolute"), "abs"),
    **dict.fromkeys(("array", "asarray", "stack"), "a list or ufl.as_vector"),
    "log": "ufl.ln", "log10": "ufl.ln(v) / ufl.ln(10)", "log2": "ufl.ln(v) / ufl.ln(2)",
    "log1p": "ufl.ln(1 + v)", "expm1": "ufl.exp(v) - 1", "erfc": "1 - ufl.erf(v)",
    "clip": "ufl.min_value and ufl.max_value", "copysign": "ufl.sign",
    "interp": "ufl.conditional for each piece", "isclose": "abs(a - b) < tolerance",
    "logical_and": "ufl.And", "logical_or": "ufl.Or", "logical_not": "ufl.Not",
    "det": "ufl.det", "inv": "ufl.inv", "trace": "ufl.tr",
    "j0": "ufl.bessel_J", "j1": "ufl.bessel_J", "jv": "ufl.bessel_J", "i0": "ufl.bessel_I",
}  # fmt: skip
_JOIN = "use ufl.conditional for if, and ufl.And or ufl.Or to join conditions"


@contextlib.contextmanager
def formula(what: str, hint: str = "") -> Iterator[None]:
    """A block that calls a user's function with symbols. `hint` answers UFL's own complaints."""
    try:
        yield
    except DDFEMError:
        raise
    except Exception as error:
        if (cause := _diagnosis(error, hint)) is None:
            raise
        raise InputError(f"{what} is no valid formula: {cause}") from error


def _diagnosis(error: Exception, hint: str) -> str | None:
    """The cause and the remedy, or None if the error is the user's own."""
    frames = _frames(error)
    package = lambda frame: frame.f_globals.get("__name__", "").partition(".")[0]
    users = [entry for entry in frames if package(entry[0]) not in _LIBRARIES]
    complaint = str(error).partition("\n")[0].rstrip(".")
    in_ufl = package(frames[-1][0]) == "ufl"
    if isinstance(error, RecursionError):
        return "it is nested too deeply; add up a long sum in parts of a few hundred terms"
    if not in_ufl and not _names_a_symbol(complaint) and package(frames[-1][0]) != "numpy":
        return None
    name, is_ufl = _called(*users[-1])
    if name in _IN_UFL and not is_ufl:
        return f"{name} takes numbers, but x and U are symbols; use {_IN_UFL[name]}"
    if "bool" in complaint or any(f"for {sign}:" in complaint for sign in "&|~"):
        return f"{complaint}; {_JOIN}"
    if in_ufl:
        return f"{complaint}; {hint}" if hint and isinstance(error, ValueError) else None
    if _names_a_symbol(complaint):
        return (
            f"{name or 'an operation in it'} takes numbers, but x and U are symbols ({complaint}); "
            "write it with UFL's functions, such as ufl.sin, ufl.exp and ufl.conditional"
        )
    return None


def _frames(error: Exception) -> list[tuple[FrameType, int]]:
    """Each frame that the error passed, with the place in its code."""
    frames, at = [], error.__traceback__
    while at:
        frames.append((at.tb_frame, at.tb_lasti))
        at = at.tb_next
    return frames


def _names_a_symbol(complaint: str) -> bool:
    """Whether an error names a symbol: by its class, or as an object or a sequence."""
    names = {kind.__name__ for kind in all_ufl_classes} | {"Field", "Symbol", "Parameter"}
    marks = ("dtype('O')", "with a sequence", "ufunc", "__float__", "too deep for desired")
    words = complaint.replace("'", " ").replace(".", " ").split()
    return any(mark in complaint for mark in marks) or not names.isdisjoint(words)


def _called(frame: FrameType, place: int) -> tuple[str | None, bool]:
    """The name of the function whose call failed in this frame, and whether that is UFL's."""
    before = [i for i in dis.get_instructions(frame.f_code) if i.offset <= place]
    if "CALL" not in before[-1].opname:
        return None, False
    start = lambda i: i.positions and (i.positions.lineno, i.positions.col_offset)
    loads = [i for i in before if i.opname.startswith("LOAD") and start(i) == start(before[-1])]
    names = [i.argval for i in loads if isinstance(i.argval, str)]
    if not names:
        return None, False
    first = {**frame.f_globals, **frame.f_locals}.get(names[0])
    home = getattr(first, "__module__", None) or getattr(first, "__name__", "")
    return names[-1], str(home).partition(".")[0] == "ufl"
