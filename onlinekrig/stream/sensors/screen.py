"""A first look for faulty sensors that needs no covariance.

A fit to faulty readings explains them as a rough field, under which they no longer look faulty.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from onlinekrig.field.angles import nearest
from onlinekrig.stream.observations.kind import StateView
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensors.inspection import rounds
from onlinekrig.stream.sensors.roster import times_of

_NEIGHBOURS = 5  # whose median a reading is compared with
_MOST_ROUNDS = 300  # that are looked at, spread evenly
_SUSPECT = 2.5  # times the typical sensor's RMS departure from that median


def without_suspects(state: StateView, batch: Batch, angular: tuple[bool, ...]) -> Batch:
    """The batch with NaN for all values of the sensors that depart most from their neighbours."""
    named = batch[(batch.sensor >= 0) & ~batch.parts.any(axis=(1, 2))]
    sensors, first, column = np.unique(named.sensor, return_index=True, return_inverse=True)
    places = np.delete(state.space.coordinates(named.x[first]), state.space.time_index or 0, axis=1)
    if len(sensors) <= _NEIGHBOURS or not places.shape[1]:
        return batch
    extent = np.ptp(places, axis=0)
    places = places / np.where(extent > 0, extent, 1.0)
    neighbours = cKDTree(places).query(places, _NEIGHBOURS + 1)[1][:, 1:]

    cut = rounds(named.sensor, times_of(state, named))
    cut = cut[:: len(cut) // _MOST_ROUNDS + 1]
    y = batch.y.copy()
    for response in range(y.shape[1]):
        wide = np.full((len(cut), len(sensors)), np.nan)
        for line, rows in zip(wide, cut, strict=True):
            line[column[rows]] = named.y[rows, response]
        around = wide[:, neighbours]
        if angular[response]:
            around = nearest(around, wide[:, :, None])
        around = np.sort(around, axis=2)  # which puts NaN last
        present = np.count_nonzero(~np.isnan(around), axis=2, keepdims=True)
        squares = (wide - np.take_along_axis(around, present // 2, axis=2)[:, :, 0]) ** 2
        compared = np.count_nonzero(~np.isnan(squares), axis=0)
        if compared.any():
            departure = np.sqrt(np.nansum(squares, axis=0) / np.maximum(compared, 1))
            suspect = departure > _SUSPECT * (np.median(departure[compared > 0]) or np.inf)
            y[np.isin(batch.sensor, sensors[suspect]), response] = np.nan
    return replace(batch, y=y)
