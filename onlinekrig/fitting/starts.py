"""A better start for a search, in the unknowns where a gradient would lead astray or be slow."""

from collections.abc import Callable, Mapping

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.fitting.exact import ExactCriterion
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.unknowns import Key, Unknown
from onlinekrig.fitting.vecchia import VecchiaCriterion

Criterion = ExactCriterion | VecchiaCriterion
Cost = Callable[[Floats], float]

_TRIAL_DELAYS = 81  # half a unit of θ apart, between the usual bounds
_TRIAL_PEAKS = 5
_FEWEST_TIMES = 6  # distinct times; fewer have no periodogram to speak of
_DIVISORS = (2, 3, 5, 7)  # of a period; the others are reached by dividing again
_AS_GOOD = 1.0  # a loss of log likelihood that does not tell two periods apart
_GAPS_IN_SHORTEST_PERIOD = 2  # below this, a period is an alias of a longer one

# Uneven times are rounded to a regular grid, for the FFT.
_BINS_PER_TYPICAL_GAP = 8
_FEWEST_BINS = 64
_MOST_BINS = 1 << 20
_PADDING = 8  # the series is padded to this many times its length, which locates the peaks more finely


def improved_start(criterion: Criterion, theta: Floats, earlier: Mapping[Key, float], cost: Cost) -> Floats:
    """Try periods and delays on a grid, as they have many optima. Then scale the variances to the data.

    Unknowns that the user or an `earlier` fit gave a start keep it.
    """
    template = criterion.template
    for at, unknown in enumerate(template.unknowns):
        if unknown.steered or unknown.key in earlier:
            continue
        if unknown.key.kind == "delay":
            theta = min(_delay_trials(template, theta, at), key=cost)
        elif unknown.key.kind == "period":
            theta = min(_varied(theta, at, _likely_periods(criterion, unknown)), key=cost)
    return theta if earlier else _scaled_to_misfit(criterion, theta, cost)


def with_shorter_period(criterion: Criterion, theta: Floats, cost: Cost) -> Floats | None:
    """θ with a period divided by a whole number, if that fits as well. Every multiple of a period is one too."""
    template = criterion.template
    trials = []
    for at, unknown in enumerate(template.unknowns):
        if unknown.key.kind != "period" or unknown.steered:
            continue
        gaps = np.diff(np.unique(_times(criterion, unknown)))
        if not len(gaps):
            continue
        shortest = max(unknown.low, unknown.theta(_GAPS_IN_SHORTEST_PERIOD * float(np.median(gaps))))
        is_own_scale = [each.key[:2] == ("scale", unknown.key.owner) for each in template.unknowns]
        for step in np.log(_DIVISORS):
            if theta[at] - step >= shortest:
                # The scale is relative to the period, so it grows to keep the cycle's detail as fine as it was.
                trial = np.clip(np.where(is_own_scale, theta + step, theta), template.low, template.high)
                trial[at] -= step
                trials.append(trial)
    if not trials:
        return None
    best = min(trials, key=cost)
    return best if cost(best) < cost(theta) + _AS_GOOD else None


def _times(criterion: Criterion, period: Unknown) -> Floats:
    """The rows' values of the factor along which a period runs."""
    return criterion.problem.rows.sites.x[:, criterion.like.kernel.elements[period.key.owner].factors[0]]


def _varied(theta: Floats, at: int, grid: Floats) -> Floats:
    """(len(grid), unknowns) copies of θ, in which one unknown runs through `grid`."""
    trials = np.tile(theta, (len(grid), 1))
    trials[:, at] = grid
    return trials


def _delay_trials(template: Template, theta: Floats, at: int) -> Floats:
    trials = _varied(theta, at, np.linspace(template.low[at], template.high[at], _TRIAL_DELAYS))
    links = template.unknowns.of_kind("link")
    if not links.any():
        return trials
    # With no correlation between the responses no delay shows, so try a positive and a negative one.
    return np.vstack([np.where(links, sign, trials) for sign in (1.0, -1.0)])


def _likely_periods(criterion: Criterion, unknown: Unknown) -> Floats:
    """θ for the strongest peaks of the periodogram, for twice their periods, and for the usual start."""
    rows = criterion.problem.rows
    time = _times(criterion, unknown)
    if len(np.unique(time)) < _FEWEST_TIMES:
        return np.array([unknown.start])
    periods, strengths = _periodogram(time, rows.y)
    thetas = np.log(periods / unknown.unit)
    is_peak = (strengths >= np.roll(strengths, 1)) & (strengths >= np.roll(strengths, -1))
    allowed = is_peak & (thetas >= unknown.low) & (thetas <= unknown.high)
    strongest = thetas[allowed][np.argsort(-strengths[allowed])[:_TRIAL_PEAKS]]
    doubled = strongest + np.log(2)  # a peak may be the first overtone of the true period
    return np.asarray(np.clip(np.concatenate([strongest, doubled, [unknown.start]]), unknown.low, unknown.high))


def _periodogram(time: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Falling periods, and the amplitude of `y` at each after removing a straight line."""
    distinct = np.unique(time)
    span = np.ptp(distinct)
    position = (time - distinct[0]) / span
    detrended = y - np.polyval(np.polyfit(position, y, 1), position)
    bins = int(np.clip(_BINS_PER_TYPICAL_GAP * span / np.median(np.diff(distinct)), _FEWEST_BINS, _MOST_BINS))
    series = np.bincount((position * bins).round().astype(int), detrended)
    # Periods under about two typical gaps would be aliases, and are cut off.
    amplitudes = np.abs(np.fft.rfft(series, _PADDING * bins))[: bins // 2 + 1]
    cycles = np.maximum(np.arange(len(amplitudes)), 1e-9)  # frequency zero gets a period beyond any bound
    return _PADDING * span / cycles, amplitudes


def _scaled_to_misfit(criterion: Criterion, theta: Floats, cost: Cost) -> Floats:
    """θ with variances and noises scaled together so that the mean squared score is one, if that is better."""
    template = criterion.template
    steered = np.array([unknown.steered for unknown in template.unknowns])
    sizes = template.unknowns.of_kind("variance", "deviation", "noise") & ~steered
    if not sizes.any():
        return theta
    before = cost(theta)  # which also sets the criterion's misfit
    if not (np.isfinite(before) and criterion.misfit > 0):
        return theta
    scaled = np.clip(np.where(sizes, theta + np.log(criterion.misfit), theta), template.low, template.high)
    return scaled if cost(scaled) < before else theta
