"""The exact engine: the innovations algorithm, as a Cholesky factor that grows by rows.

See Brockwell and Davis, "Time Series: Theory and Methods", for the innovations algorithm.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import blas, estimates, exact_leave_out
from onlinekrig.engines.anchors import Anchors, swapped
from onlinekrig.engines.cholesky import Factor, has_sound_pivots, next_jitter
from onlinekrig.engines.compiled.systems import LARGEST_JITTER
from onlinekrig.engines.expansions import checked
from onlinekrig.engines.factored import FactoredRows
from onlinekrig.engines.locality import AllRows
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.protocol import DriftFit, JointErrors, Locality, MeansAt, WeightProblem
from onlinekrig.engines.reach import Part, Reach
from onlinekrig.engines.rows import Rows, readings_by_owner
from onlinekrig.engines.trend import Trend
from onlinekrig.engines.uncompiled import triangle
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

MAX_ROWS = 30_000  # the factor then takes 3.6 GB

_CHUNK_ENTRIES = 1 << 21  # covariances held at a time while predicting: 16 MB
_CHUNK_SIDE = 512  # fewer targets than this at a time would leave BLAS slow
_WEIGHT_CHUNK = 256  # targets whose covariances `weight_problems` holds at a time
_BLOCK = 2048  # rows added at a time, which bounds the memory beside the factor

_ROUND_OFF = 1e-12  # the relative error on the diagonal of L Lᵀ that calls for a new factor
# Rotating out more than this many rows, and one in so many of the rest, costs more than a new factor.
_CHEAP_REMOVALS = 4
_ROWS_PER_CHEAP_REMOVAL = 40
_JITTER_RETRIES = 16  # in n removals; so few new factors keep a removal at O(n²) on average
_WANDERING = 4  # a frame serves until the data's bounds are off by this many times their width
# A row that determines a drift term has an infinite forecast variance. These keep it finite.
_SMALLEST_SHARE = 1e-50
_LARGEST_DEVIATION = 1e150

_OK = np.uint8(Status.OK)
_EMPTY = np.uint8(Status.EMPTY)
_REGULARIZED = np.uint8(Status.REGULARIZED)


def check_size(rows: int) -> None:
    """Refuse more rows than the exact engine takes."""
    if rows > MAX_ROWS:
        raise InputError(
            f"the exact engine would need {4 * rows**2 / 1e9:,.1f} GB for {rows:,} distinct "
            f"observations, and takes at most {MAX_ROWS:,}; use neighbors='auto'"
        )


class _NewRows(NamedTuple):
    """What m new rows add to L, which is [left, corner], and to L⁻¹[F, y]."""

    left: Floats  # (m, n)
    corner: Floats  # (m, m), of which the lower triangle counts
    solved: Floats  # (m, terms + 1)


@dataclass(frozen=True)
class ExactEngine(FactoredRows):
    """Conditions on all n rows. Adding or removing one costs O(n²); it holds 4 n² bytes.

    `Engine` describes the methods. A slot is a row's position.
    """

    name: ClassVar[str] = "exact"
    uses_all_rows: ClassVar[bool] = True

    box: Floats  # (2, d) the data's bounds when the frame and the anchors were chosen
    diagonal: Floats  # of K

    @classmethod
    def build(cls, prior: Prior, rows: Rows, jitter: float = 0.0) -> "ExactEngine":
        """Factor these rows, with more jitter than given if they need it. O(n³)."""
        return cls._build_scored(prior, rows, jitter)[0]

    @property
    def neighbor_count(self) -> int | None:
        return None

    def stored_plan(self) -> dict[str, Any] | None:
        return None

    def live_rows(self) -> Rows:
        return self.rows

    def pooled_rows(self) -> Rows:
        return self.rows

    def find(self, rows: Rows) -> Ints:
        return self.rows.find(rows)

    def take(self, slots: Ints) -> Rows:
        return self.rows[slots]

    def newest(self, count: int) -> Ints:
        return np.arange(len(self) - count, len(self))

    def around(self, sites: Sites) -> Rows:
        return self.rows

    def append(self, rows: Rows, score: bool = True) -> tuple["ExactEngine", Estimates]:
        """The forecasts come free with the factor, so they are always returned."""
        held = len(self)
        check_size(held + len(rows))
        jitter = self.jitter
        if held and not self._has_wandered(rows.sites.x):
            grown = self._grow(rows)
            if grown is not None:
                return grown
            jitter = next_jitter(jitter)
        engine, (mean, variance, status) = self._build_scored(self.prior, self.rows + rows, jitter)
        return engine, Estimates(mean[held:], variance[held:], status[held:])

    def remove(self, slots: Ints) -> "ExactEngine":
        """Rotates the rows out of the factor, or builds a new one where that is cheaper or more accurate."""
        kept = np.ones(len(self), bool)
        kept[slots] = False
        rows = self.rows[kept]
        rotations = np.count_nonzero(slots < len(rows))  # the last rows are simply cut off
        if not len(rows) or rotations > _CHEAP_REMOVALS + len(rows) // _ROWS_PER_CHEAP_REMOVAL:
            return self.build(self.prior, rows)

        factor = self.factor.without(slots)
        diagonal = self.diagonal[kept]
        is_worn = np.abs(factor.product_diagonal() / diagonal - 1).max() > _ROUND_OFF
        if is_worn or self._should_retry_without_jitter(slots[0], len(rows)):
            return self.build(self.prior, rows)

        # Solved afresh, as rotating it would keep the round-off of a wild reading.
        design = self.design[kept]
        solved = np.ascontiguousarray(factor.solve(design.T.copy()).T)
        engine = replace(
            self,
            rows=rows,
            factor=factor,
            design=design,
            solved=solved,
            anchored=self.anchored[kept],
            diagonal=diagonal,
            trend=Trend.empty(len(self.prior.drift)).absorb(design[:, :-1], solved)[0],
        )
        if engine._has_wandered(added=rows.sites.x[:0]):
            return self.build(self.prior, rows)
        return engine

    def with_prior(self, prior: Prior) -> "ExactEngine":
        return replace(self, prior=prior)

    def with_part(self, part: Part) -> "ExactEngine":
        return self.build(self.prior, part.rows)

    def predict(
        self, sites: Sites, variance: bool = True, *, reach: Reach | None = None, threads: int = 1
    ) -> Estimates:
        """O(n²) a target, or O(n) without the variance. Many close targets share most of that work."""
        if not (variance and checked.may_gain(self, sites)):
            return self.predict_plainly(sites, variance)
        out, answered = checked.predict(self, sites, threads)
        if not answered.all():
            estimates.fill(out, ~answered, self.predict_plainly(sites[~answered]))
        return out

    def predict_plainly(self, sites: Sites, variance: bool = True) -> Estimates:
        """Solve each target against all rows. BLAS has its own threads."""
        solve = self.means_and_variances if variance else self._means
        step = max(_CHUNK_ENTRIES // max(len(self), _CHUNK_SIDE), _CHUNK_SIDE)
        if len(sites) <= step:
            return solve(sites)
        return estimates.joined(solve(sites[first : first + step]) for first in range(0, len(sites), step))

    def screen(self, sites: Sites) -> Estimates:
        return self.predict(sites)

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        """O(n³) in all."""
        slots = self.find(readings)
        by_owner = readings_by_owner(readings, owner, self.prior.kernel.responses)
        out = exact_leave_out.from_precision(self, readings, slots, by_owner, owner)
        if not self.prior.drift.essential.all():
            # Each of these alone determines a drift term, which drops without it. So they are few.
            for members in by_owner[np.unique(owner[out.status == Status.EMPTY])]:
                own = members[members >= 0]
                rest = (self.take(slots[own]) + -readings[own]).pooled()[0]
                without = self.remove(slots[own]).append(rest[rest.count > 0])[0]
                estimates.fill(out, own, without.predict(readings.sites[own]))
        return out

    def drift_fit(self) -> DriftFit:
        return DriftFit(self.trend, self.frame.centre)

    def means_for(self, values: Floats) -> MeansAt:
        duals = self.duals_for(values)
        return lambda sites, reach: self.means_from(duals, sites)

    def joint_errors(self, sites: Sites) -> JointErrors:
        return JointErrors(self.rows, rows_to_factor=0, compute=lambda: self.error_covariance(sites))

    def weight_problems(self, sites: Sites, reach: Reach | None = None) -> Iterator[WeightProblem]:
        for first in range(0, len(sites), _WEIGHT_CHUNK):
            chunk = sites[first : first + _WEIGHT_CHUNK]
            variances = self.prior.variance(chunk, self.frame.origin)
            for cross, variance in zip(self.prior_covariance(chunk), variances, strict=True):
                yield WeightProblem(gram=self._gram, cross=cross, variance=variance, y=self.values)

    def locality(self) -> Locality:
        return AllRows(self.rows, self.jitter)

    @classmethod
    def _build_scored(cls, prior: Prior, rows: Rows, jitter: float) -> tuple["ExactEngine", Estimates]:
        """`build`, with each row's forecast from the rows before it."""
        check_size(len(rows))
        frame = prior.frame(rows.sites.x)
        anchors = Anchors.among(rows.sites.x, prior, frame) if prior.kernel.intrinsic else None
        while jitter <= LARGEST_JITTER:
            grown = cls._ready_for(rows, prior, frame, anchors, jitter)._grow(rows)
            if grown is not None:
                return grown
            jitter = next_jitter(jitter)
        raise InputError(f"the covariance {prior.kernel.covariance!r} is not positive definite on these observations")

    @classmethod
    def _ready_for(
        cls, rows: Rows, prior: Prior, frame: Frame, anchors: Anchors | None, jitter: float
    ) -> "ExactEngine":
        """An engine that holds nothing yet, and is about to take `rows`."""
        terms = len(prior.drift)
        anchor_count = 0 if anchors is None else len(anchors.sites)
        return cls(
            prior=prior,
            frame=frame,
            anchors=anchors,
            box=_box(rows.sites.x),
            jitter=jitter,
            rows=rows[:0],
            factor=Factor.empty(),
            design=np.empty((0, terms + 1)),
            solved=np.empty((0, terms + 1)),
            anchored=np.empty((0, 2 * anchor_count)),
            diagonal=np.empty(0),
            trend=Trend.empty(terms),
        )

    def _grow(self, rows: Rows) -> tuple["ExactEngine", Estimates] | None:
        """Extend the factor. None if the matrix turns out singular at this jitter."""
        if len(rows) <= _BLOCK:
            return self._grow_block(rows)
        engine = self
        forecasts = []
        for first in range(0, len(rows), _BLOCK):
            grown = engine._grow_block(rows[first : first + _BLOCK])
            if grown is None:
                return None
            engine, forecast = grown
            forecasts.append(forecast)
        return engine, estimates.joined(forecasts)

    def _grow_block(self, rows: Rows) -> tuple["ExactEngine", Estimates] | None:
        if not len(rows):
            return self, estimates.unfilled(0)
        prior = self.prior
        basis, anchored, cross = self.against(rows.sites)
        own = self._among_new(rows.sites, anchored)
        if prior.noise.batches:
            cross += prior.noise.shared(rows.channel[:, None], self.rows.channel)
            own += prior.noise.between(rows.channel)
        diagonal = (own.diagonal() + prior.noise.of(rows)) * (1 + self.jitter)
        design = np.concatenate([basis, (rows.y - prior.known_part(rows.sites))[:, None]], axis=1)

        new = self._eliminate(cross, own, diagonal, design)
        if new is None:
            return None
        pivots = new.corner.diagonal()
        if not has_sound_pivots(pivots, diagonal, self.jitter):
            return None

        trend, score, share = self.trend.absorb(basis, new.solved)
        engine = ExactEngine(
            prior=prior,
            frame=self.frame,
            anchors=self.anchors,
            box=self.box,
            jitter=self.jitter,
            rows=self.rows + rows,
            factor=self.factor.extended(new.left, new.corner),
            design=np.concatenate([self.design, design]),
            solved=np.concatenate([self.solved, new.solved]),
            anchored=np.concatenate([self.anchored, anchored]),
            diagonal=np.concatenate([self.diagonal, diagonal]),
            trend=trend,
        )
        deviation = pivots / np.maximum(share, _SMALLEST_SHARE)
        status = np.where(share, _REGULARIZED if self.jitter else _OK, _EMPTY)
        return engine, Estimates(rows.y - score * deviation, np.minimum(deviation, _LARGEST_DEVIATION) ** 2, status)

    def _among_new(self, sites: Sites, anchored: Floats) -> Floats:
        """(m, m) the covariance of new rows with each other, without noise and less the anchors' share."""
        if len(sites) == 1:
            own = self.prior.variance(sites, self.frame.origin)[:, None]
        else:
            own = self.prior.cross(sites, sites, self.frame.origin)
        if self.anchors is not None:
            blas.subtract_product(own, anchored, swapped(anchored))
        return own

    def _eliminate(self, cross: Floats, own: Floats, diagonal: Floats, design: Floats) -> _NewRows | None:
        """One step of the block Cholesky factorization. It overwrites `cross` and `own`. None if it fails."""
        left = self.factor.solve(cross)
        if len(left) == 1:  # calls to LAPACK would cost more than the arithmetic
            solved = design.copy()
            own[0, 0] = triangle.innovation_step(left, np.ascontiguousarray(self.solved), diagonal[0], solved)
            return _NewRows(left, own, solved)
        np.fill_diagonal(own, diagonal)
        if len(self):
            blas.subtract_product(own, left, left)
        own = np.ascontiguousarray(own)
        if not blas.factor(own):
            return None
        solved = lapack.dtrtrs(own.T, design - self._times_solved(left), trans=1)[0]
        return _NewRows(left, own, solved)

    def _should_retry_without_jitter(self, removed: int, remaining: int) -> bool:
        """A jitter may have outlived its cause. The digest of a removed row draws the lot, so that it repeats."""
        if not self.jitter:
            return False
        return bool(self.rows.digest[removed] % (remaining // _JITTER_RETRIES + 1) == 0)

    def _has_wandered(self, added: Floats) -> bool:
        """Whether the data, with the places `added`, have left the region that frame and anchors suit."""
        if self.anchors is None and not self.prior.drift.variables and len(added):
            return False
        old_low, old_high = self.box
        low, high = _box(np.concatenate([self.rows.sites.x, added]))
        spanned = np.maximum(high, old_high) - np.minimum(low, old_low)
        width = high - low
        if self.anchors is not None:  # anchors suit only data of about their own extent
            width = np.minimum(old_high - old_low, width)
        return bool((spanned > _WANDERING * width).any())


def _box(x: Floats) -> Floats:
    """(2, d) the lowest and the highest coordinates."""
    if not len(x):
        return np.zeros((2, x.shape[1]))
    return np.array([x.min(axis=0), x.max(axis=0)])
