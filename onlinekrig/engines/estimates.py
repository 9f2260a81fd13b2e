"""Making and joining the arrays that engines answer with."""

from collections.abc import Iterable

import numpy as np

from onlinekrig.arrays import Bools, Ints
from onlinekrig.engines.prior import Estimates


def unfilled(count: int) -> Estimates:
    """Room for the answers at `count` targets."""
    return Estimates(np.empty(count), np.empty(count), np.empty(count, np.uint8))


def fill(out: Estimates, where: Ints | Bools | slice, found: Estimates) -> None:
    """Write the answers for some of the targets."""
    out.mean[where] = found.mean
    out.variance[where] = found.variance
    out.status[where] = found.status


def joined(chunks: Iterable[Estimates]) -> Estimates:
    """The answers for several runs of targets, one after the other."""
    means, variances, statuses = zip(*chunks, strict=True)
    return Estimates(np.concatenate(means), np.concatenate(variances), np.concatenate(statuses))
