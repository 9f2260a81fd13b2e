"""Random frequencies for a profile: with them, the mean of weight · cos(ω·h) is the profile.

This is the spectral method of simulation (Shinozuka and Jan 1972), with importance sampling.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.field.covariances.traits import Spectrum
from onlinekrig.field.profiles import Profile

# The compact families are made for three dimensions. In fewer, the field is a slice of that one.
_LEAST_COMPACT_DIMENSION = 3

_TEMPERING = 0.6  # the chance of a magnitude follows its effect to this power, which favours the rare
_EVEN_SHARE = 0.35  # the share of the modes that is spread evenly over the logarithm of the frequency
_NEGLIGIBLE_EFFECT = 1e-24  # relative to the largest; such a magnitude gets none of that share

_NEARLY_GAUSSIAN = 4  # from this smoothness on, high frequencies come from the tail of the direction
_WIDE_SHARE = 0.3  # so this share of the directions is drawn wider,
_WIDENING = 2.5  # by this factor
_LARGEST_LOG_RATIO = 100  # keeps the ratio of the two densities from overflowing


class Frequencies(NamedTuple):
    omegas: Floats  # (count, columns) in radians per scale
    magnitudes: Floats  # (count,) what each one's direction was multiplied by
    weights: Floats  # (count,)


def frequencies(profile: Profile, count: int, columns: int, extent: float, random: np.random.Generator) -> Frequencies:
    """Draw frequencies in so many columns, for a region that is `extent` scales wide.

    Magnitudes are stratified, and the rare high ones drawn more often with less weight, so that a
    single realization has the right variogram at short lags too, and the right error between
    close readings, which is made of frequencies that carry almost none of the variance.
    """
    dimension = max(columns, _LEAST_COMPACT_DIMENSION) if profile.is_compact else columns
    spectrum, chances = _spectrum_and_chances(profile, dimension, extent)
    drawn = _stratified(chances, count, random)
    magnitudes = spectrum.magnitudes[drawn]
    weights = spectrum.masses[drawn] / chances[drawn]
    directions = random.normal(size=(count, dimension))
    if profile.is_compact:
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    elif not profile.is_intrinsic and profile.smoothness >= _NEARLY_GAUSSIAN:
        directions[random.random(count) < _WIDE_SHARE] *= _WIDENING
        weights = weights / _widened_density(directions)
    return Frequencies(directions[:, :columns] * magnitudes[:, None], magnitudes, weights)


def _stratified(chances: Floats, count: int, random: np.random.Generator) -> Ints:
    """Indices with these chances, one from each of `count` equal strata, in a random order."""
    quantiles = (random.permutation(count) + random.random(count)) / count
    return np.minimum(np.searchsorted(np.cumsum(chances), quantiles), len(chances) - 1)


def _widened_density(directions: Floats) -> Floats:
    """The density of the partly widened directions, relative to that of standard normal ones."""
    dimension = directions.shape[1]
    log_ratio = np.vecdot(directions, directions) * (1 - _WIDENING**-2) / 2 - dimension * math.log(_WIDENING)
    return np.asarray(1 - _WIDE_SHARE + _WIDE_SHARE * np.exp(np.minimum(log_ratio, _LARGEST_LOG_RATIO)))


@lru_cache(maxsize=64)
def _spectrum_and_chances(profile: Profile, dimension: int, extent: float) -> tuple[Spectrum, Floats]:
    """The profile's spectrum, and the chance of drawing each of its magnitudes."""
    spectrum = profile.spectrum(dimension, extent)
    # The drift takes most of a wave that is longer than the region.
    effect = spectrum.masses * np.minimum(spectrum.magnitudes * extent, 1) ** (2 * profile.drift_degree + 2)
    tempered = effect**_TEMPERING
    is_felt = effect > _NEGLIGIBLE_EFFECT * effect.max()
    even_chances = np.where(is_felt, _EVEN_SHARE / np.count_nonzero(is_felt), 0.0)
    return spectrum, (1 - _EVEN_SHARE) * tempered / tempered.sum() + even_chances
