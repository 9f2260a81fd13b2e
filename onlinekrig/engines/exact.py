"""The exact engine: the innovations algorithm, as a Cholesky factor that grows by rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines import blas
from onlinekrig.engines.anchors import Anchors, swapped
from onlinekrig.engines.cholesky import Factor
from onlinekrig.engines.compiled import triangle
from onlinekrig.engines.compiled.systems import LARGEST_JITTER, SMALLEST_PIVOT
from onlinekrig.engines.leave_out import leave_out
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.trend import Trend
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

MAX_ROWS = 30_000
_CHUNK_ENTRIES = 1 << 21  # covariances held at a time while predicting
_BLOCK = 2048  # rows added at a time
_ROUND_OFF = 1e-12  # the relative error on the diagonal of L Lᵀ that calls for a new factor
_OK, _EMPTY, _REGULARIZED = map(np.uint8, (Status.OK, Status.EMPTY, Status.REGULARIZED))


class Projection(NamedTuple):
    """Targets against the data. Their posterior covariance is k - white whiteᵀ + drift driftᵀ."""

    mean: Floats
    white: Floats
    drift: Floats
    anchored: Floats
    status: Array


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"the exact engine would need {4 * rows**2 / 1e9:,.1f} GB for {rows:,} distinct "
            f"observations, and takes at most {MAX_ROWS:,}; use neighbors='auto'"
        )


@dataclass(frozen=True)
class ExactEngine:
    """Conditions on all n rows. Adding or removing one costs O(n²); it holds 4 n² bytes."""

    name: ClassVar[str] = "exact"
    uses_all_rows: ClassVar[bool] = True

    prior: Prior
    frame: Frame
    anchors: Anchors | None
    box: Floats  # (2, d) the data's bounds when the frame and the anchors were chosen
    jitter: float  # added to the diagonal, relative to it
    rows: Rows
    factor: Factor
    design: Floats  # [F, y]
    solved: Floats  # L⁻¹ [F, y]
    anchored: Floats
    diagonal: Floats  # of the matrix that was factored
    trend: Trend

    @classmethod
    def build(cls, prior: Prior, rows: Rows, jitter: float = 0.0) -> "ExactEngine":
        """O(n³)."""
        return cls._scored(prior, rows, jitter)[0]

    @classmethod
    def _scored(cls, prior: Prior, rows: Rows, jitter: float) -> tuple["ExactEngine", Estimates]:
        check_size(len(rows))
        x, terms = rows.sites.x, len(prior.drift)
        frame = prior.frame(x)
        anchors = Anchors.among(x, prior, frame) if prior.kernel.intrinsic else None
        while jitter <= LARGEST_JITTER:
            design, anchored = (np.empty((0, terms + 1)), np.empty((0, 2 * len(anchors.sites) if anchors else 0)))
            empty = cls(
                prior,
                frame,
                anchors,
                _box(x),
                jitter,
                rows[:0],
                Factor.empty(),
                design,
                design,
                anchored,
                np.empty(0),
                Trend.empty(terms),
            )
            if grown := empty._grow(rows):
                return grown
            jitter = 10 * jitter or SMALLEST_PIVOT
        raise InputError(f"the covariance {prior.kernel.covariance!r} is not positive definite on these observations")

    def __len__(self) -> int:
        return len(self.rows)

    def stored_plan(self) -> dict[str, Any] | None:
        return None

    @property
    def neighbor_count(self) -> int | None:
        return None

    def with_prior(self, prior: Prior) -> "ExactEngine":
        return replace(self, prior=prior)

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        return leave_out(self, readings, owner)

    def live_rows(self) -> Rows:
        return self.rows

    def find(self, rows: Rows) -> Ints:
        return self.rows.find(rows)

    def take(self, slots: Ints) -> Rows:
        return self.rows[slots]

    def newest(self, count: int) -> Ints:
        return np.arange(len(self) - count, len(self))

    def around(self, sites: Sites) -> Rows:
        """Rows that include the nearest to each site."""
        return self.rows

    def append(self, rows: Rows, score: bool = True) -> tuple["ExactEngine", Estimates]:
        """Also returns each new reading's forecast from all the rows before it."""
        check_size(len(self) + len(rows))
        jitter = self.jitter
        if len(self) and not self._has_wandered(rows.sites.x):
            if grown := self._grow(rows):
                return grown
            jitter = 10 * jitter or SMALLEST_PIVOT
        engine, forecast = self._scored(self.prior, self.rows + rows, jitter)
        return engine, Estimates(*(column[len(self) :] for column in forecast))

    def remove(self, slots: Ints) -> "ExactEngine":
        kept = np.ones(len(self), bool)
        kept[slots] = False
        rows = self.rows[kept]
        if np.count_nonzero(slots < len(rows)) > 4 + len(rows) // 40 or not len(rows):
            return self.build(self.prior, rows)
        factor, diagonal, design = (self.factor.without(slots), self.diagonal[kept], self.design[kept])
        worn = np.abs(factor.product_diagonal() / diagonal - 1).max() > _ROUND_OFF
        # A jitter may have outlived its cause; looking once in n removals keeps them O(n²).
        retry = self.jitter and self.rows.digest[slots[0]] % (len(rows) // 16 + 1) == 0
        if worn or retry:
            return self.build(self.prior, rows)
        # Solved afresh, as rotating it would keep the round-off of a wild reading.
        solved = np.ascontiguousarray(factor.solve(design.T.copy()).T)
        trend = Trend.empty(len(self.prior.drift)).absorb(design[:, :-1], solved)[0]
        engine = replace(
            self,
            rows=rows,
            factor=factor,
            design=design,
            solved=solved,
            anchored=self.anchored[kept],
            diagonal=diagonal,
            trend=trend,
        )
        return self.build(self.prior, rows) if engine._has_wandered(rows.sites.x[:0]) else engine

    def predict(self, sites: Sites, variance: bool = True) -> Estimates:
        """O(n²) a target, or O(n) by the dual form without the variance."""
        step = self._chunk_size
        if len(sites) <= step:
            return self._predict(sites, variance)
        chunks = [self._predict(sites[first : first + step], variance) for first in range(0, len(sites), step)]
        return Estimates(*map(np.concatenate, zip(*chunks, strict=True)))

    def duals_for(self, responses: Floats) -> tuple[Floats, Floats]:
        """The dual form, α and β, had the rows held each of these (m, n) values. O(n²) for each."""
        white, spanned = self.factor.solve(np.array(responses)), self.solved[:, :-1] @ self.trend.root
        along = white @ spanned
        duals = np.array([self.factor.solve_transposed(rest) for rest in white - along @ spanned.T])
        return duals, along @ self.trend.root.T

    def means_from(self, duals: tuple[Floats, Floats], sites: Sites) -> tuple[Floats, Array]:
        """(m, targets) the means of `duals_for`, about a known mean of zero, and the status. O(n) a target."""
        means, status = np.empty((len(duals[0]), len(sites))), np.empty(len(sites), np.uint8)
        step = max((1 << 18) // max(len(self), 1), 128)  # so that the covariances stay in the cache
        for first in range(0, len(sites), step):
            chunk = slice(first, first + step)
            basis, _, cross = self._against(sites[chunk])
            means[:, chunk], status[chunk] = duals[0] @ cross.T + duals[1] @ basis.T, self.status(basis)
        return means, status

    @property
    def _chunk_size(self) -> int:
        return max(_CHUNK_ENTRIES // max(len(self), 512), 512)

    def project(self, sites: Sites) -> Projection:
        basis, anchored, cross = self._against(sites)
        white = self.factor.solve(cross, remember=True)
        explained = self._times_solved(white)
        rest = basis - explained[:, :-1]
        mean = explained[:, -1] + rest @ self.trend.coefficients + self.prior.known_part(sites)
        return Projection(mean, white, rest @ self.trend.root, anchored, self.status(basis))

    def posterior(self, sites: Sites) -> tuple[Floats, Floats, Array]:
        """The mean (m,), covariance (m, m) and status of some functionals."""
        p = self.project(sites)
        covariance = self.prior.cross(sites, sites, self.frame.origin) - p.anchored @ swapped(p.anchored).T
        return p.mean, covariance - p.white @ p.white.T + p.drift @ p.drift.T, p.status

    def prior_covariance(self, sites: Sites) -> Floats:
        """(m, n) the covariance of some functionals with the rows, before conditioning."""
        return self.prior.cross(sites, self.rows.sites, self.frame.origin, self._columns)

    @cached_property
    def dual(self) -> Floats:
        """α, with the mean Σ αᵢ k(xᵢ, x) + βᵀ f(x) and Fᵀα = 0."""
        return self.factor.solve_transposed(self.solved[:, -1] - self.solved[:, :-1] @ self.trend.coefficients)

    def precision(self) -> tuple[Floats, Floats]:
        """K⁻¹ with the drift projected out, and the diagonal of K⁻¹ itself. O(n³)."""
        lower = self.factor.dense()
        spread = (
            lapack.dtrtrs(lower.T, self.solved[:, :-1] @ self.trend.root)[0]
            if len(self.prior.drift)
            else np.empty((len(self), 0))
        )
        inverse = lapack.dpotri(lower.T, overwrite_c=True)[0].T
        diagonal = inverse.diagonal().copy()
        inverse += np.tril(inverse, -1).T
        return inverse - spread @ spread.T, diagonal

    @cached_property
    def _columns(self) -> Floats:
        return self.prior.columns(self.rows.sites, self.frame.origin)

    def _times_solved(self, white: Floats) -> Floats:
        if len(white) < 64:
            return white @ self.solved
        # NumPy has a BLAS of its own, whose threads would fight SciPy's for the cores.
        product = np.zeros((len(white), self.solved.shape[1]))
        blas.subtract_product(product, white, np.ascontiguousarray(-self.solved.T))
        return product

    def _against(self, sites: Sites) -> tuple[Floats, Floats, Floats]:
        basis = self.prior.basis(sites, self.frame.centre)
        cross = self.prior.cross(sites, self.rows.sites, self.frame.origin, self._columns)
        if self.anchors is None:
            return basis, np.empty((len(sites), 0)), cross
        anchored = self.anchors.features(sites, basis, self.prior, self.frame)
        if cross.size:
            blas.subtract_product(cross, anchored, swapped(self.anchored))
        return basis, anchored, cross

    def status(self, basis: Floats) -> Array:
        status = self.trend.status(basis, self.prior.compiled_drift.essential)
        return status | _REGULARIZED if self.jitter else status

    def _predict(self, sites: Sites, with_variance: bool) -> Estimates:
        if not with_variance:
            basis, _, cross = self._against(sites)
            mean = cross @ self.dual + basis @ self.trend.coefficients + self.prior.known_part(sites)
            return Estimates(mean, np.full(len(sites), np.nan), self.status(basis))
        p = self.project(sites)
        variance = self.prior.variance(sites, self.frame.origin) - np.vecdot(p.white, p.white)
        variance += np.vecdot(p.drift, p.drift)
        if self.anchors is not None:
            variance -= np.vecdot(p.anchored, swapped(p.anchored))
        return Estimates(p.mean, variance, p.status)

    def _grow(self, rows: Rows) -> tuple["ExactEngine", Estimates] | None:
        """None if the matrix turns out singular at this jitter."""
        if len(rows) <= _BLOCK:
            return self._grow_block(rows)
        engine, forecasts = self, []
        for first in range(0, len(rows), _BLOCK):
            if not (grown := engine._grow_block(rows[first : first + _BLOCK])):
                return None
            engine = grown[0]
            forecasts.append(grown[1])
        return engine, Estimates(*map(np.concatenate, zip(*forecasts, strict=True)))

    def _grow_block(self, rows: Rows) -> tuple["ExactEngine", Estimates] | None:
        prior, sites, count = self.prior, rows.sites, len(rows)
        if not count:
            return self, Estimates(np.empty(0), np.empty(0), np.empty(0, np.uint8))
        basis, anchored, cross = self._against(sites)
        own = (
            prior.variance(sites, self.frame.origin)[:, None]
            if count == 1
            else prior.cross(sites, sites, self.frame.origin)
        )
        if self.anchors is not None:
            blas.subtract_product(own, anchored, swapped(anchored))
        if prior.noise.batches:
            cross += prior.noise.shared(rows.channel[:, None], self.rows.channel)
            own += prior.noise.shared(rows.channel[:, None], rows.channel) * (1 - np.eye(count))
        diagonal = (own.diagonal() + prior.noise.of(rows)) * (1 + self.jitter)
        design = np.concatenate([basis, (rows.y - prior.known_part(sites))[:, None]], axis=1)
        if count == 1:
            left, solved = self.factor.solve(cross), design.copy()
            own[0, 0] = triangle.innovation_step(left, np.ascontiguousarray(self.solved), diagonal[0], solved)
            corner = own
        else:
            np.fill_diagonal(own, diagonal)
            left = self.factor.solve(cross)
            if len(self):
                blas.subtract_product(own, left, left)
            upper, failed = lapack.dpotrf(own.T, clean=False)
            if failed:
                return None
            corner, solved = upper.T, lapack.dtrtrs(upper, design - self._times_solved(left), trans=1)[0]
        pivots = corner.diagonal()
        if np.count_nonzero(pivots**2 > diagonal * (self.jitter / 4 or SMALLEST_PIVOT)) < count:
            return None
        trend, score, shrink = self.trend.absorb(basis, solved)
        deviation = pivots / np.maximum(shrink, 1e-50)
        status = np.where(shrink, _REGULARIZED if self.jitter else _OK, _EMPTY)
        engine = ExactEngine(
            prior,
            self.frame,
            self.anchors,
            self.box,
            self.jitter,
            self.rows + rows,
            self.factor.extended(left, corner),
            np.concatenate([self.design, design]),
            np.concatenate([self.solved, solved]),
            np.concatenate([self.anchored, anchored]),
            np.concatenate([self.diagonal, diagonal]),
            trend,
        )
        return engine, Estimates(rows.y - score * deviation, np.minimum(deviation, 1e150) ** 2, status)

    def _has_wandered(self, added: Floats) -> bool:
        """Whether the data have left the place, or the size, that frame and anchors suit."""
        if self.anchors is None and not self.prior.drift.variables and len(added):
            return False
        now = _box(np.concatenate([self.rows.sites.x, added]))
        then, width = self.box[1] - self.box[0], now[1] - now[0]
        joint = np.maximum(now[1], self.box[1]) - np.minimum(now[0], self.box[0])
        return bool((joint > 4 * (width if self.anchors is None else np.minimum(then, width))).any())


def _box(x: Floats) -> Floats:
    return np.array([x.min(axis=0), x.max(axis=0)]) if len(x) else np.zeros((2, x.shape[1]))
