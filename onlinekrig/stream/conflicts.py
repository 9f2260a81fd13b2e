"""Refusing two different exact readings of one place."""

import numpy as np
from scipy.spatial import cKDTree

from onlinekrig.arrays import Floats
from onlinekrig.engines.rows import EXACT, Rows
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State

_SAME_PLACE = 1e-8  # of the covariance's scale, or of the data's extent while that is unknown
_SAME_VALUE = 1e-6  # of the responses' range


def refuse_conflicts(state: State, batch: Batch, nugget: bool) -> None:
    """With a nugget, places that differ at all are different places."""
    readings, engine, space = state.readings, state.engine, state.space
    new, owner = state.engine_rows(batch)
    exact = new.channel == EXACT
    if not exact.any():
        return
    new, owner = new[exact], owner[exact]
    held = state.rows() if engine is None else engine.around(new.sites)
    both = held[held.channel == EXACT] + new
    first_new = len(both) - len(new)
    z = space.coordinates(both.sites.x)
    lengths = np.ptp(z, axis=0)
    if engine is not None and space.lonlat is None:
        lengths = np.where(np.isfinite(engine.prior.resolution), engine.prior.resolution, lengths)
    lengths = np.where(lengths > 0, lengths, 1.0)
    # Equal functionals get equal last coordinates; others are then far apart.
    shapes = Rows.of(
        Sites(np.zeros_like(both.sites.x), both.sites.response, both.sites.parts), both.y, both.weight, both.channel
    )
    places: Floats = np.column_stack([(z - z[-1]) / lengths, shapes.digest % 2**40])
    distinct, first, which = np.unique(places, axis=0, return_index=True, return_inverse=True)
    pairs = np.column_stack([first[which.ravel()], np.arange(len(both))])
    if not nugget:
        near = cKDTree(distinct).query(distinct, [2], p=np.inf, distance_upper_bound=_SAME_PLACE)[1][:, 0]
        found = near < len(distinct)
        pairs = np.vstack([pairs, np.sort(np.column_stack([first[found], first[near[found]]]), axis=1)])
    tolerance = _SAME_VALUE * np.ptp(both.y) + 1e-14 * np.abs(both.y).max()
    clashing = pairs[(np.abs(both.y[pairs[:, 0]] - both.y[pairs[:, 1]]) > tolerance) & (pairs[:, 1] >= first_new)]
    if not len(clashing):
        return
    earlier, later = clashing[np.argmin(clashing[:, 1])]
    if earlier >= first_new:
        other = f"row {owner[earlier - first_new]}"
    else:
        everything = readings.all()
        rows, owners = everything.readings()
        other = f"the observation with id {everything.id[owners[rows.find(both[[earlier]])[0]]]}"
    raise InputError(
        f"row {owner[later - first_new]} ({both.y[later]:.10g}) conflicts with {other} "
        f"({both.y[earlier]:.10g}): "
        "they are at the same place, and both have zero noise. Allow some noise, or correct the "
        "earlier one"
    )
