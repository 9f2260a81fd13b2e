"""What a run of the cheap version is worth to a search for the real optimum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.choosing import criteria
from onlinekrig.design.surrogates.cokriging import Cokriging
from onlinekrig.design.surrogates.surrogate import Surrogate

_TINY = 1e-300  # keeps a logarithm finite


@dataclass(frozen=True)
class CheapGain:
    """The term for the log of what is expected to be gained, if a cheap run may make its point beat the leader.

    A cheap run is never the best run. It pays only by changing where the real one is made, so what the model
    already expects of a point does not count. This is the knowledge gradient of a choice between two points.
    """

    model: Cokriging
    leader: Floats  # (1, d) the point with the best real mean
    mark: float  # that mean

    def __call__(self, points: Floats, slopes: bool) -> tuple[Floats, Floats]:
        moments = self.model.cheap_moments(points, self.leader, slopes)
        side = np.where(moments.mean < self.mark, -1.0, 1.0)
        gap = side * (moments.mean - self.mark)
        value, by_gap, by_variance = criteria.log_improvement(0.0, 0.0, 1.0, gap, moments.variance)
        if not slopes:
            return value, points[:0]
        return value, (side * by_gap)[:, None] * moments.mean_slope + by_variance[:, None] * moments.variance_slope


def log_share_saved(limited: Sequence[tuple[Surrogate, float | None, float | None]], point: Floats) -> float:
    """The log of the share of a real run that a cheap one at its (1, d) point saves, by showing a limit broken."""
    shares = [_TINY]
    for model, low, high in limited:
        if isinstance(model, Cokriging):
            (log_kept,) = criteria.scores(criteria.within(model, low, high), point)
            shares.append(float(-np.expm1(log_kept) * model.cheap_share(point)[0]))
    return float(np.log(max(shares)))
