"""Estimating the covariance of an angle from its sine, and calibrating it on the errors of the angle itself."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.angular import combined, components
from onlinekrig.engines.prior import Estimates
from onlinekrig.field.angles import Compass, mean_direction, turn
from onlinekrig.fitting.estimate import Forecasts, Parameters, calibrate, innovations
from onlinekrig.fitting.problem import Problem

_LEAST_SLOPE = 0.5  # the mean squared slope of a sine over the whole circle, or at 45° from its axis
_DIAGONAL = 45.0


def estimate_with_angles(
    problem: Problem, angular: tuple[bool, ...], estimate: Callable[[Problem], Parameters]
) -> Parameters:
    """What `estimate` makes of the problem with sines for its angles, and the compass that gives them."""
    readings = problem.readings
    compass = Compass.plain(angular)
    for response in np.flatnonzero(angular):
        compass.axis[response], compass.gain[response] = _axis_and_gain(readings.y[readings.sites.response == response])
    sines, cosines = (replace(problem, readings=rows) for rows in components(compass, readings))
    parameters = replace(estimate(sines), compass=compass)
    if not parameters.calibrations:
        return parameters
    return _recalibrated(parameters, compass, sines, cosines)


def _axis_and_gain(angles: Floats) -> tuple[float, float]:
    """An axis across which the angles show most of their variation, and the gain of `Compass` for it."""
    if not len(angles):
        return 0.0, 1.0
    vectors = np.exp(1j * np.radians(angles))
    scatter = np.mean((vectors - vectors.mean()) ** 2)  # its direction is twice that of the widest scatter
    axis = float(np.degrees(np.angle(scatter)) / 2 + 90)
    if not np.ptp(turn(angles - angles[0])):
        axis = mean_direction(angles)
    if _squared_slope(angles, axis) < _LEAST_SLOPE:
        # Two opposite directions, as of wind in a valley. A diagonal shows both the reversals and the small turns.
        axis += _DIAGONAL
    return axis, max(_squared_slope(angles, axis), _LEAST_SLOPE) ** -0.5


def _squared_slope(angles: Floats, axis: float) -> float:
    return float(np.mean(np.cos(np.radians(angles - axis)) ** 2))


def _recalibrated(parameters: Parameters, compass: Compass, sines: Problem, cosines: Problem) -> Parameters:
    """The sine errs most where it is steep, which says nothing of the angle. So the angles' errors replace its own."""
    if parameters.transform is not None:
        rows = sines.readings
        sines = replace(sines, readings=replace(rows, y=parameters.transform[rows.sites.response](rows.y)))
    prior = sines.prior(parameters.covariance, parameters.noise)
    first, second = (innovations(prior, each.rows, each) for each in (sines, cosines))
    rows = first.rows
    response = rows.sites.response
    no_flags = np.zeros(len(rows), np.uint8)
    of_sines, of_cosines = (Estimates(each.mean, each.variance, no_flags) for each in (first, second))
    mean, variance, _ = combined(compass, response, of_sines, of_cosines, prior.noise.of(rows))
    errors = turn(compass.angles(response, rows.y, second.rows.y) - mean)

    is_angle = compass.angular[response]
    scores = first.scores.copy()
    usable = is_angle & np.isfinite(scores)
    scores[usable] = errors[usable] / np.sqrt(variance[usable])
    # An angle has no level for its variance to follow.
    forecasts = Forecasts(rows, np.where(is_angle, 0.0, mean), scores, variance)
    calibrator = calibrate(sines, prior, forecasts, unknowns=len(parameters.values))
    calibrations = tuple(
        new if is_new else old
        for new, old, is_new in zip(calibrator.calibrations, parameters.calibrations, compass.angular, strict=True)
    )
    return replace(parameters, calibrations=calibrations)
