"""Smooth curves through points, by dual kriging of each coordinate on the chord length.

The method is that of Trochu (1993), "A contouring program based on dual kriging interpolation".
"""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.errors import InputError
from onlinekrig.field import functionals
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.covariances import Power
from onlinekrig.field.functionals import Derivative, Functional
from onlinekrig.field.sites import Sites
from onlinekrig.model import Model, state_of

MAX_POINTS = 5000  # making a curve costs O(n³)
_SHORTEST_CHORD = 1e-12  # as a share of the whole length; a shorter one is round-off


class Curve:
    """A twice differentiable curve through points, in their order.

    Its parameter runs from 0 to 1 in proportion to the chords between the points. An open curve is
    the natural cubic spline. A closed one has its parameter on a circle, so the seam is like any
    other place. Making a curve costs O(n³), and each point on it O(n).

    Parameters
    ----------
    points : array_like, shape (n, dimensions)
        Up to 5,000 points. One that repeats the point before it counts once.
    closed : bool, default False
        Whether the curve returns from the last point to the first.
    smoothing : float, default 0
        Above zero the curve passes beside the points; about 1e-5 to 1e-2 is useful. It is a noise
        variance against the covariance r³ of the parameter, so it has no unit.

    Attributes
    ----------
    closed : bool
        As given.
    knots : ndarray, shape (n,)
        The parameter at each of the points.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> outline = ok.Curve([[1, 1], [3, 1], [3, 3], [1, 3]], closed=True)
    >>> outline.knots.tolist()
    [0.0, 0.25, 0.5, 0.75]
    >>> outline(0.25).round(6).tolist()
    [3.0, 1.0]
    """

    def __init__(self, points: ArrayLike, *, closed: bool = False, smoothing: float = 0.0) -> None:
        places = _checked_points(points)
        if not 0 <= smoothing < np.inf:
            raise InputError(f"smoothing must be zero or more, not {smoothing}")
        knots, distinct = _knots(places, closed)
        self.closed = closed
        self.knots = knots

        # The factorization depends on the knots alone, so one model serves every coordinate.
        factors = ["cos", "sin"] if closed else ["along"]
        model = Model(factors, covariance=Power(exponent=3, variance=1, scale=1), noise=smoothing, neighbors=None)
        model.observe(self._embedded(knots[distinct]), places[distinct, 0])
        self._engine = cast(ExactEngine, state_of(model).fitted_engine)  # as `neighbors=None` asks for
        self._duals = self._engine.duals_for(places[distinct].T)

    def __call__(self, t: ArrayLike) -> Floats:
        """The points of the curve at some values of its parameter.

        Parameters
        ----------
        t : float or array_like
            From 0 to 1. Beyond that, a closed curve goes round again and an open one goes straight on.

        Returns
        -------
        ndarray, shape (*t.shape, dimensions)
        """
        at = self._embedded(as_numbers(t, "t").ravel())
        return self._evaluate(at, np.shape(t))

    def tangent(self, t: ArrayLike) -> Floats:
        """The derivative of the curve by its parameter.

        Parameters
        ----------
        t : float or array_like
            Values of the parameter, from 0 to 1.

        Returns
        -------
        ndarray, shape (*t.shape, dimensions)
            Not of unit length: each is about as long as the whole curve.
        """
        at = self._embedded(as_numbers(t, "t").ravel())
        if not self.closed:
            return self._evaluate(Derivative(at, "along"), np.shape(t))
        cos, sin = at.T
        by_angle = Derivative(at, "sin") * cos - Derivative(at, "cos") * sin  # the chain rule
        return self._evaluate(by_angle * (2 * np.pi), np.shape(t))

    def _embedded(self, t: Floats) -> Floats:
        """The model's factors at parameters (n,): a place on the unit circle, or the parameter itself."""
        if self.closed:
            return np.column_stack([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
        return np.column_stack([t])

    def _evaluate(self, at: Floats | Functional, shape: tuple[int, ...]) -> Floats:
        """Every coordinate of the curve at points or derivatives, as (*shape, dimensions)."""
        _, x, parts = functionals.encode(at, self._engine.prior.kernel.space, ["y"])
        sites = Sites(x, np.zeros(len(x), np.int32), parts)
        coordinates = self._engine.means_from(self._duals, sites)[0]
        return coordinates.T.reshape(*shape, len(coordinates))


def _checked_points(points: ArrayLike) -> Floats:
    places = as_numbers(points, "points")
    if places.ndim != 2 or not places.size or len(places) > MAX_POINTS:
        raise InputError(f"points must have shape (n, dimensions) with n up to {MAX_POINTS}, not {places.shape}")
    finite = np.isfinite(places).all(axis=1)
    if not finite.all():
        raise InputError(f"row {np.argmin(finite)}: a point must be finite")
    return places


def _knots(places: Floats, closed: bool) -> tuple[Floats, Bools]:
    """The parameter at each point, and which points differ from the one that follows them."""
    path = np.vstack([places, places[:1]]) if closed else places
    chords = np.linalg.norm(np.diff(path, axis=0), axis=1)
    along = np.concatenate([[0.0], np.cumsum(chords)])
    length = along[-1]
    # Repeats are common: the last point of a closed outline is often its first again.
    distinct = np.ones(len(places), bool)
    distinct[: len(chords)] = chords > _SHORTEST_CHORD * length
    if closed and distinct.sum() < 3:
        raise InputError("a closed curve needs 3 different points")
    if distinct.sum() < 2:
        raise InputError("an open curve needs 2 different points")
    return along[: len(places)] / length, distinct
