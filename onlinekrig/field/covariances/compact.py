"""Families of compact support: a polynomial in r up to r = 1, and zero beyond."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import jv, roots_legendre

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.covariances.base import Radial
from onlinekrig.field.covariances.traits import LOG_FREQUENCY_STEP, Spectrum, power_derivative
from onlinekrig.field.space import Axis, Space

_HANKEL_NODES = 600
_LOG_FREQUENCIES = (-3, 6.6)  # up to 735 radians per scale, which those nodes still resolve


class Compact(Radial):
    """A family that defines its `_polynomial`, from which the profile and the spectrum follow.

    Attributes
    ----------
    largest_dimension : float
        The most coordinates in which it is positive definite.
    """

    is_compact = True
    largest_dimension: ClassVar[float] = math.inf

    @classmethod
    def _polynomial(cls, shape: float) -> Floats:
        """The coefficients of 1, r, r², ..."""
        raise NotImplementedError(f"{cls.__name__} defines no polynomial")

    @classmethod
    def profile(cls, s: Floats, order: int, shape: float) -> Floats:
        inside = sum(
            coefficient * power_derivative(s, degree / 2, order)
            for degree, coefficient in enumerate(cls._polynomial(shape))
            if coefficient != 0
        )
        return np.where(s < 1, inside, 0.0)

    @classmethod
    def spectrum(cls, shape: float, dimension: int, extent: float) -> Spectrum:
        return _hankel_spectrum(cls.profile, shape, dimension)

    def axes_in(self, space: Space) -> tuple[Axis, ...]:
        axes = super().axes_in(space)
        name = type(self).__name__
        dimension = sum(len(axis.coordinates) for axis in axes)
        if dimension > self.largest_dimension:
            raise InputError(f"{name} is not positive definite in {dimension} dimensions; use Wendland")
        if any(axis.kind == "category" for axis in axes):
            raise InputError(f"{name} is not positive definite on a category; limit it with on=[...]")
        return axes


@lru_cache(maxsize=32)
def _hankel_spectrum(profile: Callable[[Floats, int, float], Floats], shape: float, dimension: int) -> Spectrum:
    """The distribution of the frequency's length, from the Hankel transform of the profile."""
    nodes, weights = roots_legendre(_HANKEL_NODES)
    r = (nodes + 1) / 2
    half = dimension / 2
    edges = np.exp(np.arange(*_LOG_FREQUENCIES, LOG_FREQUENCY_STEP))
    integrals = jv(half, np.outer(edges, r)) @ (profile(r**2, 0, shape) * r ** (half - 1) * weights / 2)
    mass_below = integrals * edges**half / (2 ** (half - 1) * math.gamma(half))
    # The error of the quadrature must not make a mass negative.
    masses = np.diff(np.maximum.accumulate(np.clip(mass_below, 0, 1)), prepend=0, append=1)
    middles = edges * math.exp(-LOG_FREQUENCY_STEP / 2)
    beyond_last_edge = 2 * edges[-1]
    return Spectrum(magnitudes=np.append(middles, beyond_last_edge), masses=masses)


class Spherical(Compact):
    """variance · (1 - 3r/2 + r³/2), and zero from r = ‖h / scale‖ = 1 on. The field has no derivatives.

    It is valid in up to three dimensions, and not on a category.

    Parameters
    ----------
    variance : float or Estimate, optional
        The sill, in the response's unit squared. Estimated if it is left out.
    scale : float, duration, Estimate or a list of them, optional
        The range: the distance at which the covariance ends, in the factors' units.
        A list has one for each factor, in the order of `on` or else of the model's factors.
        Longitude and latitude share one, in km. If it is left out, the fit chooses the anisotropy.
    angle : float, Estimate or a list of them, optional
        Degrees by which the first scale's axis turns from the first factor towards the second.
        A list turns the planes of axes (1, 2), (1, 3), ..., (2, 3), ... in turn.
    on : list of str, optional
        The factors that the term acts on. By default, all.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"], covariance=ok.Spherical(variance=1, scale=10), drift=None, noise=0)
    >>> _ = model.observe([0.0], [1.0])
    >>> model.predict([5.0, 12.0]).mean.round(4).tolist()
    [0.3125, 0.0]
    """

    family = "spherical"
    largest_dimension = 3

    @classmethod
    def _polynomial(cls, shape: float) -> Floats:
        return np.array([1, -1.5, 0, 0.5])

    @classmethod
    def smoothness(cls, shape: float) -> float:
        return 0.5


class Cubic(Compact):
    """variance · (1 - 7r² + 35r³/4 - 7r⁵/2 + 3r⁷/4), and zero from r = ‖h / scale‖ = 1 on.

    The field has first derivatives. It is valid in up to three dimensions, and not on a category.

    Parameters
    ----------
    variance : float or Estimate, optional
        The sill, in the response's unit squared. Estimated if it is left out.
    scale : float, duration, Estimate or a list of them, optional
        The range: the distance at which the covariance ends, in the factors' units.
        A list has one for each factor, in the order of `on` or else of the model's factors.
        Longitude and latitude share one, in km. If it is left out, the fit chooses the anisotropy.
    angle : float, Estimate or a list of them, optional
        Degrees by which the first scale's axis turns from the first factor towards the second.
        A list turns the planes of axes (1, 2), (1, 3), ..., (2, 3), ... in turn.
    on : list of str, optional
        The factors that the term acts on. By default, all.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> ok.Cubic(scale=[900, 900, 20]) + ok.Nugget()
    Cubic(scale=[900, 900, 20]) + Nugget()
    """

    family = "cubic"
    largest_dimension = 3

    @classmethod
    def _polynomial(cls, shape: float) -> Floats:
        return np.array([1, 0, -7, 8.75, 0, -3.5, 0, 0.75])

    @classmethod
    def smoothness(cls, shape: float) -> float:
        return 1.5


class Wendland(Compact):
    """variance · (1 - r)^p (1 + p r), and zero from r = ‖h / scale‖ = 1 on (Wendland 1995).

    p is 4 in up to three dimensions and ⌊d/2⌋ + 3 in d, so it is valid in any number of them, but
    not on a category. The field has first derivatives.

    Parameters
    ----------
    variance : float or Estimate, optional
        The sill, in the response's unit squared. Estimated if it is left out.
    scale : float, duration, Estimate or a list of them, optional
        The range: the distance at which the covariance ends, in the factors' units.
        A list has one for each factor, in the order of `on` or else of the model's factors.
        Longitude and latitude share one, in km. If it is left out, the fit chooses the anisotropy.
    angle : float, Estimate or a list of them, optional
        Degrees by which the first scale's axis turns from the first factor towards the second.
        A list turns the planes of axes (1, 2), (1, 3), ..., (2, 3), ... in turn.
    on : list of str, optional
        The factors that the term acts on. By default, all.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"], covariance=ok.Wendland(variance=1, scale=10), drift=None, noise=0)
    >>> _ = model.observe([0.0], [1.0])
    >>> model.predict([5.0, 12.0]).mean.round(4).tolist()
    [0.1875, 0.0]
    """

    family = "wendland"

    def shape_in(self, dimension: int) -> float:
        return float(dimension)

    @classmethod
    def _polynomial(cls, shape: float) -> Floats:
        dimension = int(max(shape, 3))
        p = dimension // 2 + 3
        return np.asarray(polynomial.polymul(polynomial.polypow([1.0, -1.0], p), [1.0, p]), float)

    @classmethod
    def smoothness(cls, shape: float) -> float:
        return 1.5
