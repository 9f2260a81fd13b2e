"""Telling a real far value of a drift's factor, such as one summit's height, from a stray.

The real one is the best evidence of the drift's slope. It shows in its reading, which follows the drift out there.
"""

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.field import drift_terms
from onlinekrig.field.covariances import Covariance
from onlinekrig.field.space import Space
from onlinekrig.stream.screening.strays import Extent
from onlinekrig.stream.setup import AT_MOST_CONSTANT_DRIFTS, Setup

_STANDARD_ERRORS = 4.0  # generous, as least squares ignores that the residuals are correlated
_FAR_RESPONSE = 3.0  # standard deviations of the other readings
_SHARE_UNEXPLAINED = 0.75  # of a far reading's departure from the others, which leaves room for a bending relation


def factors_of(covariance: Covariance | None, space: Space) -> list[str]:
    """The factors along which a covariance falls off. The default one does along all."""
    terms = [] if covariance is None else [term for term in covariance.leaves() if not term.is_white]
    return [name for name in space.names if not terms or any(term.on is None or name in term.on for term in terms)]


def with_real_covariates(extent: Extent, setup: Setup, space: Space, x: Floats, y: Floats) -> Extent:
    """The extent, widened along the drift's factors to the far values that their readings bear out."""
    far = extent.excludes(space, x)
    if setup.drift in AT_MOST_CONSTANT_DRIFTS or not far.any() or far.all():
        return extent
    is_covariate = ~np.isin(space.names, factors_of(setup.covariance, space))
    exponents = _exponents(setup, space, is_covariate)
    in_drift = np.asarray(exponents.any(axis=0))
    if not in_drift.any():
        return extent
    spread = x[~far].std(axis=0)
    standard = (x - x[~far].mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    with np.errstate(all="ignore"):  # a value that overflows bears nothing out
        basis = np.column_stack([np.prod(standard**powers, axis=1) for powers in exponents])
        follows, agrees = np.zeros((2, len(x)), bool)
        for values, transform in zip(y.T, setup.transform, strict=True):
            # A Box-Cox scale lies between these two, and its exponent may not be known yet.
            scales = [values] if transform is None else [np.log(values)] + [values] * (transform not in ("log", 0))
            for scaled in scales:
                found = _judged(basis, scaled, far)
                follows, agrees = follows | found[0], agrees | found[1]
    # A coordinate needs evidence that it is real. A covariate, which is no place, needs only to fit the drift.
    is_real = follows & ~_unlimited(extent, in_drift).excludes(space, x)
    is_real |= agrees & ~_unlimited(extent, in_drift & is_covariate).excludes(space, x)
    low = np.minimum(extent.low, x[is_real].min(axis=0, initial=np.inf))
    high = np.maximum(extent.high, x[is_real].max(axis=0, initial=-np.inf))
    return Extent(np.where(in_drift, low, extent.low), np.where(in_drift, high, extent.high), extent.meridian)


def _exponents(setup: Setup, space: Space, is_covariate: Bools) -> Floats:
    """(terms, factors) the drift's powers of numeric factors. A function counts as linear in each covariate."""
    rows = [np.zeros(len(space.names))]
    for term in drift_terms.terms_of(setup.drift, space):
        if any(variable.kind == "function" for variable, _ in term):
            rows += list(np.eye(len(space.names))[is_covariate])
        rows.append(np.zeros(len(space.names)))
        for variable, power in term:
            if variable.kind == "factor":
                rows[-1][variable.column] = power
    return np.unique(rows, axis=0)


def _judged(basis: Floats, values: Floats, far: Bools) -> tuple[Bools, Bools]:
    """Which far readings clearly follow the drift of the others, and which do not contradict it."""
    others = ~far & np.isfinite(values)
    freedom = np.count_nonzero(others) - basis.shape[1]
    if freedom < 1:
        return np.zeros_like(far), np.zeros_like(far)
    inverse = np.linalg.pinv(basis[others].T @ basis[others])
    residuals = values - basis @ (inverse @ (basis[others].T @ values[others]))
    leverage = np.sum((basis @ inverse) * basis, axis=1)
    error = np.sqrt(np.sum(residuals[others] ** 2) / freedom * (1 + leverage))
    departure = values - values[others].mean()
    expected = departure - residuals
    is_explained = np.abs(residuals) < _SHARE_UNEXPLAINED * np.maximum(np.abs(departure), np.abs(expected))
    follows = far & is_explained & (np.abs(departure) > _FAR_RESPONSE * values[others].std())
    return follows, follows | (far & (np.abs(residuals) <= _STANDARD_ERRORS * error))


def _unlimited(extent: Extent, along: Bools) -> Extent:
    return Extent(np.where(along, -np.inf, extent.low), np.where(along, np.inf, extent.high), extent.meridian)
