"""Reading a model: an immutable view of one version."""

from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.leave_out import leave_out
from onlinekrig.engines.prior import Estimates
from onlinekrig.errors import unknown_name
from onlinekrig.field.covariances import Covariance
from onlinekrig.field.labelled import cells_of, is_labelled
from onlinekrig.field.sites import Sites
from onlinekrig.fitting.forms import spatial_factors
from onlinekrig.fitting.variogram import Variogram, variogram
from onlinekrig.inference.drift_estimate import drift_estimate
from onlinekrig.inference.finishing import finish, reading_noise, targets
from onlinekrig.inference.predictors import estimates, refuse_unless_kriging
from onlinekrig.inference.report import Report
from onlinekrig.inference.results import DriftEstimate, Prediction
from onlinekrig.inference.simulation import simulate
from onlinekrig.status import Status
from onlinekrig.stream.observations import robust
from onlinekrig.stream.state import State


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
        return self._fitted().fitted_parameters.covariance

    @property
    def noise(self) -> Any:
        """The noise variance in use: a number, or an array for a list of responses."""
        state = self._fitted()
        noise = state.fitted_parameters.noise[: len(state.setup.responses)]
        return float(noise[0]) if state.setup.single else noise.copy()

    @property
    def engine(self) -> str:
        """Which engine is in use: "exact" or "local"."""
        return "exact" if isinstance(self._fitted().fitted_engine, ExactEngine) else "local"

    @property
    def regularization(self) -> float:
        """The share that the exact engine added to each variance to stay positive definite."""
        return self._fitted().fitted_engine.jitter

    def predict(self, at: Any, *, include_noise: bool = False) -> Prediction:
        """The field at points or functionals, or with `include_noise` a new reading there.

        A target costs O(n²) in the exact engine and O(k³ + log² n) in the local one.
        """
        state = self._fitted()
        sites, shape = targets(state, at)
        result = finish(
            state, sites, estimates(state, sites), shape, reading_noise(state, sites) if include_noise else None
        )
        return replace(result, _cells=cells_of(at, state.space.names)) if is_labelled(at) else result

    def predict_mean(self, at: Any) -> Floats:
        """The mean alone. The exact engine then uses the dual form, O(n) a target."""
        state = self._fitted()
        sites, shape = targets(state, at)
        if state.fitted_parameters.transform is not None:  # the mean then depends on the variance
            return self.predict(at).mean
        mean, _, status = estimates(state, sites, False)
        return np.where(status & Status.EMPTY.value, np.nan, mean).reshape(shape)

    def cross_validate(self, *, include_noise: bool = False) -> Prediction:
        """Each held observation, in the order of `ids`, predicted from all the others."""
        state = self._fitted()
        refuse_unless_kriging(state, "closed-form cross-validation")
        engine, batch, q = state.fitted_engine, state.readings.all(), len(state.setup.responses)
        (readings, owner), measured = state.engine_rows(batch), ~np.isnan(batch.y).ravel()
        whole = Estimates(
            np.zeros(len(measured)), np.zeros(len(measured)), np.full(len(measured), Status.EMPTY, np.uint8)
        )
        noise = np.zeros(len(measured))
        if len(owner):
            whole.mean[measured], whole.variance[measured], whole.status[measured] = leave_out(engine, readings, owner)
            noise[measured] = include_noise * engine.prior.noise.of(state.engine_rows(batch, doubted=False)[0])
        sites = Sites(
            np.repeat(batch.x, q, axis=0), np.tile(np.arange(q), len(batch)), np.repeat(batch.parts, q, axis=0)
        )
        return finish(state, sites, whole, batch.y.shape[: 1 if state.setup.single else 2], noise)

    def simulate(
        self, at: Any, n: int = 1, *, seed: int | None = None, conditional: bool = True, method: str = "auto"
    ) -> Floats:
        """(n, len(at)) realizations of the field, with a last axis for a list of responses.

        `method` is "cholesky", which is exact, "sequential" or "spectral"; "auto" is exact where it can be.
        """
        state = self._fitted()
        sites, shape = targets(state, at)
        return simulate(state, sites, n, seed, conditional, method).reshape(n, *shape)

    @property
    def outliers(self) -> Ints:
        """The ids of the observations that a robust model holds as wild, and all but ignores."""
        batch = self._fitted().readings.all()
        return np.unique(batch.id[batch.readings()[1][robust.outliers(batch)]])

    @property
    def exponent(self) -> Any:
        """The Box-Cox exponent in use, as `noise` is shaped; NaN without a transform."""
        state = self._fitted()
        transform = state.fitted_parameters.transform
        exponents = np.full(len(state.setup.responses), np.nan) if transform is None else transform.exponent.copy()
        return float(exponents[0]) if state.setup.single else exponents

    def drift_estimate(self) -> DriftEstimate:
        """The drift's coefficients over all the data, with their standard errors."""
        return drift_estimate(self._fitted())

    def report(self) -> Report:
        """Parameters with standard errors, cross-validated skill, and warnings."""
        return Report(self._fitted())

    def variogram(self, response: str | None = None, *, direction: float | None = None, bins: int = 15) -> Variogram:
        """The empirical variogram beside the model's. `direction` is in degrees, as `angle` is."""
        state = self._fitted()
        if response is not None and response not in self.responses:
            raise unknown_name("response", response, self.responses)
        rows = state.fitted_engine.live_rows()
        own = rows[rows.sites.response == self.responses.index(response or self.responses[0])]
        return variogram(state.fitted_engine.prior, own, spatial_factors(state.problem(own)), direction, bins)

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
