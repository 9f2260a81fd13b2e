"""Where indices and probabilities would mislead, as sentences."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from onlinekrig.arrays import Floats
from onlinekrig.inference.variation.inputs import Factor, Inputs
from onlinekrig.inference.variation.surface import Surface

_FAR_OUTSIDE = 0.1  # of one factor's probability; a scattered sample leaves a few percent beyond its own ends
_OUTSIDE_SHARE = 0.1  # of a probability of failure; less mass outside cannot change it by more
_NEGLIGIBLE = 1e-12  # a probability below what the sample resolves
_IGNORANCE = 0.1  # of the response's variance; beyond it, intervals missed known indices by far
_READINGS_PER_FACTOR = 10  # the usual rule for computer experiments (Loeppky, Sacks and Welch, 2009)
_MOST_NAMED = 5  # factors in one sentence

_DEPENDENT = 0.6  # the share of a factor's variance that the others explain
_CHANCE = 1e-4  # that independent factors would seem so dependent
_MOST_ROWS = 1000  # that dependence is judged by
_MOST_LEVELS = 8  # of a category, the commonest
_MOST_COLUMNS = 200  # beyond them, squares are left out
_RIDGE = 1e-9  # keeps the correlations of a mixture invertible


def about_extrapolation(inputs: Inputs) -> list[str]:
    far = {name: mass for name, mass in inputs.outside.items() if mass > _FAR_OUTSIDE}
    if not far:
        return []
    return [f"The distributions reach outside {inputs.region} ({_masses(far)}), where the model only extrapolates."]


def mass_outside(inputs: Inputs) -> float:
    """The probability that any factor is beyond what the model knows."""
    return float(np.clip(1 - np.prod(1 - np.array(list(inputs.outside.values()))), 0, 1))


def about_mass_outside(inputs: Inputs, probability: float) -> list[str]:
    outside = mass_outside(inputs)
    if outside <= max(_OUTSIDE_SHARE * probability, _NEGLIGIBLE):
        return []
    by_factor = _masses({name: mass for name, mass in inputs.outside.items() if mass > _NEGLIGIBLE})
    return [
        f"The factors are outside {inputs.region} with a probability of {outside:.2g} ({by_factor}). These cases are "
        "counted, but the model only extrapolates to them, so the probability of failure may be off by as much."
    ]


def about_gaps(surface: Surface, share: float) -> list[str]:
    if not share:
        return []
    return [f"The model has no prediction of {surface.name} at {share:.1%} of the points; they are left out."]


def about_gaps_in_failure(surface: Surface, mass: float) -> list[str]:
    if mass <= _NEGLIGIBLE:
        return []
    return [
        f"With a probability of {mass:.2g} the model has no prediction of {surface.name}. These cases count as "
        "failures only in the upper limit."
    ]


def about_ignorance(surface: Surface, mean: Floats, variance: Floats) -> list[str]:
    unknown = np.nanmean(variance) / (np.nanmean(variance) + np.nanvar(mean))
    if unknown <= _IGNORANCE:
        return []
    return [
        f"The data leave {unknown:.0%} of the variance of {surface.name} unknown, so the indices rest on the form of "
        "the covariance, and their intervals may be too narrow."
    ]


def about_few_readings(count: int, factors: int) -> list[str]:
    if count >= _READINGS_PER_FACTOR * factors:
        return []
    return [f"With only {count} results the covariance is a rough guess, so the intervals may be too narrow."]


def about_dependence(names: Sequence[str], where: str) -> list[str]:
    """`where` is as in "the data"."""
    if not names:
        return []
    listed = ", ".join(names[:_MOST_NAMED]) + (" and more" if len(names) > _MOST_NAMED else "")
    return [
        f"Some factors are strongly tied to others by {where} ({listed}), as in a mixture. Here they vary "
        "independently, which makes combinations that never occur, so the answer may mislead."
    ]


def dependent_factors(x: Floats, inputs: Inputs) -> list[str]:
    """The varying factors that the others largely explain in these points, by regression on values and squares."""
    x = x[np.random.default_rng(0).permutation(len(x))[:_MOST_ROWS]]
    found: set[int] = set()
    for squares in (False, True):
        columns = [
            (at, feature)
            for at, factor in enumerate(inputs.factors)
            for feature in _features(factor, x[:, at], squares)
            if np.ptp(feature) > 0
        ]
        if columns and not (squares and len(columns) > _MOST_COLUMNS):
            owners, features = map(np.array, zip(*columns, strict=True))
            found.update(_explained(owners, features))
    return [inputs.names[at] for at in sorted(found) if inputs.varies[at]]


def _features(factor: Factor, values: Floats, squares: bool) -> list[Floats]:
    if factor.levels:
        levels, counts = np.unique(values, return_counts=True)
        commonest = levels[np.argsort(-counts)][: min(len(levels) - 1, _MOST_LEVELS)]
        return [(values == level).astype(float) for level in commonest]
    centred = (values - values.mean()) / (np.ptp(values) or 1.0)
    return [centred, centred**2] if squares and len(np.unique(values)) > 2 else [centred]


def _explained(owners: Floats, features: Floats) -> list[int]:
    """The owners of (k, n) features of which one is largely explained by those of the other owners."""
    count, rows = features.shape
    correlations = np.atleast_2d(np.corrcoef(features))
    precision = np.linalg.inv(correlations + _RIDGE * np.eye(count))
    found = []
    for owner in np.unique(owners).tolist():
        own = owners == owner
        regressors = count - np.count_nonzero(own)
        spare = rows - regressors - 1
        if regressors and spare > 0:
            left = max(np.linalg.inv(precision[np.ix_(own, own)]).diagonal().min(), _RIDGE)
            is_strong = left * (rows - 1) / spare < 1 - _DEPENDENT
            if is_strong and fdtrc(regressors, spare, (1 - left) / regressors / (left / spare)) < _CHANCE:
                found.append(owner)
    return found


def _masses(by_factor: dict[str, float]) -> str:
    largest = sorted(by_factor, key=lambda name: -by_factor[name])[:_MOST_NAMED]
    return ", ".join(f"{name} {by_factor[name]:.2g}" for name in largest)
