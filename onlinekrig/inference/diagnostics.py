"""Measurements of a fitted model: its errors, its ranges, and which factors matter."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from onlinekrig.arrays import Floats
from onlinekrig.engines.leave_out import leave_out
from onlinekrig.engines.prior import Estimates
from onlinekrig.field.sites import Sites
from onlinekrig.inference.finishing import scored
from onlinekrig.stream.observations import robust
from onlinekrig.stream.state import State

_MOST_LEFT_OUT = 10_000  # observations; more are sampled
_PROBES = 400


def crps(z: Floats, std: Floats) -> Floats:
    """The continuous ranked probability score of Gaussian forecasts, from their standardized errors."""
    return np.asarray(std * (z * (2 * ndtr(z) - 1) + np.exp(-(z**2) / 2) * np.sqrt(2 / np.pi) - 1 / np.sqrt(np.pi)))


class LeftOut(NamedTuple):
    """One response's readings, each predicted from the other observations, noise included."""

    observed: Floats
    mean: Floats
    std: Floats
    scores: Floats  # on the transformed scale, if there is one

    def summary(self) -> dict[str, float]:
        """`skill` is the share of the variance that the predictions explain."""
        if not len(self.observed):
            return dict.fromkeys(("rmse", "crps", "skill", "coverage"), np.nan)
        z, squared = self.scores, np.mean((self.observed - self.mean) ** 2)
        return {
            "rmse": float(np.sqrt(squared)),
            "crps": float(crps((self.observed - self.mean) / self.std, self.std).mean()),
            "skill": float(1 - squared / self.observed.var()) if self.observed.var() else np.nan,
            "coverage": float(np.mean(np.abs(z) <= 1.959964)),
        }


def left_out(state: State) -> list[LeftOut]:
    batch, engine = state.readings.all(), state.fitted_engine
    batch = batch[np.sort(np.random.default_rng(0).permutation(len(batch))[:_MOST_LEFT_OUT])]
    (readings, owner), plain = state.engine_rows(batch), state.engine_rows(batch, doubted=False)[0]
    mean, variance, status = leave_out(engine, readings, owner) if len(owner) else engine.predict(readings.sites)
    forecast = Estimates(mean, np.maximum(variance, 0) + engine.prior.noise.of(plain), status)
    (mean, std, scores), observed = scored(state, plain, forecast)[0], batch.readings()[0].y
    usable = np.isfinite(std) & (std > 0) & ~robust.outliers(batch)
    usable &= readings.sites.plain if readings.sites.plain.any() else True
    chosen = [usable & (readings.sites.response == response) for response in range(len(state.setup.responses))]
    return [LeftOut(observed[own], mean[own], std[own], scores[own]) for own in chosen]


def practical_ranges(state: State) -> dict[str, float]:
    """Along each factor, where the correlation first falls to 0.05; infinite if it never does."""
    space, prior = state.space, state.fitted_engine.prior
    ranges = {}
    for axis in space.axes:
        column, name = axis.factors[0], ", ".join(space.names[factor] for factor in axis.factors)
        if axis.kind == "category" or not any(column in element.factors for element in prior.kernel.elements):
            continue
        ranges[name] = np.inf
        if prior.kernel.intrinsic or not np.isfinite(prior.resolution[column]):
            continue
        x = np.zeros((2002, len(space.names)))
        x[1:, column] = prior.resolution[column] * np.concatenate([[1e-40], np.geomspace(1e-3, 1e7, 2000)])
        x[:, column] = np.minimum(x[:, column], 180.0 if axis.kind == "sphere" else np.inf)
        z = space.coordinates(x)
        covariances = prior.cross(Sites.points(x[:1]), Sites.points(x[1:]), z[0])[0]
        below = np.flatnonzero(covariances <= 0.05 * covariances[0])
        if len(below):
            ranges[name] = float(np.linalg.norm(z[below[0] + 1] - z[0]))
    return ranges


def importance(state: State) -> dict[str, float]:
    """Each factor's share of the change in the predicted mean when factors are shuffled in turn."""
    x, random = state.readings.all().x, np.random.default_rng(0)
    effects = np.zeros((len(state.space.names), len(state.setup.responses)))
    if len(x):
        here, there = x[random.integers(0, len(x), (2, _PROBES))]
        for response in range(effects.shape[1]):
            base = state.fitted_engine.predict(Sites.points(here, response), False).mean
            for column in range(len(effects)):
                moved = np.where(np.arange(len(effects)) == column, there, here)
                change = state.fitted_engine.predict(Sites.points(moved, response), False).mean - base
                effects[column, response] = np.nansum(np.where(np.abs(change) > 1e-12 * np.abs(base), change, 0) ** 2)
    shares = (effects / np.maximum(effects.sum(axis=0), 1e-300)).mean(axis=1)
    return dict(zip(state.space.names, shares.tolist(), strict=True))
