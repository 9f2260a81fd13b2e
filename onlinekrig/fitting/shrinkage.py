"""Drawing a doubtful anisotropy towards none, in place of choosing between the two.

The pull is a Gaussian prior on the differences between the log scales of the turned factors. Its strength comes from
the data, so that it keeps the share of the anisotropy that the estimator of James and Stein would.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.fitting.forms import spatial_factors
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.unknowns import Key

_CHANCE_GAIN = 0.6  # in log likelihood for each added unknown; a little above what it gains by chance on average
_LEAST_SHARE = 0.4  # an anisotropy of which less would be kept is not worth its unknowns


class Pull(NamedTuple):
    """A prior that costs half of (θ - centre) · precision · (θ - centre)."""

    precision: Floats
    centre: Floats

    @classmethod
    def on(cls, template: Template, strength: float) -> "Pull":
        """The pull on a template's first term."""
        count = len(template.unknowns)
        pull = cls(np.zeros((count, count)), np.zeros(count))
        if strength:
            keys = _turned_scales(template.problem)
            own = [at for at, unknown in enumerate(template.unknowns) if unknown.key in keys]
            pull.precision[np.ix_(own, own)] = strength * (np.eye(len(own)) - 1 / max(len(own), 1))
            pull.centre[own] = [template.unknowns[at].theta(1.0) for at in own]  # any one length will do
        return pull

    def slope(self, theta: Floats) -> Floats:
        return np.asarray(self.precision @ (theta - self.centre))

    def cost(self, theta: Floats) -> float:
        return float(self.slope(theta) @ (theta - self.centre)) / 2


def strength_of_pull(problem: Problem, turned: Mapping[Key, float], gain: float, added: int) -> float | None:
    """For a turned fit that gains so much over the isotropic one by `added` unknowns. None if it shows too little."""
    if gain * (1 - _LEAST_SHARE) <= _CHANCE_GAIN * added:
        return None
    share = 1 - _CHANCE_GAIN * added / gain
    log_scales = np.log([turned[key] for key in _turned_scales(problem)])
    squares = float(np.sum((log_scales - log_scales.mean()) ** 2))
    if not squares:
        return None
    curvature = 2 * gain / squares  # of the likelihood, taken as quadratic between the two fits
    return curvature * (1 - share) / share


def _turned_scales(problem: Problem) -> list[Key]:
    return [Key("scale", 0, (axis,)) for axis in range(len(spatial_factors(problem)))]
