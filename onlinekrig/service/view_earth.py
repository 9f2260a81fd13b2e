"""Where a slice lies on the Earth, as two small tables from which the page interpolates.

So the browser needs no library of projections.
"""

from typing import Any

import numpy as np

from onlinekrig.errors import InputError
from onlinekrig.service.placement import Placement

_COUNT = 33  # nodes along each side of a table
_MERCATOR_LIMIT = 85.05  # degrees of latitude, beyond which there are no tiles


def earth_of(placement: Placement | None, names: list[str], axes: list[dict[str, Any]]) -> dict[str, Any] | None:
    """None unless the slice's two `axes`, along the factors `names`, are a place that tiles can show.

    `longitude` and `latitude` are over the slice. `across` and `up` are its factors over the box from `west`
    and `south` to `east` and `north`. In each table the second coordinate runs fastest.
    """
    if placement is None or sorted(names) != sorted([placement.east, placement.north]):
        return None
    step = 1 if names[0] == placement.east else -1
    nodes = np.meshgrid(*(np.linspace(axis["low"], axis["high"], _COUNT) for axis in axes), indexing="ij")
    try:
        lon, lat = placement.to_lonlat(*nodes[::step])
        if not (np.isfinite(lon).all() and np.isfinite(lat).all()):
            return None
        lon = np.unwrap(np.unwrap(lon, period=360, axis=0), period=360, axis=1)  # across the date line
        south, north = np.clip([lat.min(), lat.max()], -_MERCATOR_LIMIT, _MERCATOR_LIMIT)
        box = np.meshgrid(np.linspace(lon.min(), lon.max(), _COUNT), np.linspace(south, north, _COUNT), indexing="ij")
        across, up = placement.from_lonlat(*box)[::step]
    except InputError:
        return None
    goes_round_a_pole = np.ptp(lon) > 360
    if south == north or goes_round_a_pole or not (np.isfinite(across).all() and np.isfinite(up).all()):
        return None
    tables = {"longitude": lon, "latitude": lat, "across": across, "up": up}
    edges = {"west": lon.min(), "east": lon.max(), "south": south, "north": north}
    return {"count": _COUNT} | edges | {name: table.ravel() for name, table in tables.items()}
