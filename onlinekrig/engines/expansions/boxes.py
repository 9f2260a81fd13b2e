"""Dividing targets into groups that are close together, and differ in few factors."""

from collections.abc import Iterator

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import Sites

_PLANE = 2  # factors; a series in more has so many terms that a stack of planes is better
_NUDGE = 1e-3  # of the targets' extent: a step that is short beside a cycle, and yet long beside round-off


def varying_factors(kernel: Kernel, x: Floats) -> Ints:
    """Those in which the points differ, and on which the covariance depends. A covariate of the drift is none."""
    factors = sorted({factor for element in kernel.elements for factor in element.factors})
    return np.array([factor for factor in factors if (x[:, factor] != x[0, factor]).any()], int)


def slices(kernel: Kernel, sites: Sites, fewest: int) -> Iterator[Ints]:
    """The positions of targets that share their response and categories, in groups of `fewest` or more.

    A stack of large planes, such as a map at several times, is taken apart too.
    """
    categories = [kernel.space.index(name) for name in kernel.space.levels]
    waiting = _by_value(np.arange(len(sites)), sites.response, fewest)
    while waiting:
        members = waiting.pop()
        x = sites.x[members]
        varying = varying_factors(kernel, x)
        dividing = [factor for factor in varying if factor in categories]
        if not dividing and len(varying) > _PLANE:
            counts = [len(np.unique(x[:, factor])) for factor in varying]
            if min(counts) * fewest <= len(members):
                dividing = [varying[np.argmin(counts)]]
        if dividing:
            waiting += _by_value(members, x[:, dividing[0]], fewest)
        else:
            yield members


def stretches(kernel: Kernel, x: Floats, varying: Ints) -> Floats:
    """(varying,) how far one unit along each factor is, as the covariance sees it amid these points."""
    points = np.tile(x[0], (len(varying) + 1, 1))
    points[:, varying] = [x[:, factor].mean() for factor in varying]
    steps = np.array([_NUDGE * np.ptp(x[:, factor]) for factor in varying])
    points[np.arange(len(varying)), varying] += steps
    places = kernel.embed(points, np.zeros(len(points), int), kernel.space.coordinates(points)[-1])
    is_white = np.repeat([element.profile.is_white for element in kernel.elements], np.diff(kernel.spans)[:, 0])
    return np.asarray(np.linalg.norm((places[:-1] - places[-1])[:, ~is_white], axis=1) / steps)


def halved(places: Floats, members: Ints) -> list[Ints]:
    """Cut the box of some of the (sides, n) places across its longest side. A single place stays whole."""
    own = places.take(members, axis=1)
    along = own[np.ptp(own, axis=1).argmax()]
    is_low = along <= (along.min() + along.max()) / 2
    return [members[is_low], members[~is_low]] if 0 < np.count_nonzero(is_low) < len(members) else [members]


def spread(count: int, wanted: int) -> Ints:
    """Positions among `count`, in steps of the golden ratio, which fall in step with no lattice."""
    return np.asarray(np.arange(1, wanted + 1) * (np.sqrt(5) - 1) / 2 % 1 * count, int)


def _by_value(members: Ints, values: Floats | Ints, fewest: int) -> list[Ints]:
    """The members that share each value, if they are at least `fewest`."""
    order = np.argsort(values, kind="stable")
    groups = np.split(members[order], np.flatnonzero(np.diff(values[order])) + 1)
    return [group for group in groups if len(group) >= fewest]
