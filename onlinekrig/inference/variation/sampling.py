"""Independent replicates of a quasi-random sample, and intervals that allow for their differences."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError

REPLICATES = 8  # a quasi-random sample tells nothing of its own error, but several do
POINTS = 1 << 15  # in the sample of one answer
FEW_POINTS = 1 << 13  # where the answer is one line of a longer report


@dataclass(frozen=True)
class Effort:
    """How an answer is computed."""

    level: float = 0.95  # of its intervals
    seed: int = 0
    points: int = POINTS

    def __post_init__(self) -> None:
        if not isinstance(self.level, float | np.floating) or not 0 < self.level < 1:
            raise InputError(f"level is the probability of an interval, between 0 and 1, not {self.level!r:.80}")
        if isinstance(self.seed, bool) or not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"seed must be a whole number from zero up, not {self.seed!r:.80}")


def spread_points(dimensions: int, count: int, random: np.random.Generator) -> Floats:
    """Scrambled Sobol points in the unit cube: as many as the greatest power of two up to `count`."""
    from scipy.stats import qmc  # it is slow to import

    return np.asarray(qmc.Sobol(dimensions, rng=random).random_base2(count.bit_length() - 1))


def ratio_with_interval(above: Floats, below: Floats, level: float, random: np.random.Generator) -> Floats:
    """(3, ...) the median, the lower and the upper limit of a share: the sum of `above` over that of `below`.

    Both are (replicates, ..., draws). The draws bring the model's uncertainty. Each also gets a sampling error,
    from Student's distribution with the spread that its replicates show.
    """
    replicates, draws = len(above), above.shape[-1]
    with np.errstate(divide="ignore", invalid="ignore"):  # a draw that does not vary has no share
        ratio = above.sum(axis=0) / below.sum(axis=0)
        error = np.std(above - ratio * below, axis=0, ddof=1) / below.mean(axis=0) / np.sqrt(replicates)
    student = stdtrit(replicates - 1, (random.permutation(draws) + 0.5) / draws)
    found = np.full((3, *ratio.shape[:-1]), np.nan)
    for at in np.ndindex(ratio.shape[:-1]):
        usable = np.isfinite(ratio[at]) & np.isfinite(error[at])
        if usable.any():
            median = np.median(ratio[at][usable])
            lower, upper = np.quantile((ratio[at] + student * error[at])[usable], [(1 - level) / 2, (1 + level) / 2])
            found[:, *at] = median, min(lower, median), max(upper, median)
    return np.clip(found, 0, 1)
