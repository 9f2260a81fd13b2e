"""The model that a study searches: an exact engine on a warped response, with gradients."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from onlinekrig.arrays import Floats
from onlinekrig.design.space import DesignSpace
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.rows import GIVEN, Rows
from onlinekrig.field.covariances import Estimate, Gaussian, Matern
from onlinekrig.field.sites import Sites
from onlinekrig.field.space import Space
from onlinekrig.fitting.optimize import Optimum, optimize
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Key

_LEAST_NOISE = 1e-10  # of the responses' variance; it keeps close points from a singular matrix
# Logarithms from below flatten a few huge values; from above they widen a narrow well.
_BENDS = (0.0, 1.0, 0.1, 0.01, -0.3, -0.03)


@dataclass(frozen=True)
class Warp:
    """A rising map: sign · log(sign · (y - pole)), or the identity if sign is zero; then to unit size."""

    sign: float
    pole: float
    centre: float = 0.0
    size: float = 1.0

    @classmethod
    def of(cls, y: Floats, bend: float) -> "Warp":
        reach = (np.median(y) - y.min() if bend > 0 else 0.0) or np.ptp(y) or 1.0
        raw = cls(float(np.sign(bend)), float((y.min() if bend > 0 else y.max()) - bend * reach))
        if raw.sign and (raw.sign * (y - raw.pole)).min() <= 0:  # the values differ only in their last bits
            raw = cls(0.0, 0.0)
        return replace(raw, centre=float(raw(y).mean()), size=float(raw(y).std()) or 1.0)

    def __call__(self, y: Floats) -> Floats:
        bent = self.sign * np.log(np.maximum(self.sign * (y - self.pole), 1e-300)) if self.sign else y
        return np.asarray((bent - self.centre) / self.size)

    def slope(self, y: Floats) -> Floats:
        return (1 / np.abs(y - self.pole) if self.sign else np.ones_like(y)) / self.size

    def inverse(self, warped: Floats) -> Floats:
        bent = warped * self.size + self.centre
        return np.asarray(self.pole + self.sign * np.exp(np.minimum(self.sign * bent, 600)) if self.sign else bent)


class Moments(NamedTuple):
    mean: Floats
    variance: Floats
    mean_slope: Floats  # (m, d), or empty if not asked for
    variance_slope: Floats


@dataclass(frozen=True)
class Surrogate:
    engine: ExactEngine
    warp: Warp
    noise: float  # of a new warped reading

    @cached_property
    def _whitener(self) -> Floats:
        return np.asarray(lapack.dtrtri(self.engine.factor.dense(), lower=True)[0])

    def moments(self, points: Floats, slopes: bool = False) -> Moments:
        """The warped response's. O(n²) a point, and O(n d) more for the slopes."""
        engine, (element,) = self.engine, self.engine.prior.kernel.elements
        sill, ones, x = engine.prior.kernel.sills[0], engine.solved[:, 0], engine.rows.sites.x
        cross = engine.prior_covariance(Sites.points(points))
        white = cross @ self._whitener.T
        rest = (1 - white @ ones) / (ones @ ones)
        mean = cross @ engine.dual + engine.trend.coefficients[0]
        variance = np.maximum(sill - np.vecdot(white, white) + rest**2 * (ones @ ones), 1e-15 * sill)
        if not slopes:
            return Moments(mean, variance, points[:0], points[:0])
        gaps = (points[:, None] - x) / element.scales
        pull = 2 * sill * element.profile(np.minimum(gaps**2, element.caps).sum(axis=2), 1)
        weights = (white + rest[:, None] * ones) @ self._whitener
        along = (
            np.stack([pull * engine.dual, -2 * pull * weights], axis=1)
            @ gaps
            * (np.isinf(element.caps) / element.scales)
        )
        return Moments(mean, variance, along[:, 0], along[:, 1])

    def covariance(self, a: Floats, b: Floats) -> Floats:
        """(len(a), len(b)) after the observations."""
        first, second = (self.engine.project(Sites.points(points)) for points in (a, b))
        prior = self.engine.prior.cross(Sites.points(a), Sites.points(b), self.engine.frame.origin)
        return prior - first.white @ second.white.T + first.drift @ second.drift.T

    def believing(self, points: Floats) -> "Surrogate":
        """As if these points had given their predicted values: a new row of the factor for each."""
        if not len(points):
            return self
        weight = np.full(len(points), 1 / max(self.noise, _LEAST_NOISE * self.engine.prior.kernel.sills[0]))
        rows = Rows.of(Sites.points(points), self.moments(points).mean, weight, np.full(len(points), GIVEN))
        return replace(self, engine=self.engine.append(rows)[0])


