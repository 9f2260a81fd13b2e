"""The drift's coefficients over all the data."""

from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines import assembly
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.trend import Trend
from onlinekrig.field.sites import Sites
from onlinekrig.inference.results import DriftEstimate
from onlinekrig.status import Status
from onlinekrig.stream.engine_choice import AUTO_EXACT_ROWS
from onlinekrig.stream.state import State


def drift_at(state: State, sites: Sites) -> Floats:
    """The known mean, or the estimated drift, at some functionals. Undetermined terms count as zero."""
    prior, (trend, centre) = state.fitted_engine.prior, _trend(state)
    return np.asarray(prior.basis(sites, centre) @ trend.coefficients + prior.known_part(sites))


def _trend(state: State) -> tuple[Trend, Floats]:
    if "trend" not in state.derived:
        engine = state.fitted_engine
        if isinstance(engine, LocalEngine) and len(engine) <= AUTO_EXACT_ROWS:
            engine = ExactEngine.build(engine.prior, engine.live_rows())
        state.derived["trend"] = (
            engine.trend if isinstance(engine, ExactEngine) else _approximate_trend(engine),
            engine.frame.centre,
        )
    found: tuple[Trend, Floats] = state.derived["trend"]
    return found


def drift_estimate(state: State) -> DriftEstimate:
    drift, (trend, centre) = state.fitted_engine.prior.drift, _trend(state)
    change = drift.uncentre(centre)
    coefficients, root = change @ trend.coefficients, change @ trend.root
    covariance = root @ root.T
    unknown = (trend.status(change, np.ones(len(drift), bool)) > 0) | np.tile(drift.intrinsic, drift.responses)
    coefficients[unknown] = covariance[unknown] = covariance[:, unknown] = np.nan

    def shaped(values: Floats) -> Floats:
        return values if state.setup.single else values.reshape(drift.responses, -1).T

    return DriftEstimate(drift.names, shaped(coefficients), shaped(np.sqrt(covariance.diagonal())), covariance)


def _approximate_trend(engine: LocalEngine) -> Trend:
    """GLS under Vecchia's approximation: each row of [F, y] less what earlier neighbours predict."""
    prior, rows = engine.prior, engine.live_rows()
    rows = rows[np.argsort(rows.digest)]  # a random order, which is nearly as good as max-min
    basis = prior.basis(rows.sites, engine.frame.centre)
    design = np.column_stack([basis, rows.y])
    unweighted = Trend.empty(len(prior.drift)).absorb(basis, design)[0]
    design[:, :-1] *= unweighted.known
    ordered = LocalEngine.build(prior, rows, Plan(Neighborhood(30 + 2 * int(prior.drift.intrinsic.sum()))))
    absorbed = np.tile(prior.drift.intrinsic, prior.drift.responses)
    trend, step = Trend.empty(len(prior.drift)), assembly.chunk_size(30 * prior.drift.responses)
    for first in range(0, len(rows), step):
        own = np.arange(first, min(first + step, len(rows)))
        whitened = _whiten(ordered, prior, rows, own, design, absorbed)
        trend = trend.absorb(whitened[:, :-1], whitened)[0]
    # Increments say nothing of the absorbed terms; a unit pivot keeps the factor invertible.
    pivots = np.eye(*trend.whitened.shape) * absorbed[:, None]
    return replace(unweighted, whitened=trend.whitened + pivots)


def _whiten(engine: LocalEngine, prior: Prior, rows: Rows, own: Ints, design: Floats, absorbed: Bools) -> Floats:
    targets = rows[own]
    neighbours = engine.search(engine.metric.place(targets.sites.x, targets.sites.response), before=own)
    systems = engine.systems(targets.sites, neighbours, targets.channel)
    systems.noise[:, -1] = prior.noise.of(targets)
    systems.basis[:, :, ~absorbed] = 0
    (_, variance, status), weights = systems.solve(prior)
    increments = np.einsum("tk,tkc->tc", weights[:, 0], design[np.column_stack([neighbours, own])])
    increments[:, :-1] *= ~absorbed
    usable = (status & (Status.EMPTY | Status.DRIFT_LOWERED) == 0) & (variance > 0)
    return np.asarray(increments * (usable / np.sqrt(np.where(usable, variance, 1.0)))[:, None])
