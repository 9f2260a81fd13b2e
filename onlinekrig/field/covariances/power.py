"""Powers of the distance: generalized covariances (Matheron 1973), whose kriging gives splines."""

import math
from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.covariances.base import Term
from onlinekrig.field.covariances.parameters import Angles, Estimate, Parameter, Scales
from onlinekrig.field.covariances.traits import LOG_FREQUENCY_STEP, ShapeSearch, Spectrum, power_derivative
from onlinekrig.field.space import Axis, Space

MAX_EXPONENT = 16.0
MAX_SPECTRAL_EXPONENT = 7.0  # beyond it, the longest waves' round-off drowns the shortest

# The spectrum's range, in the logarithm of the frequency times the region's extent. A wave that is
# e^k times as long as the region has a variance of e^(k θ), which costs that much precision.
_HIGHEST_LOG_FREQUENCY = 16
_LOG_VARIANCE_OF_LONGEST_WAVE = 18  # about 8 digits
_LEAST_LOG_LENGTH = 3
_MOST_LOG_LENGTH = 8

# How far above an even number an estimated exponent may lie. At the even numbers r^θ is a polynomial.
_ABOVE_EVEN = (0.05, 1.98)
_EXPONENT_SPREAD = 3.0  # so wide that the prior is nearly flat between two even numbers


@dataclass(frozen=True, repr=False)
class Power(Term):
    """The intrinsic variance · ±r^θ, or ±r^θ log r for even θ, with r = ‖h / scale‖. It has no sill.

    It needs a drift of degree ⌊θ/2⌋, which `drift="auto"` supplies. It can be added to other terms,
    but not multiplied. The field has the derivatives of order below θ/2.

    Parameters
    ----------
    exponent : float or Estimate, optional
        θ, above 0 and at most 16, and below 2 on a category. 1 is the linear variogram, 2 the
        thin-plate spline and 3 the cubic spline. An estimate stays between the two even numbers
        around its start; if it is left out, between 0 and 2.
    variance : float or Estimate, optional
        The multiplier, in the response's unit squared. Estimated if it is left out.
    scale : float, duration, Estimate or a list of them, optional
        The unit of distance, in the factors' units. A factor on all scales only repeats `variance`.
        A list has one for each factor, in the order of `on` or else of the model's factors.
        Longitude and latitude share one, in km. If it is left out, the fit chooses the anisotropy.
    angle : float, Estimate or a list of them, optional
        Degrees by which the first scale's axis turns from the first factor towards the second.
        A list turns the planes of axes (1, 2), (1, 3), ..., (2, 3), ... in turn.
    on : list of str, optional
        The factors that the term acts on. By default, all.

    Examples
    --------
    In one factor, the linear variogram joins the readings by straight lines.

    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"], covariance=ok.Power(1, variance=1, scale=1), noise=0)
    >>> _ = model.observe([0.0, 2.0], [1.0, 5.0])
    >>> model.predict([0.5, 1.0]).mean.round(6).tolist()
    [2.0, 3.0]
    """

    family = "power"
    shape_name = "exponent"
    largest_shape = MAX_EXPONENT
    is_intrinsic = True

    exponent: Parameter = None
    variance: Parameter = None
    scale: Scales = None
    angle: Angles = None

    @classmethod
    def profile(cls, s: Floats, order: int, shape: float) -> Floats:
        half = shape / 2
        if not half.is_integer():
            return (-1.0) ** math.ceil(half) * power_derivative(s, half, order)
        # s^half · log(s) / 2. Each derivative is a lower power of s times (with_log · log(s) + without).
        with_log = 0.5
        without = 0.0
        for step in range(order):
            without = without * (half - step) + with_log
            with_log *= half - step
        return np.asarray((-1.0) ** (half + 1) * s ** (half - order) * (with_log * np.log(s) + without))

    @classmethod
    def smoothness(cls, shape: float) -> float:
        return shape / 2

    @classmethod
    def drift_degree(cls, shape: float) -> int:
        return int(shape // 2)

    @classmethod
    def has_spectrum(cls, shape: float) -> bool:
        return shape <= MAX_SPECTRAL_EXPONENT

    @classmethod
    def spectrum(cls, shape: float, dimension: int, extent: float) -> Spectrum:
        # ±s^(θ/2) is a constant times ∫ exp(-a s) a^(-θ/2 - 1) da, less a polynomial that the drift takes.
        half = shape / 2
        log_length = min(max(_LOG_VARIANCE_OF_LONGEST_WAVE / shape, _LEAST_LOG_LENGTH), _MOST_LOG_LENGTH)
        rates = np.exp(2 * np.arange(-log_length, _HIGHEST_LOG_FREQUENCY, LOG_FREQUENCY_STEP)) / extent**2
        constant = math.factorial(int(half)) / 2 if half.is_integer() else 1 / abs(math.gamma(-half))
        masses = constant * rates**-half * 2 * LOG_FREQUENCY_STEP
        # Each tail is a geometric series. It goes to the last mode on its side, with the effect
        # that it has on increments in the region.
        increment_order = cls.drift_degree(shape) + 1
        masses[0] /= -math.expm1(-2 * LOG_FREQUENCY_STEP * (increment_order - half))
        masses[-1] /= -math.expm1(-2 * LOG_FREQUENCY_STEP * half)
        return Spectrum(magnitudes=np.sqrt(2 * rates), masses=masses)

    def shape_search(self, derivative_order: float) -> ShapeSearch:
        # An estimate stays between two even numbers, as the form and the drift change at each.
        wanted = Estimate() if self.exponent is None else self.exponent
        if not isinstance(wanted, Estimate):
            return ShapeSearch(wanted)
        low, high = wanted.bounds or (0.0, math.inf)
        even = 2 * ((low if wanted.start is None else wanted.start) // 2)
        low = max(low, even + _ABOVE_EVEN[0])
        high = min(high, even + _ABOVE_EVEN[1])
        if low >= high:
            raise InputError(f"the bounds of Power's exponent, {wanted.bounds}, leave no room between even numbers")
        odd = even + 1
        start = min(max(wanted.start or odd, low), high)
        return ShapeSearch(Estimate(start, (low, high)), typical=odd, spread=_EXPONENT_SPREAD)

    def axes_in(self, space: Space) -> tuple[Axis, ...]:
        axes = super().axes_in(space)
        has_category = any(axis.kind == "category" for axis in axes)
        if has_category and isinstance(self.exponent, float) and self.exponent >= 2:
            raise InputError("Power with exponent ≥ 2 is not valid on a category; limit it with on=[...]")
        return axes
