"""Measurements of a fitted model: its errors, its ranges, and which factors matter."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.prior import Prior
from onlinekrig.field.angles import centred, nearest, turn
from onlinekrig.field.sites import Sites
from onlinekrig.field.space import Axis, Space
from onlinekrig.inference import groups
from onlinekrig.stream.intervals.scores import judged
from onlinekrig.stream.screening import review
from onlinekrig.stream.state import State

_MOST_LEFT_OUT = 10_000  # observations; of more, a sample is taken
_Z_95 = 1.959964  # half the width of a standard normal's central 95% interval

_PRACTICAL_CORRELATION = 0.05
# The lags that are searched for it, in units of the prior's resolution. The first is next to zero
# but not zero, so that the correlation is measured against the sill without its nugget.
_LAGS = np.concatenate([[1e-40], np.geomspace(1e-3, 1e7, 2000)])
_HALF_TURN = 180.0  # degrees: nothing on a sphere is farther away

_PROBES = 400  # pairs of observed places over which importance is averaged
_ROUND_OFF = 1e-12  # a change of the mean by less than this share of it is none
_TINY = 1e-300  # keeps shares defined where no factor has an effect


def crps(z: Floats, std: Floats) -> Floats:
    """The continuous ranked probability score of Gaussian forecasts, from their standardized errors.

    The closed form is in Gneiting and Raftery (2007), "Strictly proper scoring rules, prediction, and estimation".
    """
    return np.asarray(std * (z * (2 * ndtr(z) - 1) + np.exp(-(z**2) / 2) * np.sqrt(2 / np.pi) - 1 / np.sqrt(np.pi)))


class LeftOut(NamedTuple):
    """One response's readings, each predicted from the other observations, noise included."""

    observed: Floats
    mean: Floats
    std: Floats
    scores: Floats  # on the engine's scale

    def as_angles(self) -> "LeftOut":
        """With the readings about their mean direction, and each prediction within half a turn of its reading."""
        observed = centred(self.observed)
        return self._replace(observed=observed, mean=nearest(self.mean, observed))

    def summary(self) -> dict[str, float]:
        """`rmse`, `crps`, `skill` (the share of the variance explained), and the `coverage` of 95% intervals."""
        if not len(self.observed):
            return dict.fromkeys(("rmse", "crps", "skill", "coverage"), np.nan)
        errors = self.observed - self.mean
        mean_square = np.mean(errors**2)
        variance = self.observed.var()
        return {
            "rmse": float(np.sqrt(mean_square)),
            "crps": float(crps(errors / self.std, self.std).mean()),
            "skill": float(1 - mean_square / variance) if variance else np.nan,
            "coverage": float(np.mean(np.abs(self.scores) <= _Z_95)),
        }


def left_out(state: State, numbers: Ints | None = None) -> list[LeftOut]:
    """Leave-one-out predictions for each response, without outliers and readings that have no forecast.

    With the `numbers` of all held observations' groups, whole groups are left out instead.
    """
    engine = state.fitted_engine
    batch = review.counted(state, state.readings.all())
    if numbers is None:
        batch = batch[np.sort(np.random.default_rng(0).permutation(len(batch))[:_MOST_LEFT_OUT])]
    else:
        numbers = numbers[np.searchsorted(state.readings.all().id, batch.id)]
    weighted, owner = state.engine_rows(batch)
    plain, _ = state.engine_rows(batch, doubted=False)
    field = groups.leave_out(engine, weighted, owner, numbers)
    (mean, std, scores), observed = judged(state, batch, field)

    usable = np.isfinite(std) & (std > 0) & ~state.outliers(batch)
    is_point = plain.sites.plain
    if is_point.any():  # slopes and sums are in other units, so they count only if there is nothing else
        usable &= is_point
    by_response = []
    for response in range(len(state.setup.responses)):
        own = usable & (plain.sites.response == response)
        errors = LeftOut(observed=observed[own], mean=mean[own], std=std[own], scores=scores[own])
        by_response.append(errors.as_angles() if state.setup.angular[response] else errors)
    return by_response


def practical_ranges(state: State) -> dict[str, float]:
    """Along each axis that the covariance varies on, where the correlation first falls to 0.05, or infinity."""
    space = state.space
    prior = state.fitted_engine.prior
    ranges = {}
    for axis in space.axes:
        in_covariance = any(axis.factors[0] in element.factors for element in prior.kernel.elements)
        if in_covariance and axis.kind != "category":
            name = ", ".join(space.names[factor] for factor in axis.factors)
            ranges[name] = _practical_range(space, prior, axis)
    return ranges


def _practical_range(space: Space, prior: Prior, axis: Axis) -> float:
    column = axis.factors[0]
    if prior.kernel.intrinsic or not np.isfinite(prior.resolution[column]):
        return np.inf
    lags = prior.resolution[column] * _LAGS
    if axis.kind == "sphere":
        lags = np.minimum(lags, _HALF_TURN)
    origin = np.zeros((1, len(space.names)))
    away = np.zeros((len(lags), len(space.names)))
    away[:, column] = lags

    start = space.coordinates(origin)[0]
    covariances = prior.cross(Sites.points(origin), Sites.points(away), start)[0]
    below = np.flatnonzero(covariances <= _PRACTICAL_CORRELATION * covariances[0])
    if not len(below):
        return np.inf
    return float(np.linalg.norm(space.coordinates(away)[below[0]] - start))


def importance(state: State) -> dict[str, float]:
    """Each factor's share of the change in the predicted mean when factors are shuffled in turn."""
    x = review.counted(state, state.readings.all()).x
    effects = np.zeros((len(state.space.names), len(state.setup.responses)))
    if len(x):
        here, there = x[np.random.default_rng(0).integers(0, len(x), (2, _PROBES))]
        for response in range(len(state.setup.responses)):
            effects[:, response] = _shuffling_effects(state, response, here, there)
    shares = (effects / np.maximum(effects.sum(axis=0), _TINY)).mean(axis=1)
    return dict(zip(state.space.names, shares.tolist(), strict=True))


def _shuffling_effects(state: State, response: int, here: Floats, there: Floats) -> Floats:
    """For each factor, the sum of squared changes of the mean when that factor alone goes from `here` to `there`."""
    engine = state.fitted_engine
    base = engine.predict(Sites.points(here, response), variance=False).mean
    effects = np.zeros(here.shape[1])
    for factor in range(len(effects)):
        moved = here.copy()
        moved[:, factor] = there[:, factor]
        change = engine.predict(Sites.points(moved, response), variance=False).mean - base
        if state.setup.angular[response]:
            change = turn(change)
        effects[factor] = np.nansum(np.where(np.abs(change) > _ROUND_OFF * np.abs(base), change, 0) ** 2)
    return effects
