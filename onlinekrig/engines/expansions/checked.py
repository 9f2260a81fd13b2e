"""Predicting by expansions where they save time, and keeping only the answers that probes bear out."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines import blas, estimates
from onlinekrig.engines.expansions import boxes
from onlinekrig.engines.expansions.expansion import Cuts, Expansion, Series, relative_scales
from onlinekrig.engines.expansions.near_rows import near_rows
from onlinekrig.engines.expansions.series import NODES_ALONG, Box
from onlinekrig.engines.factored import FactoredRows
from onlinekrig.engines.prior import Estimates
from onlinekrig.field.sites import Sites

TOLERANCE = 1e-6  # of the mean and of the deviation, as a share of the deviation
_SAFETY = 6  # a target is taken to be off by so many times the worst probe of its box
_ROUND_OFF = 1e-15  # of a covariance, and so of a variance, relative to the largest

# `Cuts`, relative to a small variance or deviation. They leave most errors below a thirtieth of the tolerance.
_VARIANCE_CUT = 2.5e-9  # for far rows whose kriging weights have a length of one
_MEAN_CUT = 2e-8
_STRICTER = 0.03  # the share of those two that is left in a second try, for the targets that failed the check
_REMAINDER_CUT = 1e3  # the square of this, times round-off, is still far below the tolerance

_WEIGHED_SCOUTS = 3  # those whose kriging weights are found
_HEAVY_ROWS = 16  # a box has about so many near rows or more, which carry the largest weights
_LEAST_FAR_WEIGHT = 0.01  # other targets may be screened less well than the scouts

_FEWEST_ROWS = 150  # with fewer, the plain solve is as quick
_FEWEST_TARGETS = 1024  # fewer do not repay an expansion
_FEWEST_OPERATIONS = 3e8  # of the plain solve, n² a target, which take as long as the least expansion
_FARTHEST = 1e50  # beyond this coordinate, the size of a box could overflow
_SCOUTS = 24  # targets that are solved first, to learn how small the variance gets
_SPREAD_PROBES = 1  # in each box, beside those at its corners and at its least variance

# An outer box solves its features against all rows. It is cut into inner ones, which only recombine those.
_OUTER_TARGETS = 1 << 17  # at most, which bounds the memory and gives threads their shares
_OUTER_NEAR_ROWS = 1500  # at most, which bounds the memory
_OUTER_FEATURES = 3000  # at most; these include the rows that only their series show to be near
_TARGETS_A_FEATURE = 3  # at least, or else the plain solve is as quick
_TARGETS_A_NEAR_ROW = 6  # at least, or else the targets are too sparse to gain
_INNER_SHARE = 0.6  # about what is left of the features when each side is halved
_FORM_OPERATIONS = 1.6  # for a target, over the square of its features
_BOX_OPERATIONS = 6e7  # floating-point operations that take as long as the Python around one box


class _Group(NamedTuple):
    """The targets of an outer box."""

    members: Ints  # their positions among all
    stretch: Floats  # (factors,) the length of a unit along each


def may_gain(held: FactoredRows, sites: Sites) -> bool:
    """Whether `predict` is worth trying."""
    is_large = len(held) >= _FEWEST_ROWS and len(sites) >= _FEWEST_TARGETS
    is_slow = len(sites) * len(held) ** 2 >= _FEWEST_OPERATIONS
    return is_large and is_slow and sites.all_plain and bool(np.abs(sites.x).max() < _FARTHEST)


def predict(held: FactoredRows, sites: Sites, threads: int) -> tuple[Estimates, Bools]:
    """Answers within `TOLERANCE`, and which targets have one. The others are left for the plain solve."""
    out = estimates.unfilled(len(sites))
    answered = np.zeros(len(sites), bool)

    def answer(group: _Group) -> None:
        members = group.members
        for share_of_cuts in (1.0, _STRICTER):
            found, is_close, may_improve = _answers(held, _taken(sites, members), group.stretch, share_of_cuts)
            estimates.fill(out, members, found)
            answered[members] = is_close
            members = members[may_improve]
            if len(members) < _FEWEST_TARGETS:
                break

    groups = list(_groups(held, sites))
    # The products are too small for BLAS's threads, and their rounding must not depend on how many there are.
    with blas.single_thread(wanted=bool(groups)):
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
        waiting: list[Ints] = [np.arange(len(own))]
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
    near = near_rows(held.prior, held.frame.origin, held.rows.sites, Box(sites.x, varying), sites.response[0])
    return bool(np.count_nonzero(near) <= min(_OUTER_NEAR_ROWS, len(sites) // _TARGETS_A_NEAR_ROW))


def _answers(held: FactoredRows, sites: Sites, stretch: Floats, share_of_cuts: float) -> tuple[Estimates, Bools, Bools]:
    """`predict` for the targets of one outer box, and which of those that failed may pass with longer series."""
    out, is_close = estimates.unfilled(len(sites)), np.zeros(len(sites), bool)
    outer = _outer_expansion(held, sites, share_of_cuts)
    if outer is None:
        return out, is_close, is_close
    places = _places(sites, outer.series.box.varying, stretch)
    round_off = np.empty(len(sites))
    parts, probes = [], []
    for members, own, expansion in _inner_expansions(outer, sites, np.arange(len(sites)), places):
        found, sizes = expansion.predict(own)
        estimates.fill(out, members, found)
        round_off[members] = _SAFETY * _ROUND_OFF * sizes + expansion.wobble * np.abs(found.variance)
        inside = np.append(boxes.spread(len(own), _SPREAD_PROBES), found.variance.argmin())
        probes.append(members[np.append(expansion.series.box.corners_among(own.x), inside)])
        parts.append((members, expansion.mean_error))

    probed = np.concatenate(probes)
    plain = held.means_and_variances(sites[probed])
    mean_errors = _largest_errors(out.mean[probed] - plain.mean, len(parts))
    mean_errors = np.maximum(mean_errors, [error for _, error in parts])
    variance_errors = _largest_errors(out.variance[probed] - plain.variance, len(parts))
    # The errors are of one size all over a box, so they are too large where the variance is small, as on a reading.
    least_variances = np.maximum((mean_errors / TOLERANCE) ** 2, variance_errors / (2 * TOLERANCE))
    for (members, _), least in zip(parts, least_variances, strict=True):
        is_close[members] = out.variance[members] > least
    is_close &= 2 * TOLERANCE * out.variance > round_off
    return out, is_close, ~is_close & (_STRICTER * TOLERANCE * out.variance > round_off)


def _largest_errors(at_probes: Floats, count: int) -> Floats:
    """(count,) how far any target of each box may be off. A box whose few probes were lucky takes the median."""
    worst = np.abs(at_probes).reshape(count, -1).max(axis=1)
    return np.asarray(_SAFETY * np.maximum(worst, np.median(worst)))


def _outer_expansion(held: FactoredRows, sites: Sites, share_of_cuts: float) -> Expansion | None:
    """None if it would save no time, or if round-off alone would fail the check."""
    varying = boxes.varying_factors(held.prior.kernel, sites.x)
    if len(varying) not in NODES_ALONG:
        return None
    box = Box(sites.x, varying)
    if not box.is_resolved or 2 * len(box.nodes) > len(sites):
        return None
    scouts = sites[boxes.spread(len(sites), _SCOUTS)]
    projection = held.project(scouts)
    explained = np.vecdot(projection.white, projection.white)
    variances = held.variance_left(scouts, explained, projection.drift, projection.anchored)
    round_off = _ROUND_OFF * explained.max()
    checkable = variances[variances > _SAFETY * round_off / (2 * TOLERANCE)]
    if 2 * len(checkable) < _SCOUTS:
        return None
    response = int(sites.response[0])
    scales = relative_scales(held.prior, held.rows.sites, response)
    # A far row's covariance moves the variance by its kriging weight, and the mean by its dual weight.
    variance = checkable.min()
    for_variance = _VARIANCE_CUT * variance / _far_weight(held, projection.white, scales)
    dual_weight = np.sqrt(np.mean((held.dual * scales) ** 2))
    for_mean = _MEAN_CUT * np.sqrt(variance) / dual_weight if dual_weight else np.inf
    cuts = Cuts(
        variance=max(share_of_cuts * for_variance, round_off),
        mean=max(share_of_cuts * for_mean, np.sqrt(len(box.nodes)) * round_off),
        remainder=_REMAINDER_CUT * variance,
    )
    series = Series.of(held, held.rows.sites, box, response, cuts)
    if series.size > min(_OUTER_FEATURES, len(sites) // _TARGETS_A_FEATURE):
        return None
    return Expansion.of(held, series)


def _far_weight(held: FactoredRows, white: Floats, scales: Floats) -> float:
    """The length of the kriging weights that the nearest rows leave to the others, for a few solved targets."""
    weights = scales * np.abs([held.factor.solve_transposed(each) for each in white[:_WEIGHED_SCOUTS]])
    return max(float(np.linalg.norm(np.sort(weights)[:, :-_HEAVY_ROWS], axis=1).max()), _LEAST_FAR_WEIGHT)


def _inner_expansions(
    outer: Expansion, sites: Sites, members: Ints, places: Floats
) -> Iterator[tuple[Ints, Sites, Expansion]]:
    """Divide targets for as long as that saves time. Yields each part's `members`, targets and expansion."""
    varying = outer.series.box.varying
    parts: list[Ints] = [np.arange(len(sites))]
    for _ in varying:
        if _is_worth_dividing(outer, len(sites), 2 * len(parts)):
            parts = [half for part in parts for half in boxes.halved(places, part)]
    if len(parts) == 1:
        yield members, sites, outer
        return
    for part in parts:
        own = _taken(sites, part)
        box = Box(own.x, varying)
        if len(part) > len(outer.series.terms) and box.is_resolved:
            yield from _inner_expansions(outer.within(box), own, members[part], places.take(part, axis=1))
        else:
            yield members[part], own, outer


def _is_worth_dividing(outer: Expansion, targets: int, parts: int) -> bool:
    """Whether the last halving that makes so many parts saves more operations than it costs."""
    sides = len(outer.series.box.varying)
    squared = len(outer.gram) ** 2
    shrinking = _INNER_SHARE ** (2 / sides)
    saved = _FORM_OPERATIONS * targets * squared * (1 - shrinking)
    probes = (2**sides + 1 + _SPREAD_PROBES) * len(outer.held) ** 2
    cost = 2 * _INNER_SHARE * len(outer.series.terms) * squared + probes + _BOX_OPERATIONS
    return bool(saved > parts / 2 * cost)


def _places(sites: Sites, varying: Ints, stretch: Floats) -> Floats:
    """(varying, n) coordinates in which a box should be about as long as it is wide."""
    return np.ascontiguousarray(sites.x.T[varying] * stretch[varying, None])


def _taken(sites: Sites, members: Ints) -> Sites:
    """`sites[members]` for point values, several times as fast."""
    return Sites.points(sites.x.take(members, axis=0), sites.response.take(members))
