"""Refusing two different exact readings of one place. No field could pass through both."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.rows import EXACT, Rows
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State

_SAME_PLACE = 1e-8  # of the covariance's scale, or of the data's extent while that is unknown
_SAME_VALUE = 1e-6  # of the responses' range
_ROUND_OFF = 1e-14  # of the responses' size, for those that have next to no range
_DIGEST_RANGE = 2**40  # whole numbers below this are exact as floats


def refuse_conflicts(state: State, batch: Batch) -> None:
    """Raise `InputError` if an exact reading of the batch contradicts an earlier one, held or in the batch."""
    if not np.count_nonzero(batch.channel == EXACT):
        return
    batch = replace(batch, y=np.where(batch.sides, np.nan, batch.y))  # a limit is not the value
    new, owner = state.engine_rows(batch)
    exact = new.channel == EXACT
    if not exact.any():
        return
    new = new[exact]
    owner = owner[exact]
    held = state.rows() if state.engine is None else state.engine.around(new.sites)
    rows = held[held.channel == EXACT] + new
    first_new = len(rows) - len(new)

    earlier, later = _pairs_at_one_place(state, rows).T
    tolerance = _SAME_VALUE * np.ptp(rows.y) + _ROUND_OFF * np.abs(rows.y).max()
    clashes = np.flatnonzero((np.abs(rows.y[earlier] - rows.y[later]) > tolerance) & (later >= first_new))
    if not len(clashes):
        return
    first_clash = clashes[np.argmin(later[clashes])]
    original = earlier[first_clash]
    offender = later[first_clash]
    response = rows.sites.response[offender]
    # The message quotes the readings as they were given, since the rows are on the engine's scale.
    row = owner[offender - first_new]
    if original >= first_new:
        other_row = owner[original - first_new]
        other = f"row {other_row} ({batch.y[other_row, response]:.10g})"
    else:
        pooled = _last_pooled(state, rows[[original]])
        other = f"the observation with id {pooled.id[0]} ({pooled.y[0, response]:.10g})"
    raise InputError(
        f"row {row} ({batch.y[row, response]:.10g}) conflicts with {other}: they are at the same place, "
        "and both have zero noise. Allow some noise, or correct the earlier one"
    )


def _pairs_at_one_place(state: State, rows: Rows) -> Ints:
    """(pairs, 2) the positions of rows that read the same functional at the same place, the earlier first."""
    distinct, first, which = np.unique(_places(state, rows), axis=0, return_index=True, return_inverse=True)
    identical = np.column_stack([first[which.ravel()], np.arange(len(rows))])
    covariance = state.setup.covariance
    if covariance is not None and any(term.is_white for term in covariance.leaves()):
        return identical  # with a nugget, places that differ at all are different places
    # The nearest place is the place itself, so ask for the second. A miss is given as len(distinct).
    _, neighbours = cKDTree(distinct).query(distinct, [2], p=np.inf, distance_upper_bound=_SAME_PLACE)
    nearest = neighbours[:, 0]
    found = nearest < len(distinct)
    close = np.sort(np.column_stack([first[found], first[nearest[found]]]), axis=1)
    return np.vstack([identical, close])


def _places(state: State, rows: Rows) -> Floats:
    """Scaled coordinates, with one more that keeps different functionals and responses far apart."""
    coordinates = state.space.coordinates(rows.sites.x)
    lengths = np.ptp(coordinates, axis=0)
    if state.engine is not None and state.space.lonlat is None:
        resolution = state.engine.prior.resolution
        lengths = np.where(np.isfinite(resolution), resolution, lengths)
    lengths = np.where(lengths > 0, lengths, 1.0)
    at_origin = Sites(np.zeros_like(rows.sites.x), rows.sites.response, rows.sites.parts)
    digest = Rows.of(at_origin, rows.y, rows.weight, rows.channel).digest
    return np.column_stack([(coordinates - coordinates[-1]) / lengths, digest % _DIGEST_RANGE])


def _last_pooled(state: State, row: Rows) -> Batch:
    """The last held observation that is pooled in this one row. O(n)."""
    held = state.readings.all()
    rows, owner = state.measured_rows(held)
    if state.parameters is not None:
        for kind in state.kinds:
            rows = kind.to_pools(state.parameters, rows)
    return held[owner[rows.find(row)[:1]]]
