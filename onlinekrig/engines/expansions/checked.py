"""Predicting by expansions where they save time, and keeping only the answers that probes bear out."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines import blas, estimates
from onlinekrig.engines.expansions import boxes
from onlinekrig.engines.expansions.expansion import Cuts, Expansion, Series
from onlinekrig.engines.expansions.near_rows import near_rows
from onlinekrig.engines.expansions.series import NODES_ALONG, Box
from onlinekrig.engines.factored import FactoredRows
from onlinekrig.engines.prior import Estimates
from onlinekrig.field.sites import Sites

TOLERANCE = 1e-6  # of the mean and of the deviation, as a share of the deviation
_SAFETY = 6  # a target is taken to be off by so many times the worst probe of its box
_ROUND_OFF = 1e-15  # of a covariance, and so of a variance, relative to the largest

# `Cuts`, relative to a small variance or deviation. They leave most errors below a thirtieth of the tolerance.
_VARIANCE_CUT = 3e-8
_MEAN_CUT = 2e-8
_REMAINDER_CUT = 1e3  # the square of this, times round-off, is still far below the tolerance

_FEWEST_ROWS = 200  # with fewer, the plain solve is as quick
_FEWEST_TARGETS = 1024  # fewer do not repay an expansion
_SCOUTS = 24  # targets that are solved first, to learn how small the variance gets
_SPREAD_PROBES = 1  # in each box, beside those at its corners and at its least variance

# An outer box solves its features against all rows. It is cut into inner ones, which only recombine those.
_OUTER_TARGETS = 1 << 17  # at most, which bounds the memory and gives threads their shares
_OUTER_NEAR_ROWS = 1500  # at most, which bounds the memory
_TARGETS_A_NEAR_ROW = 6  # at least, or else the targets are too sparse to gain
_INNER_TARGETS = 1 << 14  # at most, which bounds the memory
_INNER_SHARE = 0.6  # about what is left of the features when each side is halved
_BOX_OPERATIONS = 4e7  # floating-point operations that take as long as the Python around one box


class _Group(NamedTuple):
    """The targets of an outer box."""

    members: Ints  # their positions among all
    stretch: Floats  # (factors,) the length of a unit along each


def may_gain(held: FactoredRows, sites: Sites) -> bool:
    """Whether `predict` is worth trying."""
    return len(held) >= _FEWEST_ROWS and len(sites) >= _FEWEST_TARGETS and sites.all_plain


def predict(held: FactoredRows, sites: Sites, threads: int) -> tuple[Estimates, Bools]:
    """Answers within `TOLERANCE`, and which targets have one. The others are left for the plain solve."""
    out = estimates.unfilled(len(sites))
    answered = np.zeros(len(sites), bool)

    def answer(group: _Group) -> None:
        found, answered[group.members] = _answers(held, _taken(sites, group.members), group.stretch)
        estimates.fill(out, group.members, found)

    # The products are too small for BLAS's threads, and their rounding must not depend on how many there are.
    with blas.single_thread():
        groups = list(_groups(held, sites))
        if threads > 1 and len(groups) > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(answer, groups))
        else:
            for group in groups:
                answer(group)
    return out, answered


def _groups(held: FactoredRows, sites: Sites) -> Iterator[_Group]:
    """Outer boxes for the targets that lie close enough together."""
    kernel = held.prior.kernel
    for members in boxes.slices(kernel, sites, _FEWEST_TARGETS):
        own = _taken(sites, members)
        varying = boxes.varying_factors(kernel, own.x)
        if len(varying) not in NODES_ALONG:
            continue
        stretch = np.zeros(own.x.shape[1])
        stretch[varying] = boxes.stretches(kernel, own.x, varying)
        places = _places(own, varying, stretch)
        waiting = [np.arange(len(own))]
        while waiting:
            part = waiting.pop()
            if len(part) < _FEWEST_TARGETS:
                continue
            if _suits_outer_box(held, _taken(own, part), varying):
                yield _Group(members[part], stretch)
            elif len(halves := boxes.halved(places, part)) > 1:
                waiting += halves


def _suits_outer_box(held: FactoredRows, sites: Sites, varying: Ints) -> bool:
    if len(sites) > _OUTER_TARGETS:
        return False
    nodes = Sites.points(Box(sites.x, varying).nodes, sites.response[0])
    near = np.count_nonzero(near_rows(held.prior, held.frame.origin, held.rows.sites, nodes))
    return bool(near <= min(_OUTER_NEAR_ROWS, len(sites) // _TARGETS_A_NEAR_ROW))


def _answers(held: FactoredRows, sites: Sites, stretch: Floats) -> tuple[Estimates, Bools]:
    """`predict` for the targets of one outer box."""
    out, is_close = estimates.unfilled(len(sites)), np.zeros(len(sites), bool)
    outer = _outer_expansion(held, sites)
    if outer is None:
        return out, is_close
    places = _places(sites, outer.series.box.varying, stretch)
    parts, probes = [], []
    for members, own, expansion in _inner_expansions(outer, sites, np.arange(len(sites)), places):
        found = expansion.predict(own)
        inside = np.append(_spread(len(own), _SPREAD_PROBES), found.variance.argmin())
        probes.append(members[np.append(expansion.series.box.corners_among(own.x), inside)])
        estimates.fill(out, members, found)
        parts.append((members, expansion.mean_error))

    probed = np.concatenate(probes)
    plain = held.means_and_variances(sites[probed])
    mean_errors = _largest_errors(out.mean[probed] - plain.mean, len(parts))
    variance_errors = _largest_errors(out.variance[probed] - plain.variance, len(parts))
    variance_errors = np.maximum(variance_errors, _SAFETY * _ROUND_OFF * outer.gram[0, 0])
    mean_errors = np.maximum(mean_errors, [error for _, error in parts])
    # The errors are of one size all over a box, so they are too large where the variance is small, as on a reading.
    least_variances = np.maximum((mean_errors / TOLERANCE) ** 2, variance_errors / (2 * TOLERANCE))
    for (members, _), least in zip(parts, least_variances, strict=True):
        is_close[members] = out.variance[members] > least
    return out, is_close


def _largest_errors(at_probes: Floats, count: int) -> Floats:
    """(count,) how far any target of each box may be off. A box whose few probes were lucky takes the median."""
    worst = np.abs(at_probes).reshape(count, -1).max(axis=1)
    return np.asarray(_SAFETY * np.maximum(worst, np.median(worst)))


def _outer_expansion(held: FactoredRows, sites: Sites) -> Expansion | None:
    """None if it would save no time, or if round-off alone would fail the check."""
    varying = boxes.varying_factors(held.prior.kernel, sites.x)
    if len(varying) not in NODES_ALONG:
        return None
    box = Box(sites.x, varying)
    if not box.is_resolved or 2 * len(box.nodes) > len(sites):
        return None
    scouts = sites[_spread(len(sites), _SCOUTS)]
    projection = held.project(scouts)
    explained = np.vecdot(projection.white, projection.white)
    variances = held.variance_left(scouts, explained, projection.drift, projection.anchored)
    round_off = _ROUND_OFF * explained.max()
    checkable = variances[variances > _SAFETY * round_off / (2 * TOLERANCE)]
    if 2 * len(checkable) < _SCOUTS:
        return None
    # A covariance moves the variance by its kriging weight, and the mean by its dual weight.
    variance, dual = checkable.min(), np.sqrt(np.mean(held.dual**2))
    cuts = Cuts(
        variance=max(_VARIANCE_CUT * variance, round_off),
        mean=max(_MEAN_CUT * np.sqrt(variance) / dual if dual else np.inf, len(box.nodes) ** 0.5 * round_off),
        remainder=_REMAINDER_CUT * variance,
    )
    series = Series.of(held, held.rows.sites, box, int(sites.response[0]), cuts)
    if 2 * series.size > len(sites):
        return None
    return Expansion.of(held, series)


def _inner_expansions(
    outer: Expansion, sites: Sites, members: Ints, places: Floats
) -> Iterator[tuple[Ints, Sites, Expansion]]:
    """Divide some targets for as long as that saves time. Yields each part's positions, targets and expansion."""
    varying = outer.series.box.varying
    parts = [members]
    for _ in varying:
        if _is_worth_dividing(outer, len(members), 2 * len(parts)):
            parts = [half for part in parts for half in boxes.halved(places, part)]
    for part in parts:
        own = _taken(sites, part)
        box = Box(own.x, varying)
        if len(parts) > 1 and len(part) > len(outer.series.terms) and box.is_resolved:
            yield from _inner_expansions(outer.within(box), sites, part, places)
        else:
            yield part, own, outer


