"""Estimating the exponent of a Box-Cox transform together with the covariance."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances import Covariance
from onlinekrig.field.transform import BoxCox
from onlinekrig.fitting.estimate import Parameters, estimate, innovations
from onlinekrig.fitting.problem import Problem

_LARGEST = 2.0  # and none below zero, where the response would have no mean
_ROWS = 1500


def transformed(problem: Problem, transform: BoxCox | None) -> Problem:
    readings = problem.readings
    return (
        problem
        if transform is None
        else replace(problem, readings=replace(readings, y=transform[readings.sites.response](readings.y)))
    )


def estimate_with_transform(
    given: Covariance | None, problem: Problem, wanted: tuple[float | str | None, ...], previous: Parameters | None
) -> Parameters:
    """`problem` has the raw responses. `wanted` is None, an exponent or "boxcox" for each."""
    if all(each is None for each in wanted):
        return estimate(given, problem, previous)
    transform, readings = fixed_transform(wanted), problem.readings
    assert transform is not None
    free = [
        response
        for response, each in enumerate(wanted)
        if each == "boxcox" and (readings.sites.response == response).any()
    ]
    for response in free:  # about the geometric mean, the variance hardly depends on the exponent
        transform.pivot[response] = np.exp(np.log(readings.y[readings.sites.response == response]).mean())
        transform.exponent[response] = (
            0.5 if previous is None or previous.transform is None else previous.transform.exponent[response]
        )
    parameters = estimate(given, transformed(problem, transform), previous)
    for _ in range(3 if len(readings) >= 10 else 0):
        exponents = transform.exponent.copy()
        for response in free:
            exponents[response] = (
                _best_exponent(problem, parameters, transform, response)
                if parameters.variance_known[response]
                else exponents[response]
            )
        if not np.nanmax(np.abs(exponents - transform.exponent)) > 0.02:
            break
        transform = replace(transform, exponent=exponents)
        parameters = estimate(given, transformed(problem, transform), parameters)
    return replace(parameters, transform=transform)


def fixed_transform(wanted: tuple[float | str | None, ...]) -> BoxCox | None:
    exponents: Floats = np.array([0.0 if each == "boxcox" else each for each in wanted], float)
    return None if np.isnan(exponents).all() else BoxCox(exponents, np.ones(len(wanted)))


def _best_exponent(problem: Problem, parameters: Parameters, transform: BoxCox, response: int) -> float:
    """The likelihood with the correlations held and the variance profiled out, Jacobian included."""
    own = problem.readings[problem.readings.sites.response == response]
    own = own[np.sort(np.random.default_rng(0).permutation(len(own))[:_ROWS])]
    prior, logs = problem.prior(parameters.covariance, parameters.noise), np.log(own.y / transform.pivot[response])

    def cost(exponent: float) -> float:
        values = BoxCox(np.array(exponent), transform.pivot[response])(own.y)
        scores = innovations(prior, replace(own, y=values), problem)[2]
        return float(np.log(np.nanmean(scores**2) + 1e-300) / 2 - exponent * logs.mean())

    return float(minimize_scalar(cost, bounds=(0, _LARGEST), method="bounded", options={"xatol": 0.005}).x)
