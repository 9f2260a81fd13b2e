"""Sensitivity and the probability of failure for a model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.engines.angular import linear_part
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import label
from onlinekrig.field.sites import Sites
from onlinekrig.field.space import Space
from onlinekrig.fitting import plausible
from onlinekrig.inference.findings import Findings
from onlinekrig.inference.finishing import calibrated
from onlinekrig.inference.predictors import estimates
from onlinekrig.inference.variation import doubts, failure, sobol
from onlinekrig.inference.variation.distributions import Distributions
from onlinekrig.inference.variation.inputs import Factor, Inputs, uniform_between, weighted
from onlinekrig.inference.variation.sampling import Effort
from onlinekrig.inference.variation.surface import Surface
from onlinekrig.status import Status
from onlinekrig.stream.screening import review
from onlinekrig.stream.state import State

_SLOWNESS_OF_PROGRAMS = 8
_NOT_KRIGING = (
    "The intervals come from the errors of plain kriging, which know nothing of bounds, non-negative weights or "
    "support vectors."
)


def sensitivity(
    state: State, distributions: Distributions | None, response: str | None, effort: Effort
) -> sobol.Sensitivity:
    """The indices of one response, or of all."""
    inputs, found = _inputs(state, distributions)
    names = state.setup.responses if response is None else [response]
    rivals = cache(partial(_rivals, state))  # the responses share them
    return sobol.sensitivity(
        [_surface(state, name, rivals) for name in names], inputs, _affordable(state, effort), found
    )


def failure_probability(
    state: State, distributions: Distributions | None, limits: failure.Limits, response: str | None, effort: Effort
) -> failure.FailureProbability:
    names = state.setup.responses
    if response is None and len(names) > 1:
        raise InputError(f"say which response fails: {', '.join(names)}")
    inputs, found = _inputs(state, distributions)
    surface = _surface(state, names[0] if response is None else response, partial(_rivals, state))
    return failure.failure_probability(surface, inputs, limits, _affordable(state, effort), found)


def _affordable(state: State, effort: Effort) -> Effort:
    """Non-negative weights take a quadratic program for each point."""
    if state.setup.method != "nonnegative":
        return effort
    return replace(effort, points=effort.points // _SLOWNESS_OF_PROGRAMS)


def _inputs(state: State, distributions: Distributions | None) -> tuple[Inputs, list[str]]:
    """The factors, which are uniform over the data by default, and the doubts that the data give reason for."""
    x = review.counted(state, state.readings.all()).x
    if not len(x):
        raise InputError("the model has no observations, so nothing shows how its response varies")
    space = state.space
    factors = [_factor(space, name, column) for name, column in zip(space.names, x.T, strict=True)]
    inputs = Inputs(factors, distributions, "the data")
    found = doubts.about_dependence(doubts.dependent_factors(x, inputs), "the data")
    if state.estimated:
        found += doubts.about_few_readings(len(x), len(inputs))
    if not state.setup.is_kriging:
        found.append(_NOT_KRIGING)
    return inputs, found


def _factor(space: Space, name: str, values: Floats) -> Factor:
    encode = partial(_encoded, space, name)
    if name in space.levels:
        seen = np.unique(values)
        return Factor(name, encode, weighted(seen, np.ones(len(seen))), seen, space.levels[name])
    low, high = values.min(), values.max()
    return Factor(name, encode, uniform_between(low, high), np.array([low, high]))


def _encoded(space: Space, name: str, values: Array) -> Floats:
    if name in space.levels and label(values[0]) not in space.levels[name]:
        raise unknown_name("level", values[0], space.levels[name])
    return space.encode_column(name, values)[1]


def _surface(state: State, name: str, rivals: Callable[[int], list[State]] = lambda seed: []) -> Surface:
    if name not in state.setup.responses:
        raise unknown_name("response", name, state.setup.responses)
    response = state.setup.responses.index(name)
    engine = state.fitted_engine
    return Surface(
        name=name,
        mean=partial(_mean, state, response),
        moments=partial(_moments, state, response),
        finish=partial(_finished, state, response),
        prior=engine.prior,
        rows=linear_part(engine).live_rows(),
        uses_all_rows=engine.uses_all_rows,
        response=response,
        is_angle=state.setup.angular[response],
        rivals=lambda seed: [_surface(each, name) for each in rivals(seed)],
    )


def _rivals(state: State, seed: int) -> list[State]:
    """The state with other parameters that the data allow. Other predictors than kriging are too slow for that."""
    parameters = state.fitted_parameters
    if not parameters.values or not state.setup.is_kriging or len(state.fitted_engine) > plausible.MOST_ROWS:
        return []
    shape = parameters.shape
    if shape.anisotropy == "none":  # that the data could not tell the scales apart does not make them equal
        shape = replace(shape, anisotropy="by factor")
    loosened = replace(state, parameters=replace(parameters, shape=replace(shape, pull=0.0)))
    found = plausible.plausible_parameters(Findings(loosened).fitted, np.random.default_rng(seed))
    return [state.with_engine(replace(parameters, **each._asdict())) for each in found]


def _mean(state: State, response: int, x: Floats) -> Floats:
    mean, _, status = estimates(state, Sites.points(x, response), variance=False)
    return np.where(status & Status.EMPTY.value, np.nan, mean)


def _moments(state: State, response: int, x: Floats) -> tuple[Floats, Floats]:
    sites = Sites.points(x, response)
    found = estimates(state, sites)
    if not state.setup.is_kriging:
        found = found._replace(variance=state.fitted_engine.predict(sites).variance)
    mean, variance, _ = calibrated(state, sites, found)
    return mean, np.where(np.isfinite(variance), variance, np.nan)


def _finished(state: State, response: int, values: Floats) -> Floats:
    for kind in reversed(state.kinds):
        values = kind.finish_samples(state.fitted_parameters, np.array([response]), values)
    return values
