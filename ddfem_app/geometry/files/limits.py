"""What a file may hold. Each limit is checked before the memory is taken."""

from __future__ import annotations

from ...errors import InputError

MOST = {
    "bytes": 2**30,
    "bytes of points or of a drawing": 2**27,
    "bytes of CAD": 2**28,
    "CAD faces": 50_000,
    "bytes when unpacked": 2**27,
    "cells": 5_000_000,
    "bytes of pixels": 2**31,
    "triangles": 10_000_000,
    "pixels": 200_000_000,
    "elements": 1_000_000,
    "levels of nesting": 100,
}


def check(what: str, count: float) -> None:
    """Refuse more than the limit."""
    if count > MOST[what]:
        raise InputError(f"it has more than {MOST[what]:,} {what}, the limit; simplify or crop it")
