"""Which trials keep the limits. A noisy reading may do so by luck, so its model is the judge."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy.special import ndtr

from onlinekrig.arrays import Bools, Floats
from onlinekrig.design.choosing.advisor import FEWEST_RESULTS, Advisor
from onlinekrig.design.plan import Limit
from onlinekrig.design.surrogates.response_models import measuring
from onlinekrig.design.trials import Trial

# The chance of keeping all limits that a trial needs. It is high since the best of many trials near a limit
# is the one whose risk the model is likeliest to have understated.
SURE = 0.99
_AS_LIKELY = 0.05  # chances that differ by less are not told apart
_FEWEST_FOR_NOISE = 8  # with fewer readings, a model cannot tell a steep response from a noisy one
_LARGEST_NOISE = 2.5  # standard deviations; a reading that breaks a limit from further off is not put down to noise
_LEAST_DEVIATION = 1e-150  # a chance divides by it


def trusted(advisor: Advisor, trials: Sequence[Trial]) -> list[tuple[Trial, float]]:
    """The admissible trials that are `SURE` to keep the limits, each with its chance of doing so.

    If there is none, they are the likeliest of those whose readings keep them. The chance is NaN where a
    reading of unknown noise had to be believed.
    """
    plan = advisor.plan
    judged = [trial for trial in plan.admissible(trials) if plan.space.held.items() <= trial.params.items()]
    if not judged:
        return []
    by_limit = np.array([np.ones(len(judged)), *(_chances(advisor, name, trials, judged) for name in plan.limits)])
    known = np.nanprod(by_limit, axis=0)
    is_chosen = known >= SURE
    if not is_chosen.any():
        is_kept = np.array([all(plan.keeps(trial, name) for name in plan.limits) for trial in judged])
        is_chosen = is_kept & (known >= known[is_kept].max(initial=0) - _AS_LIKELY)
    chances = np.where(known >= SURE, by_limit.prod(axis=0), known)
    return list(compress(zip(judged, chances.tolist(), strict=True), is_chosen))


def _chances(advisor: Advisor, name: str, trials: Sequence[Trial], judged: Sequence[Trial]) -> Floats:
    """(n,) the chance that the true response keeps one limit in each judged trial."""
    plan = advisor.plan
    limit = plan.limits[name]
    readings = np.array([trial.values.get(name, np.nan) for trial in judged])
    errors = np.array([trial.std.get(name, 0.0 if plan.is_exact else np.nan) for trial in judged])
    is_read = ~np.isnan(readings)
    is_kept = np.array([plan.keeps(trial, name) for trial in judged])
    # A reading such as "<0.5" is no number for the model to improve on.
    is_final = is_read & ((errors == 0) | np.array([name in trial.censored for trial in judged]))
    measured = [trial.values[name] for trial in measuring(name, plan.real(trials))]
    by_reading = np.where(is_final | ~is_read, is_kept, _between(limit, readings, errors))
    by_reading[np.isnan(errors) & ~is_kept] = 0
    if len(measured) < _FEWEST_FOR_NOISE or len(set(measured)) == 1:
        is_final |= is_read & np.isnan(errors)
    if is_final.all() or len(measured) < FEWEST_RESULTS:
        return by_reading

    model = advisor.models.of(name, trials)
    moments = model.moments(plan.points_of(judged))
    low, high = (None if end is None else model.warp.at(end) for end in limit)
    modelled = _between((low, high), moments.mean, np.sqrt(moments.variance))
    noise = np.where(np.isnan(errors), np.sqrt(model.noise), errors * model.warp.slope(readings))
    is_noise: Bools = np.abs(model.warp(readings) - moments.mean) <= _LARGEST_NOISE * noise
    is_final |= is_read & ~is_kept & ~is_noise
    return np.where(is_final, by_reading, modelled)


def _between(limit: Limit, mean: Floats, deviation: Floats) -> Floats:
    """The chance that a normal variable lies within a limit."""
    low, high = limit
    deviation = np.maximum(deviation, _LEAST_DEVIATION)
    below_high = 1.0 if high is None else ndtr((high - mean) / deviation)
    below_low = 0.0 if low is None else ndtr((low - mean) / deviation)
    return np.asarray(below_high - below_low)
