"""Kriging with many axes: knots carry what all rows say, and neighbours add what the knots miss.

This is a full-scale approximation (Sang and Huang, 2012), with kriging from neighbours for the rest, as in
Gyger, Furrer and Sigrist (arXiv 2507.05064).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines import assembly, upkeep
from onlinekrig.engines.compiled.hashing import digest
from onlinekrig.engines.compiled.local import Y
from onlinekrig.engines.forest import compact_order
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import DriftFit
from onlinekrig.engines.reach import Part
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.summaries import planes, stands
from onlinekrig.engines.summaries.knot_history import History
from onlinekrig.engines.summaries.knot_posterior import BLOCK, Features, Posterior
from onlinekrig.engines.summaries.knot_system import KnotSystem, factor_rests
from onlinekrig.engines.summaries.summary import FEW_AXES, Means, covarying_axes, in_threads
from onlinekrig.engines.trend import Trend
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import Sites

MOST_KNOTS = 2000
# Summarizing costs rows · knots², so very many rows get fewer knots. Their neighbours are nearer in turn.
_MOST_WORK = 1e12
_FEWEST_KNOTS = 256
# Cycles in few axes gain more from neighbours than from knots, which a moving window draws anew all the time.
_KNOTS_PER_ROOT_WITH_CYCLES = 6  # times the square root of the rows
_RESERVED_KNOTS = 16  # for each response, so that the knots determine the drift of a rare one
# Knots are drawn anew whenever the rows have grown by this power of two, or lost this share. A fresh
# model draws from the same leading rows, so it has the same knots, or nearly so after removals.
# A corrected row moves to the end, which changes the leading rows, so few rows may be left out of those.
_DRAWS_PER_DOUBLING = 16
_MOST_REMOVED = 0.01

_NEIGHBOURS_PER_AXIS = 40
_FEWEST_AXES = 4  # a sum of terms on different axes has far neighbours along each
_MOST_NEIGHBOURS = 320
_FEWEST_NEIGHBOURS = 24  # of each response
_THINNING = 8  # each coarser level of the index holds one row in so many

_FEWEST_IN_PLANE = 16  # targets with the same neighbours, for which `planes` is quicker
_MOST_IN_BOX = 1 << 14  # targets; each box costs solves with all knots
_TARGETS_AT_A_TIME = 1 << 13
_MOST_FEATURES = 1 << 26  # held for the neighbours of some targets: 540 MB
_LARGEST_GROUP = 256  # targets that share one covariance matrix of their neighbours' rests


class Draw(NamedTuple):
    """The knots, and what tells when to draw them anew."""

    knots: Sites
    drawn_from: int  # leading rows
    removed: int  # rows, since then


class _Rests(NamedTuple):
    """Some targets, each less what its neighbours' rests say of its own."""

    targets: Ints  # one comes once for each of its stands
    shares: Floats  # (t,) of those in its answer
    neighbours: Ints  # (t, k) slots, padded with -1
    weights: Floats  # (t, k)
    features: Floats  # (t, unknowns) of each target less its weighted neighbours
    variance: Floats  # of the rest that stays unknown
    status: Array


