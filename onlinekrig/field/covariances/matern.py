"""The Matérn family (Matérn 1960; Stein 1999, "Interpolation of Spatial Data"), and the exponential in it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, kv

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances.base import Radial, Term
from onlinekrig.field.covariances.matern_table import LARGEST_MIXED_NU, mixture_table
from onlinekrig.field.covariances.parameters import Angles, Estimate, Parameter, Scales, is_free
from onlinekrig.field.covariances.traits import (
    FROM_TABLE,
    LOG_FREQUENCY_STEP,
    MATERN_FORMS,
    ClosedForm,
    ShapeSearch,
    Spectrum,
)

MAX_NU = 1000.0

_TYPICAL_NU = 1.5
_NU_LOG_BOUNDS = (math.log(0.1), math.log(16))  # of nu / typical, so an estimate is from 0.15 to 24
_HIGHEST_NU_WITH_DERIVATIVES = 16.0  # the default upper bound once derivatives have raised the lower one
_NU_MARGIN = 0.05  # above the order of a derivative, whose variance is infinite at nu = order

_LOG_FREQUENCIES = (-4, 16)  # the range of the spectrum: from waves of 340 scales to under a millionth
_BESSEL_UNDERFLOW = 700  # K_ν(z) falls like exp(-z)
_BELOW_ROUND_OFF = 1e-19


class _MaternProfile(Term):
    """2^(1-ν) z^ν K_ν(z) / Γ(ν), with z² = 2 ν s. The shape is ν."""

    @classmethod
    def profile(cls, s: Floats, order: int, shape: float) -> Floats:
        # Each derivative lowers the Bessel function's order, as (z^ν K_ν)' = -z^ν K_(ν-1).
        nu = shape
        z = np.sqrt(2 * nu * s)
        lowered = nu - order
        if lowered > 0:
            ratio = (-nu / 2) ** order / math.prod(nu - step for step in range(1, order + 1))
            return ratio * _unit_bessel(lowered, z)
        constant = (-nu) ** order * math.exp((1 - nu) * math.log(2) - gammaln(nu))
        return np.asarray(constant * z**lowered * kv(lowered, z))

    @classmethod
    def smoothness(cls, shape: float) -> float:
        return shape

    @classmethod
    def spectrum(cls, shape: float, dimension: int, extent: float) -> Spectrum:
        # The magnitude is √(ν / T) for T ~ Gamma(ν). Its peak narrows as ν grows, and so must the step.
        nu = shape
        logs = np.arange(*_LOG_FREQUENCIES, LOG_FREQUENCY_STEP / max(1, math.sqrt(nu) / 8))
        density = np.exp(nu * (math.log(nu) - 2 * logs) - nu * np.exp(-2 * logs) - gammaln(nu)) * 2
        masses = density * (logs[1] - logs[0])
        if nu < 1:  # a rough field has variance at still higher frequencies, which acts as a nugget
            masses[-1] += max(1 - masses.sum(), 0)
        return Spectrum(magnitudes=np.exp(logs), masses=masses / masses.sum())

    @classmethod
    def closed_form(cls, shape: float) -> ClosedForm:
        return MATERN_FORMS.get(shape, FROM_TABLE)

    @classmethod
    def tabulated(cls, shape: float, by_shape: bool = False) -> Floats | None:
        return mixture_table(shape, by_shape) if shape <= LARGEST_MIXED_NU else None


class Exponential(Radial, _MaternProfile):
    """variance · exp(-r), with r = ‖h / scale‖. The field is continuous, but has no derivatives.

    It is `Matern` with `nu=0.5`.

    Parameters
    ----------
    variance : float or Estimate, optional
        The sill, in the response's unit squared. Estimated if it is left out.
    scale : float, duration, Estimate or a list of them, optional
        The distance at which r = 1, in the factors' units; the correlation is 5% at 3 scales.
        A list has one for each factor, in the order of `on` or else of the model's factors.
        Longitude and latitude share one, in km. If it is left out, the fit chooses the anisotropy.
    angle : float, Estimate or a list of them, optional
        Degrees by which the first scale's axis turns from the first factor towards the second.
        A list turns the planes of axes (1, 2), (1, 3), ..., (2, 3), ... in turn.
    on : list of str, optional
        The factors that the term acts on. By default, all.

    Examples
    --------
    A field that stretches towards the north-east:

    >>> import onlinekrig as ok
    >>> ok.Exponential(variance=2.0, scale=[300, 100], angle=45)
    Exponential(variance=2, scale=[300, 100], angle=45)
    """

    family = "exponential"

    def shape_in(self, dimension: int) -> float:
        return 0.5


@dataclass(frozen=True, repr=False)
class Matern(_MaternProfile):
    """variance · 2^(1-ν) z^ν K_ν(z) / Γ(ν), with z = √(2ν) · ‖h / scale‖: a field of any smoothness.

    Parameters
    ----------
    nu : float or Estimate, optional
        The smoothness ν, above 0 and at most 1000. The field has the derivatives of order below it.
        0.5 gives `Exponential`, and a large one nearly `Gaussian`. If it is left out, it is
        estimated between 0.15 and 24, and above the order of any observed derivative.
    variance : float or Estimate, optional
        The sill, in the response's unit squared. Estimated if it is left out.
    scale : float, duration, Estimate or a list of them, optional
        The unit of distance, in the factors' units. It is scikit-learn's `length_scale`.
        A list has one for each factor, in the order of `on` or else of the model's factors.
        Longitude and latitude share one, in km. If it is left out, the fit chooses the anisotropy.
    angle : float, Estimate or a list of them, optional
        Degrees by which the first scale's axis turns from the first factor towards the second.
        A list turns the planes of axes (1, 2), (1, 3), ..., (2, 3), ... in turn.
    on : list of str, optional
        The factors that the term acts on. By default, all.

    Examples
    --------
    The smoothness is fixed here, and the variance and the scale are estimated.

    >>> import numpy as np
    >>> import onlinekrig as ok
    >>> x = np.linspace(0, 6, 30)
    >>> model = ok.Model(["x"], covariance=ok.Matern(nu=2.5), noise=0)
    >>> _ = model.observe(x, np.sin(x))
    >>> model.predict([1.5]).mean.round(2).tolist()
    [1.0]
    """

    family = "matern"
    shape_name = "nu"
    largest_shape = MAX_NU

    nu: Parameter = None
    variance: Parameter = None
    scale: Scales = None
    angle: Angles = None

    def shape_search(self, derivative_order: float) -> ShapeSearch:
        nu = self.nu
        if derivative_order > 0 and is_free(nu):
            nu = _kept_above(nu if isinstance(nu, Estimate) else Estimate(), derivative_order)
        return ShapeSearch(nu, typical=_TYPICAL_NU, log_bounds=_NU_LOG_BOUNDS, spread=1.0)


def _kept_above(nu: Estimate, order: float) -> Estimate:
    """An estimate of nu that stays above the order of a derivative that the field must have."""
    low, high = nu.bounds or (0.0, max(_HIGHEST_NU_WITH_DERIVATIVES, nu.start or 0.0))
    if high <= order:
        return nu  # no value will do, and the kernel says so by the term's name
    low = max(low, min(order + _NU_MARGIN, (order + high) / 2))
    start = nu.start
    if start is None or start < low:
        start = order + _TYPICAL_NU
    return Estimate(min(max(start, low), high), (low, high))


def _unit_bessel(nu: float, z: Floats) -> Floats:
    """z^ν K_ν(z), scaled to one at zero."""
    if nu in (0.5, 1.5):
        return np.exp(-z) * (1 + (nu - 0.5) * z)
    if nu <= 2:
        # Near zero it falls short of one by about z^(2 min(ν, 1)).
        varying = (z > _BELOW_ROUND_OFF ** (0.5 / min(nu, 1))) & (z < _BESSEL_UNDERFLOW)
        values = np.where(z < 1, 1.0, 0.0)
        inside = z[varying]
        values[varying] = 2 ** (1 - nu) / math.gamma(nu) * inside**nu * kv(nu, inside)
        return values
    # The upward recurrence is stable, and unlike K_ν it does not overflow for large ν.
    steps = math.ceil(nu - 2)
    base = nu - steps
    before = _unit_bessel(base - 1, z)
    current = _unit_bessel(base, z)
    for step in range(steps):
        order = base + step
        before, current = current, current + z * z / (4 * order * (order - 1)) * before
    return current
