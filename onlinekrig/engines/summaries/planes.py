"""Many targets in a plane through a field of three factors, such as the map of a sensor network at one time.

Large groups of them are conditioned on the same rows, so each group's system is factored once. Over a small box,
the covariances with those hundreds of rows are combinations of a few dozen *features* of the target. Only the
features are solved for: the mean is then linear in them, and the variance quadratic. Probes check the result.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines import estimates
from onlinekrig.engines.compiled import low_rank
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.engines.expansions import boxes
from onlinekrig.engines.expansions.checked import TOLERANCE
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.prior import Estimates, Prior
from onlinekrig.engines.summaries.layout import Shares
from onlinekrig.engines.summaries.summary import in_threads
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import Sites

PLANE = 2  # factors
_FEWEST_TARGETS = 512  # in a box; fewer do not repay finding features
_MOST_FEATURES = 320
_TARGETS_PER_FEATURE = 4  # at least, or the plain solve is as quick
_SCOUTS = 24  # spread over a box, beside one at each site
_PROBES = 16  # the same
_MOST_SITES = 48  # in and around a box; each adds several features
_SURROUNDINGS = 1.25  # radii of a box, within which a site gets a scout and a probe
_CUT = 2e-8  # of the variance: the covariances that the features may miss. Those of many rows add up.
_ROUND_OFF = 4e-15  # of a covariance, relative to the sill
_SAFETY = 10  # a target is taken to be off by so many times the worst probe of its box
_KEPT_SYSTEMS = 16  # from box to box, at some megabytes each
_SOLVED_AT_A_TIME = 512  # targets, whose covariances with the rows stay in the processor's cache


class Forms(NamedTuple):
    """What a system makes of t targets. All three are linear in their covariances with its rows and in their drift."""

    mean: Floats  # (t,) less the known mean
    left: Floats  # (t, n) its product with `right` is what the rows take off the targets' covariance
    right: Floats


class System(Protocol):
    """Some rows, factored."""

    def forms(self, cross: Floats, basis: Floats) -> Forms:
        """From (t, rows) covariances, which it may overwrite, and the (t, terms) drift."""

    def status(self, basis: Floats) -> Array:
        """(t,) of targets with this drift."""


class Selection(NamedTuple):
    """The rows of a system."""

    numbers: tuple[int, ...]  # as `Source.sites_of` takes them
    leading: int  # how many of them the variance takes


class Group(NamedTuple):
    """The targets in which one system has a say."""

    selection: Selection
    targets: Ints
    weights: Floats  # those of a target add up to one over all groups


class Source(NamedTuple):
    """What a summary gives."""

    near: LocalEngine
    fewest: int  # targets that repay a system
    in_box: int  # targets at most; more need more features, and fewer leave more to solve for
    groups_of: Callable[[Sites], list[Group] | None]  # None if they would have fewer on average
    sites_of: Callable[[Ints], Sites]
    system_of: Callable[[Selection], System]


class _Box(NamedTuple):
    """Some targets, and the rows of all their groups."""

    near: LocalEngine
    sites: Sites
    basis: Floats
    rows: Sites

    @property
    def sill(self) -> float:
        return float(self.near.prior.kernel.sills[self.sites.response[0]])

    def cross(self, targets: Ints, rows: Ints | slice) -> Floats:
        return self.near.prior.cross(self.sites[targets], self.rows[rows], self.near.frame.origin)


class _Member(NamedTuple):
    """A group within a box."""

    system: System
    rows: Ints  # positions among the box's
    targets: Ints


def grouped(selections: list[Selection], shares: Shares) -> list[Group]:
    """Each selection with its targets."""
    spans = map(shares.span, range(len(selections)))
    return [
        Group(each, shares.targets[span], shares.weights[span]) for each, span in zip(selections, spans, strict=True)
    ]


def predict(source: Source, sites: Sites, threads: int, others: Callable[[Sites], Estimates]) -> Estimates:
    """The answers for the targets that lie close together in a plane, and those of `others` for the rest."""
    near = source.near
    if len(sites) < source.fewest or not sites.all_plain or near.general or near.prior.kernel.intrinsic:
        return others(sites)
    source = source._replace(system_of=lru_cache(_KEPT_SYSTEMS)(source.system_of))
    out = estimates.unfilled(len(sites))
    is_left = np.ones(len(sites), bool)
    for members, found in in_threads(lambda some: _predict_box(source, sites[some]), _boxes(source, sites), threads):
        if found is not None:
            estimates.fill(out, members, found)
            is_left[members] = False
    if is_left.all():
        return others(sites)
    if is_left.any():
        estimates.fill(out, np.flatnonzero(is_left), others(sites[is_left]))
    return out


def _boxes(source: Source, sites: Sites) -> Iterator[Ints]:
    """The positions of the targets in each box. Near boxes follow each other."""
    kernel = source.near.prior.kernel
    for members in boxes.slices(kernel, sites, source.fewest):
        x = sites.x.take(members, axis=0)
        varying = boxes.varying_factors(kernel, x)
        if len(varying) == PLANE:
            places = np.ascontiguousarray(x.T[varying] * boxes.stretches(kernel, x, varying)[:, None])
            waiting: list[Ints] = [np.arange(len(x))]
            while waiting:
                part = waiting.pop()
                if len(part) > source.in_box and len(halves := boxes.halved(places, part)) > 1:
                    waiting += halves
                else:
                    yield members[part]


def _predict_box(source: Source, sites: Sites) -> Estimates | None:
    groups = source.groups_of(sites)
    if groups is None:
        return None
    near = source.near
    own_numbers = [np.array(group.selection.numbers) for group in groups]
    numbers = np.unique(np.concatenate(own_numbers))
    box = _Box(near, sites, near.prior.basis(sites, near.frame.centre), source.sites_of(numbers))
    members = [
        _Member(source.system_of(group.selection), np.searchsorted(numbers, own), group.targets)
        for group, own in zip(groups, own_numbers, strict=True)
    ]
    answers = _by_features(box, members) or [_solved(box, member, member.targets) for member in members]
    out = Estimates(np.zeros(len(sites)), np.zeros(len(sites)), np.zeros(len(sites), np.uint8))
    for group, member, (mean, variance) in zip(groups, members, answers, strict=True):
        out.mean[group.targets] += group.weights * mean
        out.variance[group.targets] += group.weights * variance
        out.status[group.targets] |= member.system.status(box.basis[group.targets])
    out.mean[:] += near.prior.known_part(sites)
    return out


def _solved(box: _Box, member: _Member, targets: Ints) -> Floats:
    """(2, t) the means and the variances, by a solve for each target."""
    found = np.empty((2, len(targets)))
    for first in range(0, len(targets), _SOLVED_AT_A_TIME):
        some = slice(first, first + _SOLVED_AT_A_TIME)
        forms = member.system.forms(box.cross(targets[some], member.rows), box.basis[targets[some]])
        found[:, some] = _moments(box, forms)
    return found


def _moments(box: _Box, forms: Forms) -> Floats:
    return np.array([forms.mean, box.sill - np.vecdot(forms.left, forms.right)])


def _by_features(box: _Box, members: list[_Member]) -> list[Floats] | None:
    """`_solved` for each member's targets, within `TOLERANCE`. None if features would not serve."""
    watched = _scouts_and_probes(box)
    if watched is None:
        return None
    scouts, probes = watched
    cross = box.cross(probes, slice(None))
    largest = max(members, key=lambda each: len(each.targets))
    _, variances = _moments(box, largest.system.forms(cross.take(largest.rows, axis=1), box.basis[probes]))
    small_variance = np.sort(variances)[len(probes) // 4]
    if _SAFETY * _ROUND_OFF * box.sill > TOLERANCE * small_variance:  # round-off alone would fail the check
        return None
    tolerance, terms = max(_CUT * small_variance, _ROUND_OFF * box.sill), box.basis.shape[1]
    factors = low_rank_factors(box.near.prior, box.near.frame.origin, box.sites, box.rows, scouts, tolerance, terms)
    if factors is None:
        return None
    features, loadings = factors
    count = len(features)
    features[count - terms :] = box.basis.T  # the drift's terms are the last features
    drift = np.eye(count, terms, terms - count)

    answers = []
    cross, drift = np.vstack([loadings, cross]), np.vstack([drift, box.basis[probes]])
    for member in members:
        forms = member.system.forms(cross.take(member.rows, axis=1), drift)  # a solve is quicker for all at once
        mean, left, right = (each[:count] for each in forms)
        expected = _moments(box, Forms(*(each[count:] for each in forms)))
        listed = np.concatenate([probes, member.targets])
        if 2 * len(listed) > len(box.sites):  # then gathering their features costs more than the others' answers
            found = _from_features(box, features, mean, left @ right.T).take(listed, axis=1)
        else:
            found = _from_features(box, features.take(listed, axis=1), mean, left @ right.T)
        errors = _SAFETY * np.abs(found[:, : len(probes)] - expected).max(axis=1)
        found = found[:, len(probes) :]
        if (is_off := _are_off(found[1], *errors)).any():
            found[:, is_off] = _solved(box, member, member.targets[is_off])
        answers.append(found)
    return answers


def _from_features(box: _Box, features: Floats, mean: Floats, gram: Floats) -> Floats:
    return np.array([mean @ features, box.sill - np.einsum("ft,ft->t", gram @ features, features)])


def _are_off(variance: Floats, mean_error: float, variance_error: float) -> Bools:
    """The errors are of one size all over a box, so they are too large where the variance is small, as on a reading."""
    return np.asarray(~(variance > np.maximum((mean_error / TOLERANCE) ** 2, variance_error / (2 * TOLERANCE))))


def low_rank_factors(
    prior: Prior, origin: Floats, targets: Sites, rows: Sites, scouts: Ints, tolerance: float, room: int
) -> tuple[Floats, Floats] | None:
    """The features (f, targets), and what each adds to the covariances (f, rows). None if too many are needed.

    Both end in `room` further rows of zeros.
    """
    columns = prior.columns(targets, origin), prior.columns(rows, origin)
    most = min(_MOST_FEATURES, len(targets) // _TARGETS_PER_FEATURE)
    features, loadings = (_unfilled(most + room, side.shape[1]) for side in columns)
    counts = len(targets), len(rows)
    rank = low_rank.approximate(prior.program, *columns, counts, scouts, tolerance, features[:most], loadings[:most])
    if rank == low_rank.TOO_HIGH:
        return None
    features[rank : rank + room], loadings[rank : rank + room] = 0.0, 0.0
    return features[: rank + room, : len(targets)], loadings[: rank + room, : len(rows)]


def _unfilled(count: int, width: int) -> Floats:
    """A matrix that starts on a cache line. Its memory is only touched as far as it is used."""
    spare = np.empty(count * width + LANES)
    skip = -spare.ctypes.data // spare.itemsize % LANES
    return spare[skip : skip + count * width].reshape(count, width)


def _scouts_and_probes(box: _Box) -> tuple[Ints, Ints] | None:
    """Two sets of targets: spread over the box, and next to each site, where covariances have their peaks.

    None if there are too many sites or too few targets, or if covariances have creases, which both sets might miss.
    """
    near, sites = box.near, box.sites
    kernel = near.prior.kernel
    varying = boxes.varying_factors(kernel, sites.x)
    if len(sites) < _FEWEST_TARGETS or len(varying) != PLANE or _has_creases(kernel, varying):
        return None
    in_plane = np.tile(sites.x[0], (len(box.rows), 1))
    in_plane[:, varying] = box.rows.x[:, varying]
    places = np.ascontiguousarray((near.places_of(sites) * near.metric.weights).T)
    peaks = near.metric.place(in_plane, box.rows.response) * near.metric.weights
    low, high = places.min(axis=1), places.max(axis=1)
    is_close = np.linalg.norm(peaks - (low + high) / 2, axis=1) <= _SURROUNDINGS * np.linalg.norm(high - low) / 2
    peaks = np.array(sorted(set(map(tuple, peaks[is_close].tolist()))))
    if len(peaks) > _MOST_SITES:
        return None
    spread = boxes.spread(len(sites), _SCOUTS + _PROBES)
    scouts, probes = list(spread[:_SCOUTS]), list(spread[_SCOUTS:])
    for peak in peaks:
        squared = ((places - peak[:, None]) ** 2).sum(axis=0)
        scouts.append(squared.argmin())
        squared[scouts[-1]] = np.inf
        probes.append(squared.argmin())
    return np.array(scouts), np.array(probes)


def _has_creases(kernel: Kernel, varying: Ints) -> bool:
    """Whether a covariance has a kink along a line: the edge of its support, or the ridge of a term on one factor."""
    for element in kernel.elements:
        acted_on = np.isin(varying, element.factors)
        if acted_on.any() and (element.profile.is_compact or not acted_on.all()):
            return True
    return False
