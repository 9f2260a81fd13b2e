"""The kriging system of one patch."""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import blas, estimates, exact_leave_out
from onlinekrig.engines.anchors import Anchors, swapped
from onlinekrig.engines.cholesky import Factor, has_sound_pivots, next_jitter
from onlinekrig.engines.compiled.systems import LARGEST_JITTER
from onlinekrig.engines.factored import FactoredRows
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.rows import GIVEN, Rows, readings_by_owner
from onlinekrig.engines.summaries.cell_tree import Pools
from onlinekrig.engines.trend import Trend
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites

_TARGETS_AT_A_TIME = 512  # whose covariances with the pools stay in the processor's cache


def factor(prior: Prior, frame: Frame, pools: Pools) -> tuple[FactoredRows, Floats]:
    """Factor some pools as the exact engine would. Also returns L, of which the lower triangle counts."""
    rows, basis = pools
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
        trend=Trend.empty(basis.shape[1]).absorb(basis, solved.T)[0],
    )
    return factored, lower


def leave_out(prior: Prior, frame: Frame, pools: Pools, readings: Rows, positions: Ints, owner: Ints) -> Estimates:
    """The field at each reading, given the pools less the readings of its owner. `positions` are of their pools."""
    factored, _ = factor(prior, frame, pools)
    own_pools = pools.rows[positions]
    is_pooled = own_pools.channel == GIVEN
    weight = readings.weight.copy()
    weight[is_pooled] = 1 / prior.noise.of(readings[is_pooled])
    as_pooled = replace(readings, weight=weight, channel=own_pools.channel)
    owner = np.unique(owner, return_inverse=True)[1]
    by_owner = readings_by_owner(readings, owner, prior.kernel.responses)
    found = exact_leave_out.from_precision(factored, as_pooled, positions, by_owner, owner)
    # That was the field at the pool's centre. One reading hardly changes its rise from there to the reading.
    basis, _, cross = factored.against(readings.sites[is_pooled])
    at_readings = cross @ factored.dual + basis @ factored.trend.coefficients
    pool = positions[is_pooled]
    at_pools = factored.values[pool] - prior.noise.of(pools.rows[pool]) * factored.dual[pool]
    found.mean[is_pooled] += at_readings - at_pools
    return found


@dataclass(frozen=True)
class PatchSystem:
    """Gives the mean from all pools of a patch, and the variance from the leading ones.

    The mean costs O(n) a target and the variance O(n²). The later pools hardly lower the variance,
    and leaving them out errs on the safe side.
    """

    factored: FactoredRows
    inverse: Floats  # of the leading block of L
    trend: Trend  # of the leading pools

    @classmethod
    def of(cls, prior: Prior, frame: Frame, pools: Pools, leading: int) -> "PatchSystem":
        factored, lower = factor(prior, frame, pools)
        trend = Trend.empty(len(prior.drift)).absorb(pools.basis[:leading], factored.solved[:leading])[0]
        if not np.array_equal(trend.known, factored.trend.known):  # a term of the drift needs the later ones
            leading, trend = len(lower), factored.trend
        inverse = lower[:leading, :leading].copy()
        blas.invert_lower(inverse)
        return cls(factored, inverse, trend)

    @property
    def size(self) -> int:
        """In bytes, roughly."""
        return self.inverse.nbytes + 4 * len(self.factored) ** 2

    def predict(self, sites: Sites, variance: bool) -> Estimates:
        if len(sites) <= _TARGETS_AT_A_TIME:
            return self._predict(sites, variance)
        firsts = range(0, len(sites), _TARGETS_AT_A_TIME)
        return estimates.joined(self._predict(sites[first : first + _TARGETS_AT_A_TIME], variance) for first in firsts)

    def _predict(self, sites: Sites, with_variance: bool) -> Estimates:
        factored = self.factored
        prior = factored.prior
        basis, anchored, cross = factored.against(sites)
        mean = cross @ factored.dual + basis @ factored.trend.coefficients + prior.known_part(sites)
        if not with_variance:
            return Estimates(mean, np.full(len(sites), np.nan), factored.status(basis))
        leading = len(self.inverse)
        white = cross[:, :leading]
        blas.multiply_rows(white, self.inverse)
        drift = (basis - white @ factored.whitened_basis[:leading]) @ self.trend.root
        variance = prior.variance(sites, factored.frame.origin) - np.vecdot(white, white) + np.vecdot(drift, drift)
        if factored.anchors is not None:
            variance -= np.vecdot(anchored, swapped(anchored))
        return Estimates(mean, variance, factored.status(basis))
