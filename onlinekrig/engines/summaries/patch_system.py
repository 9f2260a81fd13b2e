"""The kriging system of one patch.

The mean comes from all its pools, at O(n) a target, and the variance from the leading ones, at O(n²).
The later pools hardly lower the variance, and leaving them out errs on the safe side.

A patch may see too little of the region to estimate the drift, which is all that is left deep in a gap.
So it also gets the *overall* trend, of pools that are spread evenly over the region.
"""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.engines import blas, estimates, exact_leave_out
from onlinekrig.engines.anchors import Anchors, swapped
from onlinekrig.engines.cholesky import Factor, has_sound_pivots, next_jitter
from onlinekrig.engines.compiled import patch_points
from onlinekrig.engines.compiled.systems import LARGEST_JITTER
from onlinekrig.engines.factored import FactoredRows
from onlinekrig.engines.indexed import IndexedRows
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import GIVEN, Rows, readings_by_owner
from onlinekrig.engines.summaries.cell_tree import Pools
from onlinekrig.engines.summaries.layout import Selections, Shares
from onlinekrig.engines.summaries.planes import Forms
from onlinekrig.engines.trend import Trend
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites

_TARGETS_AT_A_TIME = 512  # whose covariances with the pools stay in the processor's cache


def overall_share(overall: Trend, whitened_basis: Floats) -> float:
    """How much of the overall trend is news to a patch: what is left once its own precision is taken off.

    The term that it knows best decides, so that no evidence counts twice.
    """
    own = np.vecdot(whitened_basis.T, whitened_basis.T)
    of_region = overall.precision.diagonal()
    ratios = own[of_region > 0] / of_region[of_region > 0]
    return max(1 - float(ratios.max(initial=0.0)), patch_points.LEAST_OVERALL_SHARE)


def _trend(overall: Trend, basis: Floats, solved: Floats) -> Trend:
    """Of some pools and their share of the overall trend."""
    known = replace(overall, whitened=overall.whitened * np.sqrt(overall_share(overall, solved[:, :-1])))
    return known.absorb(basis, solved)[0]


def factor(held: IndexedRows, pools: Pools, overall: Trend | None = None) -> tuple[FactoredRows, Floats]:
    """Factor some pools as the exact engine would. Also returns L, of which the lower triangle counts."""
    prior, frame = held.prior, held.frame
    rows, basis = pools
    overall = overall or Trend.empty(basis.shape[1])
    anchors = Anchors.among(rows.sites.x, prior, frame) if prior.kernel.intrinsic else None
    anchored = np.empty((len(rows), 0)) if anchors is None else anchors.features(rows.sites, basis, prior, frame)
    jitter = 0.0
    while True:
        lower = prior.cross(rows.sites, rows.sites, frame.origin)
        if anchors is not None:
            blas.subtract_product(lower, anchored, swapped(anchored))
        if prior.noise.batches:
            lower += prior.noise.between(rows.channel)
        diagonal = (lower.diagonal() + prior.noise.of(rows)) * (1 + jitter)
        np.fill_diagonal(lower, diagonal)
        if blas.factor(lower) and has_sound_pivots(lower.diagonal(), diagonal, jitter):
            break
        jitter = next_jitter(jitter)
        if jitter > LARGEST_JITTER:
            raise InputError(
                f"the covariance {prior.kernel.covariance!r} is not positive definite on these observations"
            )

    design = np.column_stack([basis, rows.y - prior.known_part(rows.sites)])
    solved = design.T.copy()
    blas.solve_rows(solved, lower)
    factored = FactoredRows(
        prior=prior,
        frame=frame,
        anchors=anchors,
        jitter=jitter,
        rows=rows,
        factor=Factor.of(lower),
        design=design,
        solved=solved.T,
        anchored=anchored,
        trend=_trend(overall, basis, solved.T),
    )
    return factored, lower


@dataclass(frozen=True)
class PatchSystem:
    """The factored pools of a patch. `planes.System` describes the methods."""

    factored: FactoredRows
    lower: Floats  # the factor of the leading pools
    trend: Trend  # given those

    @classmethod
    def of(cls, factored: FactoredRows, lower: Floats, overall: Trend, leading: int) -> "PatchSystem":
        """From the results of `factor`."""
        trend = _trend(overall, factored.design[:leading, :-1], factored.solved[:leading])
        if not np.array_equal(trend.known, factored.trend.known):  # a term of the drift needs the later pools
            return cls(factored, lower, factored.trend)
        return cls(factored, lower[:leading, :leading], trend)

    def mean(self, cross: Floats, basis: Floats) -> Floats:
        return np.asarray(cross @ self.factored.dual + basis @ self.factored.trend.coefficients)

    def forms(self, cross: Floats, basis: Floats) -> Forms:
        mean = self.mean(cross, basis)
        white = cross[:, : len(self.lower)]
        blas.solve_rows(white, self.lower)
        drift = (basis - white @ self.factored.whitened_basis[: len(self.lower)]) @ self.trend.root
        return Forms(mean, np.hstack([white, drift]), np.hstack([white, -drift]))

    def status(self, basis: Floats) -> Array:
        return self.factored.status(basis)