class Variant(NamedTuple):
    bend: float
    smooth: bool  # Gaussian, not Matérn 5/2


@dataclass
class Learner:
    """Fits one response again and again. Each time the leading variant meets one rival, both from
    where they were last, so the choice stays current at the cost of two warm fits.
    """

    space: DesignSpace
    noise: float | None
    bends: tuple[float, ...] = _BENDS
    may_be_smooth: bool = True
    _leader: Variant = field(default=Variant(0.0, False), init=False)
    _starts: dict[Variant, dict[Key, float]] = field(default_factory=dict, init=False)
    _turn: int = field(default=0, init=False)
    _last: tuple[bytes, int, Surrogate] | None = field(default=None, init=False)

    def fit(self, x: Floats, y: Floats) -> Surrogate:
        mark = x.tobytes() + y.tobytes()
        if self._last is not None and self._last[0] == mark:
            return self._last[2]
        fits = {self._leader: self._fit(self._leader, x, y)}
        behind = len(y) - (0 if self._last is None else self._last[1])
        for _ in range(min(behind, 8) if len(y) > len(self.space.names) + 3 and np.ptp(y) else 0):
            self._turn += 1
            rivals = [Variant(bend, self._leader.smooth) for bend in self.bends if bend != self._leader.bend]
            switch = self.may_be_smooth and (self._turn % 3 == 0 or not rivals)
            rival = (
                self._leader._replace(smooth=not self._leader.smooth)
                if switch
                else rivals[(self._turn - self._turn // 3) % len(rivals)]
                if rivals
                else self._leader
            )
            fits[rival] = fits.get(rival) or self._fit(rival, x, y)
            self._leader = min(fits, key=lambda variant: fits[variant][0])
        _, warp, optimum = fits[self._leader]
        problem = optimum.template.problem
        prior = problem.prior(*optimum.template.build(optimum.theta))
        noise = prior.noise.variances[0] if not self.noise else float(np.median(self.noise * warp.slope(y) ** 2))
        self._last = mark, len(y), Surrogate(ExactEngine.build(prior, problem.rows), warp, float(noise))
        return self._last[2]

    def _fit(self, variant: Variant, x: Floats, y: Floats) -> tuple[float, Warp, Optimum]:
        warp, d, n = Warp.of(y, variant.bend), x.shape[1], len(y)
        weight = 1 / (self.noise * warp.slope(y) ** 2) if self.noise else np.ones(n)
        rows = Rows.of(Sites.points(x), warp(y), weight, np.full(n, GIVEN if self.noise else 0))
        noise = Estimate(bounds=(_LEAST_NOISE, 2.0)) if self.noise is None else _LEAST_NOISE
        problem = Problem(self._unit_space, ("y",), 0, np.zeros(1), (noise,), (), rows)
        scale = tuple(
            Estimate(0.4, (0.01, 50.0)) if numeric else Estimate(1.0, (0.2, 50.0)) for numeric in self.space.numeric
        )
        form = Gaussian(scale=scale) if variant.smooth else Matern(2.5, scale=scale)
        start = self._starts.get(variant) or self._starts.get(self._leader)
        if self._turn % 7 == 6 and variant != self._leader:  # a warm start can be stuck
            start = None
        optimum = optimize(form, problem, start, tolerance=0.05, prior_weight=1 + 8 * d / (n + d))
        self._starts[variant] = optimum.values
        # The Jacobian makes the warps comparable; a bend or a Gaussian must earn its place.
        jacobian = (n - 1) * np.log(warp.slope(y)).mean()
        return optimum.cost - jacobian + 2.0 * bool(variant.bend) + 1.0 * variant.smooth, warp, optimum

    @cached_property
    def _unit_space(self) -> Space:
        names = self.space.names
        return Space(
            names,
            levels={names[at]: tuple(map(str, range(len(levels)))) for at, levels in self.space.levels.items()},
            settled=True,
        )
