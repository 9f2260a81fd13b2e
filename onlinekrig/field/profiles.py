"""Radial profiles: a correlation as a function of the squared scaled distance s = r²."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import polynomial
from scipy.linalg import blas
from scipy.special import gammaln, kv

from onlinekrig.arrays import Floats
from onlinekrig.field.profile_table import (
    HIGHEST_OCTAVE,
    LOWEST_OCTAVE,
    PIECES,
    TABLE_ROWS as TABLE_ROWS,
    interpolating_table,
    table_nodes as _table_nodes,
)

_RATES = 8  # to an octave, in the mixture that gives Matérn
MAX_SPECTRAL_EXPONENT = 7.0  # beyond it, the longest waves' round-off drowns the shortest


@dataclass(frozen=True)
class Profile:
    """`shape` is ν for matern, the exponent for power and the dimension for wendland."""

    family: str
    shape: float = 0.0

    @property
    def smoothness(self) -> float:
        """The field has the derivatives of any order below this."""
        fixed = {"gaussian": math.inf, "cubic": 1.5, "wendland": 1.5, "spherical": 0.5, "nugget": 0.0}
        return fixed.get(self.family, self.shape / 2 if self.family == "power" else self.shape)

    @property
    def drift_degree(self) -> int:
        """The polynomial degree that the drift must hold; -1 for a stationary profile."""
        return int(self.shape // 2) if self.family == "power" else -1

    @property
    def has_spectrum(self) -> bool:
        """Whether spectral simulation can draw waves for it."""
        return self.family != "power" or self.shape <= MAX_SPECTRAL_EXPONENT

    @property
    def closed_form(self) -> tuple[float, float, float]:
        """(c, a, b) for (1 + a z + b z²) exp(-z) with z² = c s. c is -1 for exp(-s / 2), and zero if
        only the table gives the profile.
        """
        halves = {0.5: (1.0, 0.0, 0.0), 1.5: (3.0, 1.0, 0.0), 2.5: (5.0, 1.0, 1 / 3)}
        if self.family == "matern" and self.shape in halves:
            return halves[self.shape]
        return -float(self.family == "gaussian"), 0.0, 0.0

    def __call__(self, s: Floats, order: int = 0) -> Floats:
        """The derivative of this order with respect to s; zero at s = 0 where it has none."""
        with np.errstate(all="ignore"):
            values = self._evaluate(s, order)
        return np.where(np.isfinite(values), values, 0.0)

    def _evaluate(self, s: Floats, order: int) -> Floats:
        if self.family == "gaussian":
            return (-0.5) ** order * np.exp(-s / 2)
        if self.family == "matern":
            return _matern(self.shape, s, order)
        if self.family == "nugget":
            return np.asarray((s == 0) * float(order == 0))
        if self.family == "power":
            return _power(self.shape, s, order)
        terms = enumerate(_compact_polynomial(self.family, self.shape))
        inside = sum(c * _power_derivative(s, k / 2, order) for k, c in terms if c)
        return np.where(s < 1, inside, 0.0)


def _power_derivative(s: Floats, power: float, order: int) -> Floats:
    factor = math.prod(power - step for step in range(order))
    return factor * s ** (power - order) if factor else np.zeros_like(s)


def _power(exponent: float, s: Floats, order: int) -> Floats:
    half = exponent / 2
    if not half.is_integer():
        return (-1.0) ** math.ceil(half) * _power_derivative(s, half, order)
    with_log, without = 0.5, 0.0
    for step in range(order):
        with_log, without = with_log * (half - step), without * (half - step) + with_log
    return np.asarray((-1.0) ** (half + 1) * s ** (half - order) * (with_log * np.log(s) + without))


def _compact_polynomial(family: str, dimension: float) -> Floats:
    if family == "spherical":
        return np.array([1, -1.5, 0, 0.5])
    if family == "cubic":
        return np.array([1, 0, -7, 8.75, 0, -3.5, 0, 0.75])
    power = int(max(dimension, 3)) // 2 + 3
    return np.asarray(polynomial.polymul(polynomial.polypow([1.0, -1.0], power), [1.0, power]), float)


def _matern(nu: float, s: Floats, order: int) -> Floats:
    z, lowered = np.sqrt(2 * nu * s), nu - order
    if lowered > 0:
        ratio = (-nu / 2) ** order / math.prod(nu - step for step in range(1, order + 1))
        return ratio * _unit_bessel(lowered, z)
    constant = (-nu) ** order * math.exp((1 - nu) * math.log(2) - gammaln(nu))
    return np.asarray(constant * z**lowered * kv(lowered, z))


def _unit_bessel(nu: float, z: Floats) -> Floats:
    """z^ν K_ν(z), scaled to one at zero."""
    if nu in (0.5, 1.5):
        return np.exp(-z) * (1 + (nu - 0.5) * z)
    if nu <= 2:
        values = np.where(z < 1, 1.0, 0.0)
        varying = (z > 1e-19 ** (0.5 / min(nu, 1))) & (z < 700)
        inside = z[varying]
        values[varying] = 2 ** (1 - nu) / math.gamma(nu) * inside**nu * kv(nu, inside)
        return values
    # The upward recurrence is stable, and unlike K_ν it does not overflow for large ν.
    steps = math.ceil(nu - 2)
    base = nu - steps
    before, current = _unit_bessel(base - 1, z), _unit_bessel(base, z)
    for step in range(steps):
        at = base + step
        before, current = current, current + z * z / (4 * at * (at - 1)) * before
    return current


@lru_cache(maxsize=1)
def _gaussians() -> Floats:
    """(rates, nodes of one octave) exp(-rate · s), for the rates between which it falls from 1 to 0."""
    return np.exp(
        -np.outer(
            2.0 ** (np.arange(-60 * _RATES, 8 * _RATES) / _RATES), _table_nodes()[:PIECES].ravel() * 2.0**-LOWEST_OCTAVE
        )
    )


def _matern_at_nodes(nu: float) -> Floats:
    """Matérn is the mean of exp(-ν s / 2T) for T ~ Gamma(ν). The trapezoid rule in log T is exact to
    round-off, and on the table's nodes it is one matrix product, far faster than Bessel functions.
    """
    gaussians = _gaussians()
    log_rate = np.arange((-59 - HIGHEST_OCTAVE) * _RATES, (8 - LOWEST_OCTAVE) * _RATES) * (math.log(2) / _RATES)
    gap = -math.log(2) - log_rate  # log(T / ν)
    weights = np.exp(np.maximum(nu * (gap - np.expm1(gap)), -300))
    weights /= weights.sum() + weights[-1] / math.expm1(nu * math.log(2) / _RATES)  # the tail is geometric
    windows = np.lib.stride_tricks.sliding_window_view(weights, len(gaussians))[::_RATES]
    slower = np.concatenate([[0], np.cumsum(weights, dtype=np.longdouble)])[::_RATES][: len(windows)].astype(float)
    product = blas.dgemm(1.0, gaussians.T, np.array(windows).T).T
    return np.asarray((product + slower[:, None])[::-1].reshape(-1, 8))


@lru_cache(maxsize=32)
def table(profile: Profile) -> Floats:
    """(TABLE_ROWS, 8) coefficients in t ∈ [-1, 1). The first row is s = 0, the last s = ∞."""
    mixed = profile.family == "matern" and profile.shape <= 64
    values = _matern_at_nodes(profile.shape) if mixed else profile(_table_nodes())
    return interpolating_table(values, 0.0 if profile.family == "power" else 1.0)


def shape_table(profile: Profile) -> Floats:
    """The table of the profile's derivative with respect to its shape."""
    step = 1e-5 * profile.shape
    above, below = (Profile(profile.family, profile.shape + sign * step) for sign in (1, -1))
    return (table(above) - table(below)) / (2 * step)
