"""Virtual anchors, which turn an intrinsic covariance into a positive-definite one.

With p the Lagrange basis of the needed drift on the anchors z, and h(x) = k(x, z) - p(x) C / 2
for C = k(z, z) + c I, the covariance k(x, y) - p(x)·h(y) - h(x)·p(y) gives the same predictor.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.prior import Frame, Prior
from onlinekrig.field.drift import Drift
from onlinekrig.field.sites import Sites


@dataclass(frozen=True)
class Anchors:
    sites: Sites
    columns: Bools  # of the drift
    lagrange: Floats
    gram: Floats

    @classmethod
    def among(cls, x: Floats, prior: Prior, frame: Frame) -> "Anchors":
        """Well-spread anchors in the box of some points."""
        drift, kernel = prior.drift, prior.kernel
        needed, q = int(drift.intrinsic.sum()), kernel.responses
        candidates = _candidates(x, prior, 8 * needed + 8)
        basis = _needed_basis(drift, candidates, frame.centre)
        chosen = qr((basis / np.abs(basis).max(axis=0)).T, mode="r", pivoting=True)[1][:needed]
        sites = Sites.points(np.tile(candidates[chosen], (q, 1)), np.repeat(np.arange(q), needed))
        around = Sites.points(np.tile(candidates, (q, 1)), np.repeat(np.arange(q), len(candidates)))
        own = sites.response[:, None] == around.response
        size = (np.abs(prior.cross(sites, around, frame.origin)) * own).max(axis=1)
        gram = prior.cross(sites, sites, frame.origin) + np.diag(size / 16)
        lagrange = np.kron(np.eye(q), np.linalg.inv(basis[chosen]))
        return cls(sites, np.tile(drift.intrinsic, q), np.asarray(lagrange, float), gram)

    def features(self, sites: Sites, basis: Floats, prior: Prior, frame: Frame) -> Floats:
        """(n, 2 · anchors): p, then h."""
        p = basis[:, self.columns] @ self.lagrange
        return np.hstack([p, prior.cross(sites, self.sites, frame.origin) - p @ self.gram / 2])


def swapped(features: Floats) -> Floats:
    """h, then p: `a @ swapped(b).T` is what the anchors take off the covariance."""
    return np.roll(features, features.shape[1] // 2, axis=1)


def _needed_basis(drift: Drift, x: Floats, centre: Floats) -> Floats:
    """The intrinsic terms alone, as a user's function may be undefined at made-up points."""
    exponents = drift.exponents[drift.intrinsic]
    used = np.flatnonzero(exponents.any(axis=0))
    variables = tuple(drift.variables[at] for at in used)
    polynomial = replace(drift, responses=1, variables=variables, exponents=exponents[:, used])
    return polynomial.at_points(x, np.zeros(len(x), int), centre[used])


def _candidates(x: Floats, prior: Prior, count: int) -> Floats:
    space = prior.kernel.space
    low, high = (x.min(axis=0), x.max(axis=0)) if len(x) else np.zeros((2, x.shape[1]))
    width = high - low
    for element in prior.kernel.elements:
        if element.profile.family == "power":  # a flat box borrows its thickness from the rest
            factors = [axis.factors[0] for axis in element.axes]
            widest = (width[factors] / element.scales).max() or 1.0
            for axis, scale in zip(element.axes, element.scales, strict=True):
                thin = width[list(axis.factors)] < 1e-3 * widest * scale
                fallback = max(width[list(axis.factors)].max(), 1.0) if axis.kind == "sphere" else widest * scale
                if axis.kind != "category":
                    width[list(axis.factors)] = np.where(thin, fallback, width[list(axis.factors)])
    points = (low + high) / 2 + width * (np.random.default_rng(0).random((count, x.shape[1])) - 0.5)
    for name in space.levels:
        points[:, space.index(name)] = low[space.index(name)]
    return np.asarray(points)
