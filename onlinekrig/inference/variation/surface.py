"""What is known of one response, and many draws of it that can be evaluated at many points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import GIVEN, Rows
from onlinekrig.engines.spectral import Ensemble
from onlinekrig.errors import InputError
from onlinekrig.field.covariances.power import MAX_SPECTRAL_EXPONENT
from onlinekrig.field.sites import Sites
from onlinekrig.inference.simulation import extents_of

DRAWS = 200  # of the response, so that five lie beyond each end of a 95% interval
_MODES = 512  # waves that the draws of one surface share
_FEWEST_MODES = 96  # for each of many rivals, which all have waves of their own
_FEWEST_ERRORS = 48  # that are computed, so that their variance at a point is known to a fifth
_MOST_ROWS = 400  # that shape the errors; more would make them rougher, and the intervals a little narrower
_LEAST_NOISE = 1e-100  # a row's weight divides by it
_QUICK_ROWS = 700  # with more, solving each point against all rows takes longer than all else
_FEWEST_POINTS = 2048
_SEEDS = 2**62


def _no_rivals(seed: int) -> list["Surface"]:
    return []


@dataclass(frozen=True)
class Surface:
    """One response, which is Gaussian on some scale. Its functions take (m, d) points, and give NaN for no answer."""

    name: str
    mean: Callable[[Floats], Floats]  # on that scale
    moments: Callable[[Floats], tuple[Floats, Floats]]  # that mean and its variance
    finish: Callable[[Floats], Floats]  # from that scale to the response's own
    prior: Prior
    rows: Rows  # of all responses
    uses_all_rows: bool = True
    response: int = 0
    is_angle: bool = False
    # The same response under other plausible parameters, where those are in doubt. It takes a seed.
    rivals: Callable[[int], list["Surface"]] = _no_rivals

    def affordable(self, points: int) -> int:
        """So many points for `moments`, or fewer if each is solved against many rows."""
        rows = max(len(self.rows) if self.uses_all_rows else 0, _QUICK_ROWS)
        return min(max(int(points * (_QUICK_ROWS / rows) ** 2), _FEWEST_POINTS), points)


class Draws:
    """Posterior draws of a surface.

    Their mean and variance at each point are the surface's own. Their errors are correlated as those of kriging
    from a sample of the rows, so they cost the same for any engine and any number of readings.
    """

    def __init__(self, surface: Surface, count: int, random: np.random.Generator) -> None:
        self.surface = surface
        self.count = count
        rows = _sample_of_rows(surface, random)
        errors = max(count // 2, _FEWEST_ERRORS)  # each is used twice, with both signs
        modes = max(_MODES * count // DRAWS, _FEWEST_MODES)
        extents = extents_of(surface.prior, rows.sites.x)
        self._fields = Ensemble(surface.prior, surface.response, extents, (errors, modes), random)
        noise = random.normal(size=(errors, len(rows))) / np.sqrt(rows.weight)
        self._kriged = ExactEngine.build(surface.prior, rows).means_for(self._fields.at(rows.sites.x) + noise)

    def at(self, x: Floats, mean: Floats, variance: Floats) -> Floats:
        """(count, m) on the response's scale, at points (m, d) that have these `Surface.moments`."""
        kriged, _ = self._kriged(Sites.points(x, self.surface.response), None)
        errors = self._fields.at(x) - kriged
        own_variance = np.mean(errors**2, axis=0)
        errors = errors[: self.count // 2] * np.sqrt(variance / np.where(own_variance > 0, own_variance, np.inf))
        return self.surface.finish(np.concatenate([mean + errors, mean - errors]))


def posterior_draws(surface: Surface, random: np.random.Generator, with_rivals: bool = True) -> list[Draws]:
    """About `DRAWS` in all: some of each rival, or else all of the surface itself."""
    if not _has_spectrum(surface):
        raise InputError(
            f"this covariance has no spectrum to draw from; Power has one up to the exponent {MAX_SPECTRAL_EXPONENT:g}"
        )
    rivals = surface.rivals(int(random.integers(_SEEDS))) if with_rivals else []
    surfaces = list(filter(_has_spectrum, rivals)) or [surface]
    pairs = DRAWS // (2 * len(surfaces))
    return [Draws(each, 2 * pairs, random) for each in surfaces]


def _has_spectrum(surface: Surface) -> bool:
    return all(element.profile.has_spectrum for element in surface.prior.kernel.elements)


def _sample_of_rows(surface: Surface, random: np.random.Generator) -> Rows:
    """Some of the response's rows as point values at distinct places. Any rows stand in if it has none."""
    rows = surface.rows
    own = np.flatnonzero(rows.sites.response == surface.response)
    rows = rows[random.permutation(own if len(own) else len(rows))[:_MOST_ROWS]]
    noise = np.where(rows.sites.plain, surface.prior.noise.of(rows), 0.0)  # that of a slope is in other units
    x, first = np.unique(rows.sites.x, axis=0, return_index=True)
    weight = 1 / np.maximum(noise[first], _LEAST_NOISE)
    return Rows.of(Sites.points(x, surface.response), np.zeros(len(x)), weight, np.full(len(x), GIVEN))
