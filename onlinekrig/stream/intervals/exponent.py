"""Estimating a Box-Cox exponent from readings of which some are intervals."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from onlinekrig.arrays import Floats
from onlinekrig.field.transform import BoxCox
from onlinekrig.fitting.estimate import innovations
from onlinekrig.stream.intervals.ends import at_floor, half_steps
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State

_HIGHEST = 2.0
_LOWEST_WITH_FLOOR = 0.1  # at 0 the floor would be infinitely far down
_FEWEST_VALUES = 10  # that are not limits; fewer say nothing about the exponent
_MOST_READINGS = 1000  # bounds the cost, as every trial exponent solves for them all
_TOLERANCE = 0.01


def improved(state: State, batch: Batch, response: int) -> tuple[State, Batch, float]:
    """One step to the most likely exponent of a response, with the correlations held and the variance profiled out.

    Each stand-in keeps its distance from its limit, in units of the field's spread. Returns the state and the batch
    on the new scale, without an engine, and the factor by which that scale's variances are larger.
    """
    parameters = state.fitted_parameters
    transform = parameters.transform
    assert transform is not None, "a response whose exponent is estimated has a transform"
    measured = batch.measured
    rows, owner = state.engine_rows(batch, doubted=False)
    is_zero = at_floor(parameters, batch)[measured]
    values = state.measured_rows(batch)[0].y
    anchor = np.where(is_zero, half_steps(parameters, batch)[measured], values)
    is_value = ~is_zero & (batch.sides[measured] == 0) & (values > 0)
    own = np.flatnonzero(rows.sites.response == response)
    sample = np.sort(np.random.default_rng(0).permutation(own)[:_MOST_READINGS])
    logs = np.log(values[sample][is_value[sample]] / transform.pivot[response])
    if len(logs) < _FEWEST_VALUES or not parameters.variance_known[response]:
        return state, batch, 1.0

    prior, problem = state.prior(parameters), state.problem(rows[sample])
    beyond = rows.y - transform[rows.sites.response](anchor)

    def whitened(y: Floats) -> Floats:
        return np.nan_to_num(innovations(prior, replace(rows[sample], y=y), problem).scores)

    def scale_for(exponent: float) -> BoxCox:
        return BoxCox(np.array(exponent), transform.pivot[response])

    fixed = whitened(beyond[sample])
    count = len(logs) - len(prior.drift) / len(state.setup.responses)  # as the restricted likelihood counts them

    def cost_and_shrinkage(exponent: float) -> tuple[float, float]:
        moving = whitened(scale_for(exponent)(anchor[sample]))
        square, product = moving @ moving, moving @ fixed
        shrinkage = (np.sqrt(product**2 + 4 * square * max(count, 1)) - product) / (2 * square)
        misfit = np.sum((shrinkage * moving + fixed) ** 2) / 2
        return float(misfit - max(count, 1) * np.log(shrinkage) - exponent * logs.sum()), float(shrinkage)

    has_zeros = (anchor[own] <= 0).any() or is_zero[own].any() or (parameters.floored and parameters.floored[response])
    bounds = (_LOWEST_WITH_FLOOR if has_zeros else 0.0, _HIGHEST)
    best = minimize_scalar(lambda each: cost_and_shrinkage(each)[0], bounds=bounds, options={"xatol": _TOLERANCE}).x
    stretch = 1 / cost_and_shrinkage(best)[1]

    exponent, noise, stand_in = transform.exponent.copy(), parameters.noise.copy(), batch.stand_in.copy()
    exponent[response] = best
    noise[response] *= stretch**2
    shift = scale_for(best)(anchor[own]) - scale_for(best)(values[own]) + stretch * beyond[own]
    extra = stand_in[:, len(exponent) + response]
    extra *= stretch**2
    stand_in[owner[own], response] = np.where(extra[owner[own]] > 0, shift, 0.0)
    parameters = replace(parameters, transform=replace(transform, exponent=exponent), noise=noise)
    return state.with_parameters(parameters), replace(batch, stand_in=stand_in), stretch**2
