"""Coordinates as lengths: units as files spell them, and degrees as metres on a local map."""

from __future__ import annotations

import math

import numpy as np

from ...errors import InputError
from .reading import Reading

_SURVEY_FOOT = 1200e3 / 3937
_UNITS = {
    1e-9: ("pm", "picometer"),
    1e-7: ("å", "angstrom", "ångström"),
    1e-6: ("nm", "nanometer"),
    1e-3: ("um", "μm", "micron", "micrometer"),
    1.0: ("mm", "millimeter"),
    10.0: ("cm", "centimeter"),
    1e2: ("dm", "decimeter"),
    1e3: ("m", "meter"),
    1e4: ("dam", "decameter"),
    1e5: ("hm", "hectometer"),
    1e6: ("km", "kilometer"),
    25.4e-6: ("microinch", "microinches"),
    25.4e-3: ("mil", "thou"),
    25.4: ("in", "inch", "inches"),
    304.8: ("ft", "foot", "feet"),
    914.4: ("yd", "yard"),
    1609344.0: ("mi", "mile"),
    _SURVEY_FOOT / 12: ("ussurveyinch",),
    _SURVEY_FOOT: ("ussurveyfoot", "ussurveyfeet", "ftus"),
    _SURVEY_FOOT * 3: ("ussurveyyard",),
    _SURVEY_FOOT * 5280: ("ussurveymile",),
    25.4 / 72: ("pt",),
    25.4 / 6: ("pc",),
    0.25: ("q",),
}
_MILLIMETRES = {name: length for length, names in _UNITS.items() for name in names}
_NOTICEABLE = 1e-3  # a relative error of lengths that is worth telling


def millimetres(units: str | None) -> float | None:
    """The length in mm of a unit such as "in", "Metres" or "0.25 × µm".

    None for what has no physical length, such as pixels, degrees or an unknown word.
    """
    *factors, unit = (units or "").split("×")
    name = "".join(unit.casefold().split()).replace("metre", "meter")
    singular = name.removesuffix("s") if len(name) > 3 else name  # "ms" is a time
    length = _MILLIMETRES.get(name, _MILLIMETRES.get(singular))
    return None if length is None else length * math.prod(map(float, factors))


def enclosing_cap(degrees: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre (longitude, latitude) and the radius of a cap about the points, in degrees."""
    longitude, latitude = np.radians(degrees).T
    ring = np.cos(latitude)
    normals = np.column_stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    )
    x, y, z = middle = normals.min(axis=0) + normals.max(axis=0)
    angles = np.arctan2(np.linalg.norm(np.cross(normals, middle), axis=1), normals @ middle)
    centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return centre.round(6) + 0.0, np.degrees(angles.max())  # rounded, so that a note can state it


def are_degrees(points: np.ndarray, reading: Reading) -> bool:
    """Whether points that a file calls longitudes and latitudes can be that."""
    if np.abs(points).max() > 360:
        reading.notes.append(
            "its coordinates are called longitudes and latitudes, but go beyond 360, and were "
            "used as lengths"
        )
        return False
    if (latitude := np.abs(points[:, 1]).max()) > 90:
        raise InputError(
            f"it has a latitude of {latitude:g}, beyond the pole; longitude and latitude may be "
            "swapped, or be lengths, which must not be called so"
        )
    return True


def in_metres(degrees: np.ndarray, reading: Reading, ellipsoid: str = "+ellps=WGS84") -> np.ndarray:
    """Rows (longitude, latitude) on the azimuthal equidistant map about their middle."""
    from pyproj import Proj  # slow to load, and not needed for plane coordinates

    centre, radius = enclosing_cap(degrees)
    if radius >= 90:
        raise InputError(
            "it spans more than a hemisphere, so no flat map has its lengths; export a part of it"
        )
    note = (
        f"it was projected to metres east and north of longitude {centre[0]:.6f}, "
        f"latitude {centre[1]:.6f}"
    )
    if (stretch := 1 / np.sinc(radius / 180) - 1) > _NOTICEABLE:
        note += f", which stretches its rim by up to {100 * stretch:.2g} %"
    reading.notes.append(f"{note}; to share an origin with other files, export all in UTM")
    reading.units = "m"
    projection = Proj(f"+proj=aeqd +lon_0={centre[0]} +lat_0={centre[1]} {ellipsoid}")
    return np.column_stack(projection(*degrees.T))
