"""Longitudes and latitudes as metres on a local map."""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from .reading import Reading

_NOTICEABLE = 1e-3  # a relative error of lengths that is worth telling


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