def leave_out(
    held: IndexedRows, pools: Pools, overall: Trend, readings: Rows, positions: Ints, owner: Ints
) -> Estimates:
    """The field at each reading, given the pools less the readings of its owner. `positions` are of their pools."""
    prior = held.prior
    factored, lower = factor(held, pools, overall)
    own_pools = pools.rows[positions]
    # A pool stands at its centre. The field's rise from there to a reading hardly depends on that one reading.
    pooled = np.flatnonzero(own_pools.channel == GIVEN)
    pool = positions[pooled]
    at_readings = _predict_any(factored, lower, overall, len(lower), readings.sites[pooled])
    at_centres = _predict_any(factored, lower, overall, len(lower), own_pools.sites[pooled])
    pool_means = pools.rows.y[pool] - prior.noise.of(own_pools[pooled]) * factored.dual[pool]
    rise = np.zeros(len(readings))
    rise[pooled] = at_readings.mean - pool_means
    weight = readings.weight.copy()
    weight[pooled] = 1 / prior.noise.of(readings[pooled])

    as_pooled = replace(readings, y=readings.y - rise, weight=weight, channel=own_pools.channel)
    owner = np.unique(owner, return_inverse=True)[1]
    by_owner = readings_by_owner(readings, owner, prior.kernel.responses)
    mean, variance, status = exact_leave_out.from_precision(factored, as_pooled, positions, by_owner, owner)
    variance[pooled] += at_readings.variance - at_centres.variance
    return Estimates(mean + rise, variance, status)


def means_for(
    held: IndexedRows, pools: Pools, overall: Trend, values: Floats, overall_drifts: Floats, sites: Sites
) -> tuple[Floats, Array]:
    """As `Engine.means_for`, for (m, pools) values, whose overall drifts have these (m, terms) coefficients."""
    factored, _ = factor(held, pools, overall)
    pull = overall_share(overall, factored.whitened_basis) * overall_drifts @ overall.precision
    return factored.means_from(factored.duals_for(values, pull), sites)


def predict(
    held: IndexedRows,
    pools: Pools,
    overall: Trend,
    selections: Selections,
    sites: Sites,
    shares: Shares,
    variance: bool,
) -> Estimates:
    """For each target that `shares` lists, the answer of its patch. `pools` are those of `selections`."""
    if sites.all_plain and not held.general and not held.prior.kernel.intrinsic:
        out, is_solved = _predict_points(held, pools, overall, selections, sites, shares, variance)
    else:
        out, is_solved = estimates.unfilled(len(shares.targets)), np.zeros(len(shares.patches), bool)
    for group in np.flatnonzero(~is_solved).tolist():
        factored, lower = factor(held, pools.take(slice(*selections.bounds[group : group + 2])), overall)
        leading = selections.leading[group] if variance else None
        span = shares.span(group)
        estimates.fill(out, span, _predict_any(factored, lower, overall, leading, sites[shares.targets[span]]))
    return out


def _predict_points(
    held: IndexedRows,
    pools: Pools,
    overall: Trend,
    selections: Selections,
    sites: Sites,
    shares: Shares,
    variance: bool,
) -> tuple[Estimates, Bools]:
    """By the compiled kernel. Also returns which patches it solved."""
    prior, frame, rows = held.prior, held.frame, pools.rows
    systems = patch_points.Systems(
        points=patch_points.Points(prior.columns(rows.sites, frame.origin), np.ascontiguousarray(pools.basis)),
        y=rows.y - prior.known_part(rows.sites),
        noise=prior.noise.of(rows),
        bounds=selections.bounds,
        leading=selections.leading,
        overall=np.column_stack([overall.precision, overall.precision @ overall.coefficients]),
    )
    listed = shares.targets
    if 2 * len(listed) < len(sites):  # these patches have only a few of the targets
        sites, listed = sites[listed], np.arange(len(listed))
    basis = np.ascontiguousarray(prior.basis(sites, frame.centre))
    targets = patch_points.Points(prior.columns(sites, frame.origin), basis)
    mean, explained, status, is_solved = patch_points.predict_patches(
        prior.merged_program, systems, targets, listed, shares.bounds, variance
    )
    response = sites.response[listed]
    return Estimates(mean + prior.mean[response], prior.kernel.sills[response] - explained, status), is_solved


def _predict_any(factored: FactoredRows, lower: Floats, overall: Trend, leading: int | None, sites: Sites) -> Estimates:
    """Any functionals from one patch, with a variance from its `leading` pools unless that is None."""
    if not len(sites):
        return estimates.unfilled(0)
    prior = factored.prior
    system = PatchSystem.of(factored, lower, overall, len(lower) if leading is None else leading)

    def predict_chunk(chunk: Sites) -> Estimates:
        basis, anchored, cross = factored.against(chunk)
        if leading is None:
            mean, variance = system.mean(cross, basis), np.full(len(chunk), np.nan)
        else:
            mean, left, right = system.forms(cross, basis)
            variance = prior.variance(chunk, factored.frame.origin) - np.vecdot(left, right)
            if factored.anchors is not None:
                variance -= np.vecdot(anchored, swapped(anchored))
        return Estimates(mean + prior.known_part(chunk), variance, system.status(basis))

    firsts = range(0, len(sites), _TARGETS_AT_A_TIME)
    return estimates.joined(predict_chunk(sites[first : first + _TARGETS_AT_A_TIME]) for first in firsts)