@dataclass(frozen=True)
class Knots:
    """`Summary` describes the methods. With m knots and k neighbours, a target costs O(k m²) or less.

    It falls back on the neighbours alone for an intrinsic covariance, for rows that are no point values
    with errors of their own, and for a drift that the knots do not determine.
    """

    near: LocalEngine
    draw: Draw
    history: History

    @classmethod
    def build(cls, near: LocalEngine, most: int = MOST_KNOTS) -> "Knots":
        """The knots are the places of the rows with the least digests: a random draw that repeats. O(n)."""
        drawn_from = _leading_rows(len(near))
        slots = near.store.live_slots()[:drawn_from]
        count = min(_knot_count(near.prior.kernel, drawn_from), most)
        slots = slots[np.argsort(near.store["digest"][slots])]
        responses = near.store["response"][slots]
        is_reserved = np.zeros(len(slots), bool)
        for response in np.unique(responses):
            is_reserved[np.flatnonzero(responses == response)[:_RESERVED_KNOTS]] = True
        sites = near.take(slots[np.argsort(~is_reserved, kind="stable")[:count]]).sites
        return cls(near, Draw(Sites.points(sites.x, sites.response), drawn_from, removed=0), History())

    @classmethod
    def restore(cls, near: LocalEngine, stored: dict[str, Any]) -> "Knots":
        """From `stored`. The compiled kernels trust shapes and indices, so these are checked."""
        kernel = near.prior.kernel
        x = np.array(stored["x"], float).reshape(len(stored["response"]), len(kernel.space.names))
        knots = Sites.points(x, stored["response"])
        is_known = (knots.response >= 0) & (knots.response < kernel.responses)
        if len(x) > MOST_KNOTS or not np.isfinite(x).all() or not is_known.all():
            raise ValueError("its knots are out of range")
        return cls(near, Draw(knots, int(stored["drawn_from"]), int(stored["removed"])), History())

    def stored(self) -> dict[str, Any]:
        knots, drawn_from, removed = self.draw
        places = {"x": knots.x.tolist(), "response": knots.response.tolist()}
        return {"knots": places | {"drawn_from": drawn_from, "removed": removed}}

    def signature(self) -> Any:
        return ["knots", self._plan.near.count]

    def after_append(self, near: LocalEngine) -> "Knots":
        is_due = _leading_rows(len(near)) > self.draw.drawn_from
        if not len(self.near) or (is_due and not _can_wait(self.draw, len(near))):
            return self.build(near)
        added = near.take(np.arange(self.near.store.size, near.store.size))
        return Knots(near, self.draw, self.history.then(added, 1.0, len(near)))

    def after_remove(self, near: LocalEngine, slots: Ints) -> "Knots":
        draw = self.draw._replace(removed=self.draw.removed + len(slots))
        if draw.removed > _MOST_REMOVED * len(near) and not _can_wait(draw, len(near)):
            return self.build(near)
        return Knots(near, draw, self.history.then(self.near.take(slots), -1.0, len(near)))

    def with_index(self, near: LocalEngine) -> "Knots":
        return replace(self, near=near)

    def predict(self, sites: Sites, variance: bool, threads: int) -> Estimates:
        posterior = self._posterior(threads)
        if posterior is None:
            return self.near.predict(sites, threads=threads)
        one_by_one = partial(self._predict_one_by_one, posterior, threads=threads)
        if not self._shares_neighbours:
            return one_by_one(sites)
        source = planes.Source(
            near=self.near,
            fewest=_FEWEST_IN_PLANE,
            in_box=_MOST_IN_BOX,
            groups_of=self._groups_in_plane,
            sites_of=self._sites_of,
            system_of=partial(self._system_of, posterior),
        )
        return planes.predict(source, sites, threads, one_by_one)

    def _groups_in_plane(self, sites: Sites) -> list[planes.Group] | None:
        """The rows of a system are numbered from the knots on, and the slots follow."""
        places, shares = stands.at_sites(self.near, sites)
        if len(shares.targets) < _FEWEST_IN_PLANE * len(places):
            return None
        knots = len(self.draw.knots)
        numbers = [(*range(knots), *(knots + slots[slots >= 0]).tolist()) for slots in self._neighbours_at(places)]
        return planes.grouped([planes.Selection(each, len(each)) for each in numbers], shares)

    def _sites_of(self, numbers: Ints) -> Sites:
        """Of rising numbers that begin with those of all knots."""
        knots = self.draw.knots
        rows = self.near.take(numbers[len(knots) :] - len(knots)).sites
        return Sites.points(np.concatenate([knots.x, rows.x]), np.concatenate([knots.response, rows.response]))

    def _system_of(self, posterior: Posterior, selection: planes.Selection) -> planes.System:
        knots = len(self.draw.knots)
        return KnotSystem.of(posterior, self.near.take(np.array(selection.numbers[knots:], np.int64) - knots))

    def _predict_one_by_one(self, posterior: Posterior, sites: Sites, threads: int) -> Estimates:
        prior = self.near.prior
        out = Estimates(np.zeros(len(sites)), np.zeros(len(sites)), np.zeros(len(sites), np.uint8))
        for rests in self._rests(posterior.features, sites, threads):
            white, corrected = posterior.whitened(rests.features)
            values = self.near.store.buffers["record"][rests.neighbours, Y]
            mean = white @ posterior.whitened_pull
            mean += np.vecdot(rests.weights, np.where(rests.neighbours >= 0, values, 0.0))
            np.add.at(out.mean, rests.targets, rests.shares * mean)
            np.add.at(out.variance, rests.targets, rests.shares * (rests.variance + np.vecdot(white, corrected)))
            np.bitwise_or.at(out.status, rests.targets, rests.status)
        out.mean[:] += prior.known_part(sites)
        return out

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        """From the neighbours alone, as the knots would make it some twenty times slower."""
        return self.near.leave_out(readings, owner)

    def means_for(self, values: Floats) -> Means:
        posterior = self._posterior(threads=1)
        if posterior is None:
            from_neighbours = self.near.means_for(values)
            return lambda sites: from_neighbours(sites, None)
        pulls = np.zeros((len(values), len(posterior.features)))
        for block, (weighted, deviation) in posterior.features.in_blocks(self.near.live_rows(), threads=1):
            pulls += (values[:, block] / deviation) @ weighted
        _, pulls = posterior.whitened(pulls)
        by_slot = np.zeros((len(values), self.near.store.size))
        by_slot[:, self.near.store.live_slots()] = values

        def means_at(sites: Sites) -> tuple[Floats, Array]:
            means = np.zeros((len(values), len(sites)))
            status = np.zeros(len(sites), np.uint8)
            for rests in self._rests(posterior.features, sites, threads=1):
                white, _ = posterior.whitened(rests.features)
                found = pulls @ white.T + np.vecdot(by_slot[:, rests.neighbours], rests.weights)
                np.add.at(means.T, rests.targets, (rests.shares * found).T)
                np.bitwise_or.at(status, rests.targets, rests.status)
            return means, status

        return means_at

    def pooled_rows(self) -> Rows:
        return self.near.live_rows()

    def drift_fit(self) -> DriftFit:
        return self.near.drift_fit()

    def rows_for(self, sites: Sites) -> Rows:
        return self.near.joint_errors(sites).rows

    @property
    def mark(self) -> int:
        of_knots = digest(self.draw.knots.response.astype(np.int64), self.draw.knots.x)
        return self.near.mark ^ int(of_knots.sum())

    def part_within(self, box: Floats) -> Part | None:
        return None  # with many axes, the neighbours of a tile are most of the rows

    def with_part(self, part: Part) -> "Knots":
        return self.build(self.near.with_part(part))

    @cached_property
    def _plan(self) -> Plan:
        """The nearest rows, whichever level of the index they are in."""
        kernel = self.near.prior.kernel
        in_all = min(_NEIGHBOURS_PER_AXIS * max(covarying_axes(kernel), _FEWEST_AXES), _MOST_NEIGHBOURS)
        if _has_cycles_in_few_axes(kernel):
            in_all = _MOST_NEIGHBOURS
        count = max(in_all // kernel.responses, _FEWEST_NEIGHBOURS)
        plan = self.near.plan
        coarse = tuple(math.ceil(count / _THINNING**level) for level in range(1, len(plan.coarse) + 1))
        if plan.spanning is not None:
            return replace(plan, near=Neighborhood(count // 2), spanning=replace(plan.spanning, count=count // 2))
        return replace(plan, near=Neighborhood(count - sum(coarse)), coarse=coarse)

    @property
    def _shares_neighbours(self) -> bool:
        """Whether the rows are a network's in few axes."""
        return self.near.plan.spanning is not None and covarying_axes(self.near.prior.kernel) <= FEW_AXES

    def _neighbours_at(self, places: Floats) -> Ints:
        return assembly.without_repeats(self.near.search(places, plan=self._plan))

    def _posterior(self, threads: int) -> Posterior | None:
        """None where it falls back on the neighbours."""
        near, knots = self.near, self.draw.knots
        if near.general or near.prior.kernel.intrinsic or not len(knots):
            return None
        basis = near.prior.basis(knots, near.frame.centre)
        trend, _, _ = Trend.empty(basis.shape[1]).absorb(basis, np.column_stack([basis, np.zeros(len(basis))]))
        return self.history.solved(near, knots, threads) if trend.known.all() else None

    def _rests(self, features: Features, sites: Sites, threads: int) -> Iterator[_Rests]:
        """All targets, in groups that lie close together."""
        near = self.near
        if not len(sites):
            return
        found = stands.at_sites(near, sites) if self._shares_neighbours else stands.at_targets(near, sites)
        places = found.place_of_pair
        order = compact_order(places, near.metric.weights, near.metric.caps)
        for first in range(0, len(order), _TARGETS_AT_A_TIME):
            pairs = order[first : first + _TARGETS_AT_A_TIME]
            targets, shares = found.shares.targets[pairs], found.shares.weights[pairs]
            neighbours = self._neighbours_at(places[pairs])
            for span in _spans(neighbours, lambda rows, _: rows * len(features) <= _MOST_FEATURES):
                some = targets[span], shares[span], neighbours[span]
                yield from self._rests_sharing_features(features, sites, *some, threads)

    def _rests_sharing_features(
        self, features: Features, sites: Sites, targets: Ints, shares: Floats, neighbours: Ints, threads: int
    ) -> Iterator[_Rests]:
        slots, positions = assembly.renumbered(neighbours)
        rows = self.near.take(slots)
        of_rows = np.empty((len(rows), len(features)))
        blocks = [slice(first, first + BLOCK) for first in range(0, len(rows), BLOCK)]
        for block, found in in_threads(lambda block: features.at(rows.sites[block]), blocks, threads, ahead=1):
            of_rows[block] = found

        def is_worth_sharing(shared_rows: int, count: int) -> bool:
            return count <= _LARGEST_GROUP and shared_rows**2 <= count * neighbours.shape[1] ** 2

        def solve(span: slice) -> _Rests:
            shared, own = assembly.renumbered(positions[span])
            found = _krige_rests(features, rows[shared], of_rows[shared], own, sites[targets[span]])
            return _Rests(targets[span], shares[span], neighbours[span], *found)

        solved = (rests for _, rests in in_threads(solve, _spans(positions, is_worth_sharing), threads))
        while some := list(islice(solved, _LARGEST_GROUP)):  # the caller's solves are faster for many at once
            yield _Rests(*map(np.concatenate, zip(*some, strict=True)))


def _has_cycles_in_few_axes(kernel: Kernel) -> bool:
    return covarying_axes(kernel) <= FEW_AXES and any(element.period is not None for element in kernel.elements)


def _knot_count(kernel: Kernel, rows: int) -> int:
    """How many knots so many rows can afford and use."""
    count = math.sqrt(_MOST_WORK / max(rows, 1))
    if _has_cycles_in_few_axes(kernel):
        count = min(count, _KNOTS_PER_ROOT_WITH_CYCLES * kernel.responses * math.sqrt(rows))
    return max(int(count), _FEWEST_KNOTS)


def _can_wait(draw: Draw, rows: int) -> bool:
    """Whether new knots are left to a caller who puts upkeep off. Most of the rows drawn from must still be held."""
    return max(rows, draw.drawn_from) <= upkeep.LEEWAY * (draw.drawn_from - draw.removed) and upkeep.waits()


def _leading_rows(count: int) -> int:
    """How many of so many rows the knots are drawn from."""
    if not count:
        return 0
    return int(2 ** (math.floor(_DRAWS_PER_DOUBLING * math.log2(count)) / _DRAWS_PER_DOUBLING))


def _spans(neighbours: Ints, may_share: Callable[[int, int], bool]) -> Iterator[slice]:
    """Runs of targets, halved until `may_share` accepts the count of their distinct neighbours and their own."""
    waiting = [slice(0, len(neighbours))]
    while waiting:
        span = waiting.pop()
        count = span.stop - span.start
        if count == 1 or may_share(len(np.unique(neighbours[span])), count):
            yield span
        else:
            middle = span.start + (1 << (count - 1).bit_length() - 1)  # aligned runs are compact
            waiting += [slice(middle, span.stop), slice(span.start, middle)]


def _krige_rests(
    features: Features, rows: Rows, of_rows: Floats, neighbours: Ints, targets: Sites
) -> tuple[Floats, Floats, Floats, Array]:
    """Simple kriging of each target's rest from its `neighbours` among the rows. Returns as `_Rests` has it."""
    prior, origin = features.prior, features.frame.origin
    of_targets = features.at(targets)
    white_rows, white_targets = of_rows[:, : len(features.knots)], of_targets[:, : len(features.knots)]
    among = features.among_rests(rows, of_rows)
    across = prior.cross(targets, rows.sites, origin) - white_targets @ white_rows.T
    variance = prior.variance(targets, origin) - np.vecdot(white_targets, white_targets)

    weights = np.zeros(neighbours.shape)
    on_rows = np.zeros(across.shape)
    status = np.zeros(len(targets), np.uint8)
    for target, listed in enumerate(neighbours):
        own = listed[listed >= 0]
        lower, status[target] = factor_rests(among, own, prior.kernel.sills.max())
        if lower is not None:
            weights[target, listed >= 0] = on_rows[target, own] = lapack.dpotrs(lower.T, across[target, own])[0]
    return weights, of_targets - on_rows @ of_rows, variance - np.vecdot(on_rows, across), status
