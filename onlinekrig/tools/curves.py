"""Smooth curves through points, by dual kriging of each coordinate on the chord length."""

from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.errors import InputError
from onlinekrig.field import functionals
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.covariances import Power
from onlinekrig.field.functionals import Derivative
from onlinekrig.field.sites import Sites
from onlinekrig.model import Model, state_of

MAX_POINTS = 5000


class Curve:
    """A twice differentiable curve through (n, dimensions) points, in their order. O(n³) to make.

    Its parameter runs from 0 to 1 in proportion to the chords. An open curve is the natural cubic
    spline. A closed one has its parameter on a circle, so the seam is like any other place.
    `smoothing` above zero lets it pass beside the points; about 1e-5 to 1e-2 is useful.
    """

    def __init__(self, points: Any, *, closed: bool = False, smoothing: float = 0.0) -> None:
        places = as_numbers(points, "points")
        if places.ndim != 2 or not places.size or len(places) > MAX_POINTS:
            raise InputError(f"points must have shape (n, dimensions) with n up to {MAX_POINTS}, not {places.shape}")
        if not np.isfinite(places).all():
            raise InputError(f"row {np.argmin(np.isfinite(places).all(axis=1))}: a point must be finite")
        if not 0 <= smoothing < np.inf:
            raise InputError(f"smoothing must be zero or more, not {smoothing}")
        chords = np.linalg.norm(np.diff(places, axis=0, append=places[: int(closed)]), axis=1)
        along = np.concatenate([[0.0], np.cumsum(chords)])
        # A point that repeats the one before it, as the last of a closed outline often does, is one point.
        distinct = np.append(chords > 1e-12 * along[-1], [True] * (not closed)).astype(bool)
        if distinct.sum() < 2 + closed:
            raise InputError(f"{'a closed' if closed else 'an open'} curve needs {2 + closed} different points")
        self.closed, self.knots = closed, along[: len(places)] / along[-1]
        self._factors = ["cos", "sin"] if closed else ["along"]
        model = Model(self._factors, covariance=Power(3, 1, 1), noise=smoothing, neighbors=None)
        model.observe(self._embedded(self.knots[distinct]), places[distinct, 0])
        engine = state_of(model).engine
        assert isinstance(engine, ExactEngine)
        self._engine, self._duals = engine, engine.duals_for(places[distinct].T)

    def __call__(self, t: Any) -> Floats:
        """(..., dimensions) the points at parameters t."""
        return self._evaluate(self._embedded(_parameters(t)), np.shape(t))

    def tangent(self, t: Any) -> Floats:
        """(..., dimensions) the derivative by the parameter."""
        at = self._embedded(_parameters(t))
        if not self.closed:
            return self._evaluate(Derivative(at, "along"), np.shape(t))
        around = Derivative(at, "sin") * at[:, 0] - Derivative(at, "cos") * at[:, 1]
        return self._evaluate(around * (2 * np.pi), np.shape(t))

    def _embedded(self, t: Floats) -> Floats:
        return np.column_stack([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)] if self.closed else [t])

    def _evaluate(self, at: Any, shape: tuple[int, ...]) -> Floats:
        _, x, parts = functionals.encode(at, self._engine.prior.kernel.space, ["y"])
        means = self._engine.means_from(self._duals, Sites(x, np.zeros(len(x), np.int32), parts))[0]
        return means.T.reshape(*shape, len(means))


def _parameters(t: Any) -> Floats:
    return as_numbers(t, "t").ravel()
