"""Fitting the surrogate of a response that has a cheap and a real version."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.settings.fidelity import CHEAP
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.surrogates.cheap_learner import RECONSIDERED_AFTER, CheapLearner, Results, log_jacobian, misfit
from onlinekrig.design.surrogates.cokriging import CHEAP_RESPONSE, REAL_RESPONSE, Cokriging
from onlinekrig.design.surrogates.discrepancy import TILT_SCALE, Comparison, Discrepancy
from onlinekrig.design.surrogates.learner import NO_BEND, Learner
from onlinekrig.design.surrogates.surrogate import Surrogate
from onlinekrig.design.surrogates.warp import Warp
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

# Both versions may be warped by logarithms. A sharp bend would dig a well at the cheap optimum, not at the real one.
_CHEAP_BENDS = (0.0, 1.0, 0.1, -0.1)
_POLE_DISTANCES = np.geomspace(1e-7, 10, 33)  # that are tried for the real version, relative to its spread
_BEND_PENALTY = 8.0  # the log likelihood that the logarithms must gain; it is high, as they distort a plain bias


class _Fit(NamedTuple):
    cost: float  # the -log likelihood of the unwarped results of both versions
    model: Cokriging


class CokrigingLearner:
    """Stands in for the `Learner` of a response. It heeds the cheap results only while they tell of the real ones."""

    def __init__(self, space: DesignSpace, noise: float | None, bends: tuple[float, ...]) -> None:
        assert space.versions is not None
        self._space = space
        self._versions = space.versions
        self._noise = noise  # of the real version
        self._real_alone = Learner(space, noise, bends)
        self._cheap_plain = CheapLearner(space, noise == 0, NO_BEND)
        self._cheap_bent = None if bends == NO_BEND else CheapLearner(space, noise == 0, _CHEAP_BENDS)
        self._is_bent = False
        self._considered_at = np.zeros(2)  # cheap and real results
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
            cheap, real = (Results(x[part], y[part], variances[part]) for part in (~is_real, is_real))
            can_be_fitted = all(len(each.y) >= FEWEST_OF_EACH and np.ptp(each.y) > 0 for each in (cheap, real))
            self._latest = (data, self._likelier(cheap, real) if can_be_fitted else None)
        return self._latest[1]

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own surrogate, which takes O(n²) memory."""
        return vars(self) | {"_latest": (b"", None)}

    def _likelier(self, cheap: Results, real: Results) -> Cokriging:
        """The model of the plain results or of their logarithms. Only now and then are both fitted."""
        counts = np.array([len(cheap.y), len(real.y)])
        is_due = (counts >= RECONSIDERED_AFTER * self._considered_at).any()
        bent = self._bent(cheap, real) if is_due or self._is_bent else None
        if bent is not None and not is_due:
            return bent.model
        plain = self._joined(self._cheap_plain.fit(cheap), cheap.y, real, Warp.of(real.y, 0.0))
        if is_due:
            self._considered_at = counts
            self._is_bent = bent is not None and bent.cost + _BEND_PENALTY < plain.cost
        return bent.model if bent is not None and self._is_bent else plain.model

    def _bent(self, cheap: Results, real: Results) -> _Fit | None:
        """The fit of logarithms, if the cheap results call for one. A reversed version is turned over first."""
        if self._cheap_bent is None:
            return None
        as_cheap = self._versions.moved(real.x, CHEAP)
        nearest = cheap.y[self._space.squared_distances(as_cheap, cheap.x).argmin(axis=1)]
        if nearest @ (real.y - real.y.mean()) < 0:
            cheap = cheap._replace(y=-cheap.y)
        alone = self._cheap_bent.fit(cheap)
        if not alone.warp.sign:
            return None
        warp = _warp_like(real.y, alone.warp.sign, alone.moments(as_cheap).mean)
        return self._joined(alone, cheap.y, real, warp)

    def _joined(self, cheap: Surrogate, cheap_values: Floats, real: Results, warp: Warp) -> _Fit:
        """The cheap surrogate with the real results added."""
        x, y, variances = real
        given = np.where(np.isnan(variances), np.nan if self._noise is None else self._noise, variances)
        given *= warp.slope(y) ** 2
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
        model = Cokriging(engine, warp, float(np.median(noise)), self._versions, cheap.warp, cheap.noise, discrepancy)
        return _Fit(misfit(cheap, cheap_values) + discrepancy.cost - log_jacobian(warp, y), model)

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


def _warp_like(y: Floats, sign: float, cheap: Floats) -> Warp:
    """The logarithm of this sign that brings the real results nearest to a straight line against warped cheap ones."""
    edge = y.min() if sign > 0 else y.max()
    poles = edge - sign * np.ptp(y) * _POLE_DISTANCES
    warps = [Warp(sign, float(pole)).standardizing(y) for pole in poles if pole != edge]
    return max(warps, key=lambda warp: abs(warp(y) @ cheap), default=Warp.of(y, 0.0))
