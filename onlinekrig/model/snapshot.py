"""Reading a model: an immutable view of one version."""

from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.leave_out import leave_out
from onlinekrig.engines.prior import Estimates
from onlinekrig.field import functionals
from onlinekrig.field.covariances import Covariance
from onlinekrig.field.sites import Sites
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.model.drift_estimate import drift_estimate
from onlinekrig.model.pooling import Engine
from onlinekrig.model.results import DriftEstimate, Prediction
from onlinekrig.model.state import State
from onlinekrig.status import Status

_EMPTY, _UNKNOWN = np.uint8(Status.EMPTY), np.uint8(Status.VARIANCE_UNKNOWN)


class Reader:
    """What a model and its snapshots have in common: everything that only reads."""

    _state: State

    def _fitted(self) -> State:
        """The current state, with parameters and an engine."""
        return self._state

    @property
    def factors(self) -> list[str]:
        return list(self._state.space.names)

    @property
    def responses(self) -> list[str]:
        return list(self._state.setup.responses)

    @property
    def version(self) -> int:
        """Rises with every change, refits included."""
        return self._state.version

    @property
    def skipped(self) -> int:
        """How many rows were passed over because no response was measured."""
        return self._state.skipped

    @property
    def ids(self) -> Ints:
        """Those of the observations held, rising."""
        return self._state.readings.all().id

    def __len__(self) -> int:
        return len(self._state.readings)

    @property
    def covariance(self) -> Covariance:
        """The covariance in use, with every number filled in."""
        return parameters_of(self._fitted()).covariance

    @property
    def noise(self) -> Any:
        """The noise variance in use: a number, or an array for a list of responses."""
        state = self._fitted()
        noise = parameters_of(state).noise[: len(state.setup.responses)]
        return float(noise[0]) if state.setup.single else noise.copy()

    @property
    def engine(self) -> str:
        """Which engine is in use: "exact" or "local"."""
        return "exact" if isinstance(engine_of(self._fitted()), ExactEngine) else "local"

    @property
    def regularization(self) -> float:
        """The share that the exact engine added to each variance to stay positive definite."""
        return engine_of(self._fitted()).jitter

    def predict(self, at: Any, *, include_noise: bool = False) -> Prediction:
        """The field at points or functionals, or with `include_noise` a new reading there.

        A target costs O(n²) in the exact engine and O(k³ + log² n) in the local one.
        """
        state = self._fitted()
        sites, shape = targets(state, at)
        return finish(state, sites, engine_of(state).predict(sites), shape, include_noise)

    def predict_mean(self, at: Any) -> Floats:
        """The mean alone. The exact engine then uses the dual form, O(n) a target."""
        state = self._fitted()
        sites, shape = targets(state, at)
        return finish(state, sites, engine_of(state).predict(sites, False), shape, False).mean

    def cross_validate(self, *, include_noise: bool = False) -> Prediction:
        """Each held observation, in the order of `ids`, predicted from all the others."""
        state = self._fitted()
        engine, batch = engine_of(state), state.readings.all()
        readings, owner = batch.readings()
        estimates = leave_out(engine, readings, owner) if len(owner) else engine.predict(readings.sites)
        if include_noise:
            estimates = estimates._replace(variance=np.maximum(estimates.variance, 0) + engine.prior.noise.of(readings))
        flat = finish(state, readings.sites, estimates, (len(owner),), False)
        mean, variance = np.full((2, *batch.y.shape), np.nan)
        status, measured = np.full(batch.y.shape, _EMPTY), ~np.isnan(batch.y)
        mean[measured], variance[measured], status[measured] = flat.mean, flat.variance, flat.status
        shape = batch.y.shape[: 1 if state.setup.single else 2]
        return replace(flat, mean=mean.reshape(shape), variance=variance.reshape(shape), status=status.reshape(shape))

    def drift_estimate(self) -> DriftEstimate:
        """The drift's coefficients over all the data, with their standard errors."""
        return drift_estimate(self._fitted())

    def __repr__(self) -> str:
        state = self._state
        described = [f"{', '.join(self.factors)} -> {', '.join(self.responses)}", f"{len(self):,} observations"]
        if state.parameters is None:
            described.append("parameters not estimated yet")
        else:
            noise = ", ".join(f"{variance:.4g}" for variance in state.parameters.noise)
            described += [repr(state.parameters.covariance), f"noise {noise}"]
        if state.engine is not None:
            described.append("exact engine" if isinstance(state.engine, ExactEngine) else "local engine")
        return f"<{type(self).__name__} {'; '.join(described)}>"


class Snapshot(Reader):
    """One version of a model. It never changes, and any number of threads may read it."""

    def __init__(self, state: State) -> None:
        self._state = state


def engine_of(state: State) -> Engine:
    assert state.engine is not None
    return state.engine


def parameters_of(state: State) -> Parameters:
    assert state.parameters is not None
    return state.parameters


def targets(state: State, at: Any) -> tuple[Sites, tuple[int, ...]]:
    """Functionals for every response, and the shape of their results."""
    setup = state.setup
    _, x, parts = functionals.encode(at, state.space, setup.responses)
    named = functionals.named_response(at, setup.responses)
    return for_responses(state, x, parts, named)


def for_responses(state: State, x: Floats, parts: Floats, named: int | None = None) -> tuple[Sites, tuple[int, ...]]:
    q = len(state.setup.responses)
    if named is not None or q == 1:
        sites = Sites(x, np.full(len(x), named or 0, np.int32), parts)
    else:
        sites = Sites(
            np.repeat(x, q, axis=0), np.tile(np.arange(q, dtype=np.int32), len(x)), np.repeat(parts, q, axis=0)
        )
    engine_of(state).prior.check(sites)
    return sites, (len(x),) if named is not None or state.setup.single else (len(x), q)


def finish(state: State, sites: Sites, estimates: Estimates, shape: tuple[int, ...], include_noise: bool) -> Prediction:
    """An engine's numbers as users get them."""
    (mean, variance, status), parameters = estimates, parameters_of(state)
    variance = np.maximum(variance, 0.0)
    if include_noise:
        channel = state.channels.of(sites, state.setup)[1]
        known = channel < len(parameters.noise)
        variance += np.append(parameters.noise, [0.0, 0.0])[np.where(known, channel, sites.response)]
    if not parameters.variance_known.all():
        unknown = ~parameters.variance_known[sites.response]
        variance[unknown], status = np.inf, status | unknown * _UNKNOWN
    if status.any():
        empty = status & _EMPTY > 0
        mean, variance[empty], status = (np.where(empty, np.nan, mean), np.nan, np.where(empty, _EMPTY, status))
    return Prediction(
        mean.reshape(shape), variance.reshape(shape), status.reshape(shape), state.version, state.setup.responses
    )
