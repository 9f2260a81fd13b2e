"""What a surrogate may become once the pending runs have given their results."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from onlinekrig.arrays import Floats
from onlinekrig.design.surrogates.surrogate import Surrogate

DRAWS = 128


class Forecast(NamedTuple):
    """The posterior at m points under each of s draws. Only the mean depends on the draw."""

    points: Floats
    means: Floats  # (m, s)
    variance: Floats  # (m,)
    weights: Floats  # (m, n) of the rows in the kriged mean


@dataclass(frozen=True)
class Fantasies:
    """Joint draws of the readings at pending points, and the posterior given each draw.

    The rows of `believer` are the results, and then the pending points in the order in which they were added.
    All draws share its kriging weights, so a draw is only a shift of the pending readings from their means.
    """

    believer: Surrogate
    shifts: Floats  # (pending, s)
    duals: Floats  # (n, s) the dual weights of the shifts

    @classmethod
    def of(cls, surrogate: Surrogate, pending: Floats, random: np.random.Generator, draws: int = DRAWS) -> "Fantasies":
        """Draws at (k, d) pending points, of which there may be none. Responses that share `random` are independent."""
        return cls(surrogate, np.zeros((0, draws)), np.zeros((len(surrogate.engine), draws))).adding(pending, random)

    def adding(self, points: Floats, random: np.random.Generator) -> "Fantasies":
        """The same draws, carried on to more pending points at O(n²) for each."""
        if not len(points):
            return self
        before = self.believer
        count, rows = len(points), len(before.engine)
        variances, axes = np.linalg.eigh(before.covariance(points, points))
        deviations = np.sqrt(np.maximum(variances, 0.0) + before.reading_noise)
        surprises = (axes * deviations) @ _stratified_normals(count, self.shifts.shape[1], random)

        _, _, weights = before.kriged(points)
        believer = before.believing(points)
        # A reading that equals its draw's mean has a dual weight of zero, so only the surprises add any.
        duals = believer.duals(np.eye(count, rows + count, rows)).T @ surprises
        duals[:rows] += self.duals
        return Fantasies(believer, np.vstack([self.shifts, self._shifted(weights) + surprises]), duals)

    def scaled(self, factor: float) -> "Fantasies":
        """With every draw this many times as far from the mean."""
        return Fantasies(self.believer, factor * self.shifts, factor * self.duals)

    @property
    def rows(self) -> Floats:
        """(n, d) the points of the rows."""
        return self.believer.engine.rows.sites.x

    @property
    def pending(self) -> Floats:
        """The last of the rows."""
        return self.rows[len(self.rows) - len(self.shifts) :]

    @cached_property
    def row_means(self) -> Floats:
        """(n, s) the posterior mean at each row under each draw: its reading, less the part taken for noise."""
        engine = self.believer.engine
        means = engine.rows.y[:, None] - self.believer.row_noise[:, None] * (engine.dual[:, None] + self.duals)
        means[len(means) - len(self.shifts) :] += self.shifts
        return means

    def at(self, points: Floats) -> Forecast:
        """The posterior at (m, d) points, at O(n²) for each."""
        mean, variance, weights = self.believer.kriged(points)
        return Forecast(points, mean[:, None] + self._shifted(weights), variance, weights)

    def gradient(
        self, forecast: Forecast, by_means: Floats, by_variance: Floats, by_weights: Floats | None = None
    ) -> Floats:
        """(m, d) the gradient of a score, from its derivatives by the parts of a forecast, in their shapes."""
        believer = self.believer
        by_covariances = by_means @ self.duals.T + by_means.sum(axis=1)[:, None] * believer.engine.dual
        by_covariances -= 2 * by_variance[:, None] * forecast.weights
        if by_weights is not None:
            by_covariances += believer.duals(by_weights)
        return believer.slopes(forecast.points, by_covariances[:, None])[:, 0]

    def _shifted(self, weights: Floats) -> Floats:
        """(m, s) how far each draw moves the means that have these kriging weights."""
        return weights[:, weights.shape[1] - len(self.shifts) :] @ self.shifts


def _stratified_normals(count: int, draws: int, random: np.random.Generator) -> Floats:
    """(count, draws) a Latin hypercube of standard normals. Unlike a Sobol sequence, it can grow without end."""
    quantiles = ndtri((np.arange(draws) + 0.5) / draws)
    return random.permuted(np.tile(quantiles / quantiles.std(), (count, 1)), axis=1)
