"""Random frequencies for a profile: with them, Σ weight · cos(ω·h) has the profile as its mean."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammaln

from onlinekrig.arrays import Floats
from onlinekrig.field.profiles import Profile

_COMPACT = ("spherical", "cubic", "wendland")
_STEP = 0.02  # in the logarithm of the frequency
_EVEN = 0.35  # the share of the modes that is spread evenly over that logarithm
_WIDE, _WIDENING = 0.3, 2.5  # for a nearly Gaussian profile, the share that is drawn this much wider


def frequencies(
    profile: Profile, count: int, columns: int, extent: float, random: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """(count, columns) frequencies, their magnitudes and their weights. `extent` is in scales.

    Magnitudes are stratified, and the rare high ones drawn more often with less weight, so that a
    single realization has the right variogram at short lags too, and the right error between
    close readings, which is made of frequencies that carry almost none of the variance.
    """
    compact = profile.family in _COMPACT
    dimension = max(columns, 3) if compact else columns
    magnitudes, masses, chance = _chances(profile, dimension, extent)
    drawn = np.minimum(
        np.searchsorted(np.cumsum(chance), (random.permutation(count) + random.random(count)) / count), len(chance) - 1
    )
    directions, weights = random.normal(size=(count, dimension)), masses[drawn] / chance[drawn]
    if compact:
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    elif profile.family != "power" and profile.smoothness >= 4:  # its high frequencies are the normal's tail
        directions[random.random(count) < _WIDE] *= _WIDENING
        ratio = np.vecdot(directions, directions) * (1 - _WIDENING**-2) / 2 - dimension * math.log(_WIDENING)
        weights = weights / (1 - _WIDE + _WIDE * np.exp(np.minimum(ratio, 100)))
    return directions[:, :columns] * magnitudes[drawn, None], magnitudes[drawn], weights


@lru_cache(maxsize=64)
def _chances(profile: Profile, dimension: int, extent: float) -> tuple[Floats, Floats, Floats]:
    """Magnitudes, their masses, and the chance of drawing each."""
    if profile.family == "gaussian":
        magnitudes, masses = np.ones(1), np.ones(1)
    elif profile.family in _COMPACT:
        magnitudes, masses = _compact(profile, dimension)
    else:
        magnitudes, masses = _power(profile, extent) if profile.family == "power" else _matern(profile.shape)
    # What a mode does at the longest lags of interest, tempered.
    effect = masses * np.minimum(magnitudes * extent, 1) ** (2 * profile.drift_degree + 2)
    tempered, felt = effect**0.6, effect > 1e-24 * effect.max()
    return magnitudes, masses, (1 - _EVEN) * tempered / tempered.sum() + _EVEN * felt / felt.sum()


def _matern(nu: float) -> tuple[Floats, Floats]:
    """A mixture of Gaussians, with ω = N(0, I) · √(ν / T) for T ~ Gamma(ν)."""
    logs = np.arange(-4, 16, _STEP / max(1, math.sqrt(nu) / 8))
    masses = np.exp(nu * (math.log(nu) - 2 * logs) - nu * np.exp(-2 * logs) - gammaln(nu)) * 2 * (logs[1] - logs[0])
    masses[-1] += max(1 - masses.sum(), 0) * (nu < 1)  # what is finer still acts as a nugget
    return np.exp(logs), masses / masses.sum()


def _power(profile: Profile, extent: float) -> tuple[Floats, Floats]:
    """±s^(θ/2) is ∫ exp(-a s) a^(-θ/2 - 1) da times a constant, less a polynomial that the drift takes."""
    half, order = profile.shape / 2, profile.drift_degree + 1
    longest = min(max(18 / profile.shape, 3), 8)  # waves longer still would be so high as to cost digits
    rates = np.exp(2 * np.arange(-longest, 16, _STEP)) / extent**2
    constant = math.factorial(int(half)) / 2 if half.is_integer() else 1 / abs(math.gamma(-half))
    masses = constant * rates**-half * 2 * _STEP
    # Each tail goes to the last mode on its side, with the effect that it has in the region.
    masses[0] /= -math.expm1(-2 * _STEP * (order - half))
    masses[-1] /= -math.expm1(-2 * _STEP * half)
    return np.sqrt(2 * rates), masses


@lru_cache(maxsize=32)
def _compact(profile: Profile, dimension: int) -> tuple[Floats, Floats]:
    """The distribution of |ω|, from the Hankel transform of the profile."""
    from scipy.special import jv, roots_legendre

    nodes, weights = roots_legendre(600)
    r, half = (nodes + 1) / 2, dimension / 2
    edges = np.exp(np.arange(-3, 6.6, _STEP))
    below = (
        jv(half, np.outer(edges, r))
        @ (profile(r**2) * r ** (half - 1) * weights / 2)
        * edges**half
        / (2 ** (half - 1) * math.gamma(half))
    )
    masses = np.diff(np.maximum.accumulate(np.clip(below, 0, 1)), prepend=0, append=1)
    return np.append(edges * math.exp(-_STEP / 2), 2 * edges[-1]), masses
