"""What is lost by taking several readings for one reading at their centre."""

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled.cells import BLUR_LOWEST_OCTAVE, BLUR_STEPS_PER_OCTAVE
from onlinekrig.engines.prior import Prior
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites

# The spreads that the table lists, in units of the metric. They reach far, as an intrinsic term's scale is arbitrary.
_SPREADS = 2.0 ** np.arange(BLUR_LOWEST_OCTAVE, -BLUR_LOWEST_OCTAVE, 1 / BLUR_STEPS_PER_OCTAVE)
# Averages of degrees go wrong across the date line and around a pole, so pools stay within this many.
_WIDEST_DEGREES = 10.0
_WIDEST_SHARE_OF_PERIOD = 0.25  # readings a period apart are near in the metric, but their middle is not
# The curvature of such a field has no bound, so its bend is only a guide. Pools are kept much smaller than it allows.
_MARGIN_OF_CURVED = 1000.0
_TINY = 1e-300  # keeps a logarithm finite


def blur_table(prior: Prior, metric: Metric) -> Floats:
    """(responses, columns, spreads) the standard deviation of [f(x - h) + f(x + h)] / 2 - f(x).

    h is a step along the factor that a column of the metric follows, of each of the listed lengths.
    """
    kernel = prior.kernel
    factor_of = {coordinate: axis.factors[0] for axis in kernel.space.axes for coordinate in axis.coordinates}
    table = np.empty((kernel.responses, len(metric.weights), len(_SPREADS)))
    for column, coordinate in enumerate(metric.sources):
        steps = np.zeros((1 + len(_SPREADS), len(kernel.space.names)))  # the first is none
        steps[1:, factor_of[coordinate]] = _SPREADS / metric.weights[column]
        places = metric.place(steps, np.zeros(len(steps), np.int32)) * metric.weights
        lengths = np.maximum.accumulate(np.linalg.norm(places[1:] - places[0], axis=1))
        for response in range(kernel.responses):
            variances = _bend_variances(prior, steps, response)
            # A cycle or the sphere comes round again, but a wider cell is never the better for it.
            logs = np.log(np.maximum.accumulate(np.maximum(variances, _TINY)))
            table[response, column] = np.exp(np.interp(np.log(_SPREADS), np.log(lengths + _TINY), logs) / 2)
    return table


def _bend_variances(prior: Prior, steps: Floats, response: int) -> Floats:
    origin = prior.kernel.space.coordinates(steps[:1])[0]
    centre = Sites.points(steps[:1], response)
    once = prior.cross(centre, Sites.points(steps, response), origin)[0]
    twice = prior.cross(centre, Sites.points(2 * steps, response), origin)[0]
    variances = np.asarray(1.5 * once[0] - 2 * once[1:] + 0.5 * twice[1:])
    return _MARGIN_OF_CURVED * np.abs(variances) if needs_curved_drift(prior) else variances


def needs_curved_drift(prior: Prior) -> bool:
    """Whether the covariance is valid only under a quadratic drift or more, as that of a quintic spline is."""
    drift = prior.drift
    return bool((drift.exponents[drift.intrinsic].sum(axis=1) > 1).any())


def widest_gaps(kernel: Kernel) -> Floats:
    """(d,) how far apart readings may be along each factor for their average place to make sense."""
    gaps = np.full(len(kernel.space.names), np.inf)
    for axis in kernel.space.axes:
        if axis.kind == "sphere":
            gaps[list(axis.factors)] = _WIDEST_DEGREES
    for element in kernel.elements:
        for axis in element.axes:
            if axis.kind == "category":
                gaps[list(axis.factors)] = 0.0
        if element.period is not None:
            gaps[element.factors] = np.minimum(gaps[element.factors], _WIDEST_SHARE_OF_PERIOD * element.period)
    return gaps


def exact_periods(prior: Prior) -> dict[int, float]:
    """The factors along which the field repeats exactly, with their periods. Readings of all cycles pool there."""
    if prior.drift.variables:  # a drift need not repeat
        return {}
    periods: dict[int, set[float | None]] = {}
    for element in prior.kernel.elements:
        for factor in element.factors:
            periods.setdefault(factor, set()).add(element.period)
    return {factor: period for factor, found in periods.items() if len(found) == 1 for period in found if period}
