"""Fitting the surrogate of one response, again and again as its results come in."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.surrogates.surrogate import LEAST_NOISE, Surrogate
from onlinekrig.design.surrogates.warp import Warp
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.rows import GIVEN, Rows
from onlinekrig.field.covariances import Covariance, Estimate, Gaussian, Matern
from onlinekrig.field.sites import Sites
from onlinekrig.field.space import Space
from onlinekrig.fitting.optimize import optimize
from onlinekrig.fitting.plausible import plausible_parameters
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.shrinkage import Pull
from onlinekrig.fitting.template import Key, Template
from onlinekrig.fitting.uncertainty import Fitted

# Logarithms from below flatten a few huge values; from above they widen a narrow well. See `Warp.of`.
ALL_BENDS = (0.0, 1.0, 0.1, 0.01, -0.3, -0.03)
NO_BEND = (0.0,)

# Starts and bounds, for factors in the unit cube and a response with a variance of one.
_NUMBER_SCALE = Estimate(0.4, (0.01, 50.0))
_CATEGORY_SCALE = Estimate(1.0, (0.2, 50.0))
_UNKNOWN_NOISE = Estimate(bounds=(LEAST_NOISE, 2.0))
_TOLERANCE = 0.05  # in log units; loose, as the next fit goes on from where this one stops
_EXTRA_PRIOR_WEIGHT = 8  # with few results for each factor, it holds the scales near their starts

# The log likelihood that a variant must gain to be preferred to the plain one.
_BEND_PENALTY = 2.0
_SMOOTH_PENALTY = 1.0

_SPARE_RESULTS = 3  # variants are compared only when the results outnumber the factors by more than this
_MOST_CONTESTS = 8  # in one fit; it is enough to meet every rival after a large table was told
_SMOOTHNESS_PERIOD = 3  # every third contest is about the covariance, and the others about the bend
_COLD_START_PERIOD = 7  # a warm start can be stuck, so now and then a rival starts afresh


class Variant(NamedTuple):
    """One way to model a response."""

    bend: float
    smooth: bool  # Gaussian, not Matérn 5/2


@dataclass(frozen=True)
class _Fit:
    """The estimated parameters of one variant."""

    cost: float  # the penalized -log likelihood of the unwarped results
    warp: Warp
    problem: Problem
    covariance: Covariance
    channel_noise: Floats
    given_noise: float | None  # the warped variance of a typical reading, if the user gave the noise

    @cached_property
    def surrogate(self) -> Surrogate:
        prior = self.problem.prior(self.covariance, self.channel_noise)
        noise = prior.noise.variances[0] if self.given_noise is None else self.given_noise
        return Surrogate(ExactEngine.build(prior, self.problem.rows), self.warp, float(noise))

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own surrogate, which takes O(n²) memory."""
        return {name: value for name, value in vars(self).items() if name != "surrogate"}


class _Latest(NamedTuple):
    data: bytes  # of the points and results, to recognize them by
    result_count: int
    fit: _Fit


