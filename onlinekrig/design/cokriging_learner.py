"""Fitting the surrogate of a response that has a cheap and a real version."""

from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.cokriging import CHEAP_RESPONSE, REAL_RESPONSE, Cokriging
from onlinekrig.design.discrepancy import TILT_SCALE, Comparison, Discrepancy
from onlinekrig.design.fidelity import CHEAP
from onlinekrig.design.learner import NO_BEND, Learner
from onlinekrig.design.space import DesignSpace
from onlinekrig.design.surrogate import Surrogate
from onlinekrig.design.warp import Warp
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import GIVEN, Noise, Rows
from onlinekrig.field.covariances import Coregional, Covariance, Gaussian
from onlinekrig.field.drift import Drift
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import Sites

FEWEST_OF_EACH = 3  # results of a version; two would fit any slope exactly
_FEWEST_TO_DISMISS = 6  # real results; until then the cheap version has the benefit of the doubt
_CONVINCING = 2.0  # standard deviations by which the slope must then differ from zero

# Where the real version repeats exactly, so does the cheap one, unless a noise explains its results clearly better.
_NOISE_PENALTY = 3.0  # in log likelihood
_RECONSIDERED_AFTER = 1.25  # the factor by which the cheap results grow before that is tested again


class CokrigingLearner:
    """Stands in for the `Learner` of a response. It heeds the cheap results only while they tell of the real ones."""

    def __init__(self, space: DesignSpace, noise: float | None, bends: tuple[float, ...]) -> None:
        assert space.versions is not None
        self._space = space
        self._versions = space.versions
        self._noise = noise  # of the real version
        self._real_alone = Learner(space, noise, bends)
        self._cheap_noisy = Learner(space, None, NO_BEND)
        self._cheap_exact = Learner(space, 0.0, NO_BEND)
        self._cheap_is_exact = False
        self._considered_at = 0  # cheap results
        self._latest: tuple[bytes, Cokriging | None] = (b"", None)

    def fit(self, x: Floats, y: Floats, variances: Floats) -> Surrogate:
        """The surrogate of the real version, from the results of both. There must be a real one."""
        is_real = self._versions.are_real(x)
        both = self.both(x, y, variances)
        if both is not None:
            is_convincing = abs(both.discrepancy.slope) > _CONVINCING * both.discrepancy.slope_std
            if is_convincing or is_real.sum() < _FEWEST_TO_DISMISS:
                return both
        return self._real_alone.fit(x[is_real], y[is_real], variances[is_real])

    def both(self, x: Floats, y: Floats, variances: Floats) -> Cokriging | None:
        """The model of both versions, however weak their link. None while one lacks enough results that differ."""
        data = x.tobytes() + y.tobytes() + variances.tobytes()
        if self._latest[0] != data:
            is_real = self._versions.are_real(x)
            both = None
            if all(len(part) >= FEWEST_OF_EACH and np.ptp(part) > 0 for part in (y[is_real], y[~is_real])):
                cheap = self._fit_cheap(x[~is_real], y[~is_real], variances[~is_real])
                both = self._joined(cheap, x[is_real], y[is_real], variances[is_real])
            self._latest = (data, both)
        return self._latest[1]

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own surrogate, which takes O(n²) memory."""
        return vars(self) | {"_latest": (b"", None)}

    def _fit_cheap(self, x: Floats, y: Floats, variances: Floats) -> Surrogate:
        if self._noise == 0 and len(y) >= _RECONSIDERED_AFTER * self._considered_at:
            exact, noisy = self._cheap_exact.fit(x, y, variances), self._cheap_noisy.fit(x, y, variances)
            self._cheap_is_exact = not _has_conflict(x, y) and _misfit(exact) < _misfit(noisy) + _NOISE_PENALTY
            self._considered_at = len(y)
        return (self._cheap_exact if self._cheap_is_exact else self._cheap_noisy).fit(x, y, variances)

    def _joined(self, cheap: Surrogate, x: Floats, y: Floats, variances: Floats) -> Cokriging:
        """The cheap surrogate with the real results added."""
        warp = Warp.of(y, 0.0)
        given = np.where(np.isnan(variances), np.nan if self._noise is None else self._noise, variances) / warp.size**2
        discrepancy = self._comparison(cheap, x, warp(y), given).estimate()
        noise = np.where(np.isnan(given), discrepancy.noise, given)

        cheap_rows = cheap.engine.rows
        rows = Rows.of(
            Sites.points(cheap_rows.sites.x, CHEAP_RESPONSE) + Sites.points(x, REAL_RESPONSE),
            np.concatenate([cheap_rows.y, warp(y)]),
            1 / np.concatenate([cheap.engine.prior.noise.of(cheap_rows), noise + discrepancy.least_noise]),
            np.full(len(cheap_rows) + len(y), GIVEN),
        )
        alone = cheap.engine.prior.kernel
        names = [name for name in self._space.names if name != self._versions.name]
        kernel = Kernel(_joint_covariance(alone.covariance, discrepancy, self._versions.column, names), alone.space, 2)
        prior = Prior(kernel=kernel, drift=Drift.build(0, kernel), noise=Noise(np.zeros(2), ()), mean=np.zeros(2))
        engine = ExactEngine.build(prior, rows)
        return Cokriging(engine, warp, float(np.median(noise)), self._versions, cheap.warp, cheap.noise, discrepancy)

    def _comparison(self, cheap: Surrogate, x: Floats, warped: Floats, given_noise: Floats) -> Comparison:
        (element,) = cheap.engine.prior.kernel.elements
        column = self._versions.column
        gaps = x[:, None] - x
        as_cheap = self._versions.moved(x, CHEAP)
        # Round-off can leave the covariance of well-known values with eigenvalues below zero.
        sizes, axes = np.linalg.eigh(cheap.covariance(as_cheap, as_cheap))
        return Comparison(
            squared_gaps=np.delete(np.where(self._space.numeric, gaps**2, gaps != 0), column, axis=2),
            values=warped,
            given_noise=given_noise,
            cheap_mean=cheap.moments(as_cheap).mean,
            cheap_covariance=(axes * np.maximum(sizes, 0)) @ axes.T,
            cheap_scales=np.delete(element.scales, column),
            profile=element.profile,
        )


def _joint_covariance(cheap: Any, discrepancy: Discrepancy, version_column: int, names: list[str]) -> Covariance:
    """The cheap field, which the real version shares, and the discrepancy. They act on the factors in `names`."""
    slope = discrepancy.slope
    # The doubt about the slope adds to the real version's variance, and not to what it shares.
    loadings = [[slope**2 + discrepancy.slope_std**2, slope], [slope, 1.0]]
    shared = replace(cheap, scale=tuple(np.delete(cheap.scale, version_column)), on=names)
    field = replace(shared, variance=discrepancy.variance, scale=tuple(discrepancy.scales))
    plane = Gaussian(discrepancy.tilt, (TILT_SCALE,) * len(names), on=names)
    real_only = np.diag([1.0, 0.0])
    return Coregional(shared, loadings) + Coregional(field, real_only) + Coregional(plane, real_only)


def _misfit(surrogate: Surrogate) -> float:
    """The restricted -log likelihood of its rows, but for a constant."""
    engine = surrogate.engine
    (white_ones,) = engine.whitened_basis.T
    log_determinant = np.log(engine.factor.dense().diagonal()).sum() + np.log(white_ones @ white_ones) / 2
    return float(engine.rows.y @ engine.dual / 2 + log_determinant)


def _has_conflict(x: Floats, y: Floats) -> bool:
    """Whether two results at one point differ."""
    return len(np.unique(np.column_stack([x, y]), axis=0)) > len(np.unique(x, axis=0))
