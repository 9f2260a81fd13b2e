"""Estimating the exponent of a Box-Cox transform together with the covariance (Box and Cox, 1964).

The two are estimated in turn, each with the other held, until the exponent settles.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances import Covariance
from onlinekrig.field.sites import Sites
from onlinekrig.field.transform import BoxCox
from onlinekrig.fitting.estimate import Parameters, estimate, innovations
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.scaling import TINY
from onlinekrig.fitting.uncertainty import log_criterion

# What each response asks for: None for no transform, a fixed exponent, or "boxcox" to estimate one.
Wanted = tuple[float | str | None, ...]
_ESTIMATED = "boxcox"

_BOUNDS = (0, 2.0)  # below zero the response would have no mean
_FIRST_EXPONENT = 0.5  # halfway between the logarithm and no transform
_FEWEST_READINGS = 10  # fewer say nothing about the exponent
_MOST_READINGS = 1500  # bounds the cost, as every trial exponent solves for them all
_MOST_ROUNDS = 3
_SETTLED = 0.02  # a smaller change of exponent is not worth another fit of the covariance
_SEARCH_TOLERANCE = 0.005

_STEEP_BELOW = 0.25  # from this exponent on, the mean grows no faster than the square of the variance
_MODEST_SILL = 2.0  # times the data's variance, which falls short of the sill as the readings are correlated
_FIRMNESSES = (6.0, 3.0)  # of the priors that are tried in turn; see `Problem.firmness`
_INDISTINCT = 1.92  # the loss of log likelihood at the end of a 95% confidence interval


def transformed(problem: Problem, transform: BoxCox | None) -> Problem:
    """The problem with its readings on the transformed scale."""
    if transform is None:
        return problem
    readings = problem.readings
    y = transform[readings.sites.response](readings.y)
    return replace(problem, readings=replace(readings, y=y))


def fixed_transform(wanted: Wanted) -> BoxCox | None:
    """The transform before any fit, with the logarithm for exponents yet to be estimated. None if none is wanted."""
    exponents: Floats = np.array([0.0 if each == _ESTIMATED else each for each in wanted], float)
    if np.isnan(exponents).all():
        return None
    return BoxCox(exponent=exponents, pivot=np.ones(len(wanted)))


def estimate_with_transform(
    given: Covariance | None, problem: Problem, wanted: Wanted, previous: Parameters | None
) -> Parameters:
    """Like `estimate`, on the transformed scale. `problem` holds the raw responses."""
    transform = fixed_transform(wanted)
    if transform is None:
        return estimate(given, problem, previous)
    observed = problem.readings.sites.response
    free = [response for response, each in enumerate(wanted) if each == _ESTIMATED and (observed == response).any()]
    transform = _first_guess(transform, problem, free, previous)
    parameters = estimate(given, transformed(problem, transform), previous)
    if len(problem.readings) < _FEWEST_READINGS:
        return replace(parameters, transform=transform)

    for _ in range(_MOST_ROUNDS):
        exponents = transform.exponent.copy()
        for response in free:
            if parameters.variance_known[response]:
                exponents[response] = _best_exponent(problem, parameters, transform, response)
        moved = np.nanmax(np.abs(exponents - transform.exponent)) > _SETTLED
        if not moved:
            break
        transform = replace(transform, exponent=exponents)
        parameters = estimate(given, transformed(problem, transform), parameters)
    return replace(with_modest_sill(given, transformed(problem, transform), transform, parameters), transform=transform)


def with_modest_sill(given: Covariance | None, problem: Problem, transform: BoxCox, fitted: Parameters) -> Parameters:
    """Of the fits that the readings cannot tell apart, one whose sill is near their own variance.

    Readings fix the variogram's slope near zero, but hardly its sill: a larger one with a longer scale is about
    as likely. That is harmless for plain kriging, but under a logarithm the mean grows exponentially with the
    sill. `problem` is on the transformed scale.
    """
    is_steep = (transform.exponent < _STEEP_BELOW) & fitted.variance_known
    if not is_steep.any() or not any(key.kind in ("variance", "deviation") for key in fitted.values):
        return fitted
    prior = problem.prior(fitted.covariance, fitted.noise)
    if prior.kernel.intrinsic:
        return fitted
    place = problem.readings.sites.x[:1]
    points = [Sites.points(place, int(response)) for response in np.flatnonzero(is_steep)]
    sills = np.array([prior.cross(point, point, prior.frame(place).origin).item() for point in points])
    if (sills <= _MODEST_SILL * problem.variances[is_steep]).all():
        return fitted
    least = log_criterion(problem, fitted) - _INDISTINCT
    for firmness in _FIRMNESSES:
        modest = estimate(given, replace(problem, firmness=firmness), fitted)
        if log_criterion(problem, modest) >= least:
            return modest
    return fitted


def _first_guess(transform: BoxCox, problem: Problem, free: list[int], previous: Parameters | None) -> BoxCox:
    """`transform` with a pivot and a starting exponent for each of the `free` responses."""
    readings = problem.readings
    exponents = transform.exponent.copy()
    pivots = transform.pivot.copy()
    for response in free:
        # About the geometric mean, the variance hardly depends on the exponent.
        pivots[response] = np.exp(np.log(readings.y[readings.sites.response == response]).mean())
        if previous is None or previous.transform is None:
            exponents[response] = _FIRST_EXPONENT
        else:
            exponents[response] = previous.transform.exponent[response]
    return BoxCox(exponent=exponents, pivot=pivots)


def _best_exponent(problem: Problem, parameters: Parameters, transform: BoxCox, response: int) -> float:
    """The most likely exponent of one response, with the correlations held and the variance profiled out."""
    readings = problem.readings[problem.readings.sites.response == response]
    readings = readings[np.sort(np.random.default_rng(0).permutation(len(readings))[:_MOST_READINGS])]
    prior = problem.prior(parameters.covariance, parameters.noise)
    pivot = transform.pivot[response]
    mean_log = np.log(readings.y / pivot).mean()

    def cost_per_reading(exponent: float) -> float:
        y = BoxCox(np.array(exponent), pivot)(readings.y)
        scores = innovations(prior, replace(readings, y=y), problem).scores
        log_jacobian = exponent * mean_log
        return float(np.log(np.nanmean(scores**2) + TINY) / 2 - log_jacobian)

    best = minimize_scalar(cost_per_reading, bounds=_BOUNDS, method="bounded", options={"xatol": _SEARCH_TOLERANCE})
    return float(best.x)