@dataclass
class Learner:
    """Fits one response, and chooses its warp and covariance by their likelihood.

    For each new result the leading variant meets one rival, and both start from their last estimates.
    So the choice stays current at the cost of two warm fits.
    """

    space: DesignSpace
    noise: float | None  # the variance of a result, or None to estimate it
    bends: tuple[float, ...] = ALL_BENDS
    may_be_smooth: bool = True
    _leader: Variant = field(default=Variant(bend=0.0, smooth=False), init=False)
    _starts: dict[Variant, dict[Key, float]] = field(default_factory=dict, init=False)
    _contests: int = field(default=0, init=False)
    _latest: _Latest | None = field(default=None, init=False)

    def fit(self, x: Floats, y: Floats, variances: Floats | None = None) -> Surrogate:
        """The surrogate of the results `y` at the points `x`. Repeating the last call costs nothing.

        `variances` are those of the results' own error bars, with NaN for a result that has the study's noise.
        """
        if variances is None:
            variances = np.full(len(y), np.nan)
        data = x.tobytes() + y.tobytes() + variances.tobytes()
        if self._latest is not None and self._latest.data == data:
            return self._latest.fit.surrogate
        fits = {self._leader: self._fit_variant(self._leader, x, y, variances)}
        for _ in range(self._contests_due(y)):
            self._contests += 1
            rival = self._next_rival()
            if rival not in fits:
                fits[rival] = self._fit_variant(rival, x, y, variances)
            self._leader = min(fits, key=lambda variant: fits[variant].cost)
        winner = fits[self._leader]
        surrogate = winner.surrogate
        self._latest = _Latest(data, len(y), winner)
        return surrogate

    def rivals(self, surrogate: Surrogate, random: np.random.Generator) -> list[Surrogate]:
        """If `surrogate` is the latest, the same under other parameters that its results allow."""
        if self._latest is None or self._latest.fit.surrogate is not surrogate:
            return []
        fit = self._latest.fit
        template = Template(self._form(self._leader), fit.problem)
        theta = template.start_from(self._starts[self._leader])
        found = plausible_parameters(Fitted(template, theta, template.prior_precision(), Pull.on(template, 0)), random)
        return [replace(fit, covariance=each.covariance, channel_noise=each.noise).surrogate for each in found]

    def _contests_due(self, y: Floats) -> int:
        """One for each new result, once the results can tell variants apart."""
        if len(y) <= len(self.space.names) + _SPARE_RESULTS or np.ptp(y) == 0:
            return 0
        known = 0 if self._latest is None else self._latest.result_count
        return min(len(y) - known, _MOST_CONTESTS)

    def _next_rival(self) -> Variant:
        """The leader with the other covariance, or with each of the other bends in turn."""
        leader = self._leader
        other_bends = [bend for bend in self.bends if bend != leader.bend]
        if self.may_be_smooth and (self._contests % _SMOOTHNESS_PERIOD == 0 or not other_bends):
            return Variant(leader.bend, not leader.smooth)
        if not other_bends:
            return leader
        bend_contests = self._contests - self._contests // _SMOOTHNESS_PERIOD
        return Variant(other_bends[bend_contests % len(other_bends)], leader.smooth)

    def _fit_variant(self, variant: Variant, x: Floats, y: Floats, variances: Floats) -> _Fit:
        count, dimensions = x.shape
        warp = Warp.of(y, variant.bend)
        slopes = warp.slope(y)
        given_noise = self._given_noise(variances, slopes)
        problem = self._problem(x, warp(y), given_noise)
        prior_weight = 1 + _EXTRA_PRIOR_WEIGHT * dimensions / (count + dimensions)
        optimum = optimize(
            self._form(variant), problem, self._start(variant), tolerance=_TOLERANCE, prior_weight=prior_weight
        )
        self._starts[variant] = optimum.values

        # The Jacobian makes warps comparable. The restricted likelihood is that of count - 1 contrasts.
        cost = optimum.cost - (count - 1) * np.log(slopes).mean()
        if variant.bend:
            cost += _BEND_PENALTY
        if variant.smooth:
            cost += _SMOOTH_PENALTY
        covariance, channel_noise = optimum.template.build(optimum.theta)
        return _Fit(
            cost=cost,
            warp=warp,
            problem=problem,
            covariance=covariance,
            channel_noise=channel_noise,
            given_noise=None if np.isnan(given_noise).any() else float(np.median(given_noise)),
        )

    def _given_noise(self, variances: Floats, slopes: Floats) -> Floats:
        """The warped variance of each result, or NaN for those that share one noise, be it unknown or none."""
        has_error_bar = ~np.isnan(variances)
        if self.noise is None or (self.noise == 0 and not has_error_bar.any()):
            others = np.full(len(slopes), np.nan)
        else:
            others = self.noise * slopes**2 if self.noise else np.full(len(slopes), LEAST_NOISE)
        return np.where(has_error_bar, np.maximum(variances * slopes**2, LEAST_NOISE), others)

    def _problem(self, x: Floats, warped: Floats, given_noise: Floats) -> Problem:
        """Ordinary kriging of the warped results. Each has its given variance, or shares one noise."""
        shares = np.isnan(given_noise)
        weight = np.where(shares, 1.0, 1 / given_noise)
        return Problem(
            space=self._unit_space,
            responses=("y",),
            drift=0,
            mean=np.zeros(1),
            noise=(_UNKNOWN_NOISE if self.noise is None and shares.any() else LEAST_NOISE,),
            batches=(),
            readings=Rows.of(Sites.points(x), warped, weight, np.where(shares, 0, GIVEN)),
        )

    def _form(self, variant: Variant) -> Covariance:
        scale = tuple(_NUMBER_SCALE if numeric else _CATEGORY_SCALE for numeric in self.space.numeric)
        return Gaussian(scale=scale) if variant.smooth else Matern(2.5, scale=scale)

    def _start(self, variant: Variant) -> dict[Key, float] | None:
        """The variant's last estimates, or else the leader's. None starts afresh."""
        if variant != self._leader and (self._contests + 1) % _COLD_START_PERIOD == 0:
            return None
        return self._starts.get(variant) or self._starts.get(self._leader)

    @cached_property
    def _unit_space(self) -> Space:
        """The factors as the engines know them, with each category's levels named by number."""
        names = self.space.names
        levels = {names[column]: tuple(map(str, range(len(each)))) for column, each in self.space.levels.items()}
        return Space(names, levels=levels, settled=True)