def _is_worth_dividing(outer: Expansion, targets: int, parts: int) -> bool:
    """Whether the last halving that makes so many parts saves more operations than it costs."""
    sides = len(outer.series.box.varying)
    squared = len(outer.gram) ** 2
    shrinking = _INNER_SHARE ** (2 / sides)
    saved = 2 * targets * squared * (1 - shrinking)
    probes = (2**sides + 1 + _SPREAD_PROBES) * len(outer.held) ** 2
    cost = 2 * _INNER_SHARE * len(outer.series.terms) * squared + probes + _BOX_OPERATIONS
    return targets > _INNER_TARGETS or saved > parts / 2 * cost


def _places(sites: Sites, varying: Ints, stretch: Floats) -> Floats:
    """(varying, n) coordinates in which a box should be about as long as it is wide."""
    return np.ascontiguousarray(sites.x.T[varying] * stretch[varying, None])


def _taken(sites: Sites, members: Ints) -> Sites:
    """`sites[members]` for point values, several times as fast."""
    return Sites.points(sites.x.take(members, axis=0), sites.response.take(members))


def _spread(count: int, wanted: int) -> Ints:
    """Positions among `count`, in steps of the golden ratio, which fall in step with no lattice."""
    return (np.arange(1, wanted + 1) * (np.sqrt(5) - 1) / 2 % 1 * count).astype(int)
