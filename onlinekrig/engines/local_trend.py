"""Generalized least squares for the drift, over more rows than can be factored.

Each row of [F, y], less what its earlier neighbours predict of it and scaled to unit variance, stands
in for a row of L⁻¹[F, y]. See Vecchia (1988), "Estimation and model identification for continuous
spatial processes".
"""

from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines import assembly
from onlinekrig.engines.indexed import IndexedRows
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.trend import Trend
from onlinekrig.status import Status

_NEIGHBOURS = 30  # the usual count for this approximation
_NEIGHBOURS_PER_TERM = 2  # more for each term of an intrinsic covariance, as eliminating it uses one up


def plan_for(prior: Prior) -> Plan:
    """The neighbourhood to index the rows with."""
    return Plan(Neighborhood(_NEIGHBOURS + _NEIGHBOURS_PER_TERM * int(prior.drift.intrinsic.sum())))


def vecchia_trend(indexed: IndexedRows, rows: Rows, basis: Floats) -> Trend:
    """The trend of `rows`, which `indexed` holds in their order, and at which the drift is `basis`. O(n log² n)."""
    drift = indexed.prior.drift
    design = np.column_stack([basis, rows.y])
    unweighted = Trend.empty(len(drift)).absorb(basis, design)[0]
    design[:, np.flatnonzero(~unweighted.known)] = 0
    intrinsic = np.tile(drift.intrinsic, drift.responses)

    trend = Trend.empty(len(drift))
    step = assembly.chunk_size(_NEIGHBOURS * drift.responses)
    for first in range(0, len(rows), step):
        slots = np.arange(first, min(first + step, len(rows)))
        whitened = _whiten(indexed, rows[slots], slots, design, intrinsic)
        trend = trend.absorb(whitened[:, :-1], whitened)[0]

    # Increments say nothing of the intrinsic terms; a unit pivot keeps the factor invertible.
    pivots = np.where(intrinsic[:, None], np.eye(*trend.whitened.shape), 0.0)
    return replace(unweighted, whitened=trend.whitened + pivots)


def _whiten(indexed: IndexedRows, targets: Rows, slots: Ints, design: Floats, intrinsic: Bools) -> Floats:
    """The standardized increments of `design` at the rows in `slots`; zero where there is no forecast."""
    neighbours = indexed.search(indexed.places_of(targets.sites), before=slots)
    systems = indexed.systems(targets.sites, neighbours, targets.channel)
    systems.target_noise[:] = indexed.prior.noise.of(targets)
    systems.basis[:, :, ~intrinsic] = 0  # the other terms are what is being estimated
    (_, variance, status), weights = systems.solve(indexed.prior)

    increments = np.einsum("tk,tkc->tc", weights.error, design[np.column_stack([neighbours, slots])])
    increments[:, np.flatnonzero(intrinsic)] = 0
    usable = (status & (Status.EMPTY | Status.DRIFT_LOWERED) == 0) & (variance > 0)
    scale = np.zeros(len(slots))
    scale[usable] = 1 / np.sqrt(variance[usable])
    return np.asarray(increments * scale[:, None])
