"""Units of length, as files spell them."""

import pytest

from ddfem_app.units import millimetres


@pytest.mark.parametrize(
    ("units", "length"),
    [
        ("mm", 1), ("Millimetres", 1), ("inches", 25.4), ("\N{MICRO SIGN}m", 1e-3),
        ("\N{GREEK SMALL LETTER MU}m", 1e-3), ("microns", 1e-3), ("\N{ANGSTROM SIGN}", 1e-7),
        ("US survey foot", 304.8006096), ("0.5 × ft", 152.4), ("2 × 0.25 × meter", 500),
    ],
)  # fmt: skip
def test_a_unit_has_its_length(units, length):
    assert millimetres(units) == pytest.approx(length)


@pytest.mark.parametrize("units", [None, "", "px", "2 × pixels", "degrees", "ms"])
def test_what_is_no_length_has_none(units):
    assert millimetres(units) is None
