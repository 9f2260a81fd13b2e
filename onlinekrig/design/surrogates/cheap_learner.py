"""Fitting the results of a cheap version by themselves."""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.surrogates.learner import Learner
from onlinekrig.design.surrogates.surrogate import Surrogate
from onlinekrig.design.surrogates.warp import Warp

RECONSIDERED_AFTER = 1.25  # the factor by which results grow before a choice between two fits is made again
_NOISE_PENALTY = 3.0  # the log likelihood that a noise must gain, where the real version has none


class Results(NamedTuple):
    """(n, d) points, (n,) values, and (n,) the variances of their error bars, or NaN."""

    x: Floats
    y: Floats
    variances: Floats


class CheapLearner:
    """A given noise is that of the real version. If there is none, the cheap one may repeat exactly too, or not."""

    def __init__(self, space: DesignSpace, may_be_exact: bool, bends: tuple[float, ...]) -> None:
        self._noisy = Learner(space, None, bends)
        self._exact = Learner(space, 0.0, bends) if may_be_exact else None
        self._leader = self._noisy
        self._considered_at = 0  # results

    def fit(self, results: Results) -> Surrogate:
        x, y, _ = results
        if self._exact is None or _has_conflict(x, y):
            self._leader = self._noisy
        elif len(y) >= RECONSIDERED_AFTER * self._considered_at:
            exact, noisy = (misfit(learner.fit(*results), y) for learner in (self._exact, self._noisy))
            self._leader = self._exact if exact < noisy + _NOISE_PENALTY else self._noisy
            self._considered_at = len(y)
        return self._leader.fit(*results)


def misfit(surrogate: Surrogate, y: Floats) -> float:
    """The restricted -log likelihood of the unwarped results that it was fitted to, but for a constant."""
    engine = surrogate.engine
    (white_ones,) = engine.whitened_basis.T
    log_determinant = np.log(engine.factor.dense().diagonal()).sum() + np.log(white_ones @ white_ones) / 2
    return float(engine.rows.y @ engine.dual / 2 + log_determinant) - log_jacobian(surrogate.warp, y)


def log_jacobian(warp: Warp, y: Floats) -> float:
    """That of the len(y) - 1 contrasts in a restricted likelihood. It makes warps comparable."""
    return float((len(y) - 1) * np.log(warp.slope(y)).mean())


def _has_conflict(x: Floats, y: Floats) -> bool:
    """Whether two results at one point differ."""
    return len(np.unique(np.column_stack([x, y]), axis=0)) > len(np.unique(x, axis=0))
