"""Virtual anchors, which turn an intrinsic covariance into a positive-definite one.

With p the Lagrange basis of the needed drift on the anchors z, and h(x) = k(x, z) - p(x) C / 2
for C = k(z, z) + c I, the covariance k(x, y) - p(x)·h(y) - h(x)·p(y) gives the same predictor.
It is the reproducing kernel in Wendland, "Scattered Data Approximation" (2005), chapter 10.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.prior import Frame, Prior
from onlinekrig.field.drift import Drift
from onlinekrig.field.kernel import Element
from onlinekrig.field.sites import Sites

_CANDIDATES_PER_ANCHOR = 8  # enough for pivoting to find well-spread ones
_LIFT = 1 / 16  # c, as a share of the covariance across the box; of like size, so that no digits are lost
_FLAT = 1e-3  # a side of the box that is shorter than this share of the longest, in scales


@dataclass(frozen=True)
class Anchors:
    """One anchor for each response and each term of the drift that the covariance needs."""

    sites: Sites  # z
    columns: Bools  # which columns of the drift are needed
    lagrange: Floats  # from those columns to p
    gram: Floats  # C

    @classmethod
    def among(cls, x: Floats, prior: Prior, frame: Frame) -> "Anchors":
        """Well-spread anchors in the box of some points."""
        responses = prior.kernel.responses
        needed = np.count_nonzero(prior.drift.intrinsic)
        candidates = _candidates(x, prior, _CANDIDATES_PER_ANCHOR * (int(needed) + 1))
        basis = _needed_basis(prior.drift, candidates, frame.centre)
        _, best_first = qr((basis / np.abs(basis).max(axis=0)).T, mode="r", pivoting=True)
        chosen = best_first[:needed]

        sites = _for_each_response(candidates[chosen], responses)
        around = _for_each_response(candidates, responses)
        is_same_response = sites.response[:, None] == around.response
        sizes = np.where(is_same_response, np.abs(prior.cross(sites, around, frame.origin)), 0.0).max(axis=1)
        return cls(
            sites=sites,
            columns=np.tile(prior.drift.intrinsic, responses),
            lagrange=np.asarray(np.kron(np.eye(responses), np.linalg.inv(basis[chosen])), float),
            gram=prior.cross(sites, sites, frame.origin) + np.diag(_LIFT * sizes),
        )

    def features(self, sites: Sites, basis: Floats, prior: Prior, frame: Frame) -> Floats:
        """(n, 2 · anchors) p, then h, for sites whose drift is `basis`."""
        p = basis[:, self.columns] @ self.lagrange
        h = prior.cross(sites, self.sites, frame.origin) - p @ self.gram / 2
        return np.hstack([p, h])


def swapped(features: Floats) -> Floats:
    """h, then p: `a @ swapped(b).T` is what the anchors take off the covariance."""
    return np.roll(features, features.shape[1] // 2, axis=1)


def _for_each_response(x: Floats, responses: int) -> Sites:
    return Sites.points(np.tile(x, (responses, 1)), np.repeat(np.arange(responses), len(x)))


def _needed_basis(drift: Drift, x: Floats, centre: Floats) -> Floats:
    """The intrinsic terms alone, as a user's function may be undefined at made-up points."""
    exponents = drift.exponents[drift.intrinsic]
    used = np.flatnonzero(exponents.any(axis=0))
    variables = tuple(drift.variables[at] for at in used)
    polynomial = replace(drift, responses=1, variables=variables, exponents=exponents[:, used])
    return polynomial.at_points(x, np.zeros(len(x), int), centre[used])


def _candidates(x: Floats, prior: Prior, count: int) -> Floats:
    """Points scattered over the box of x, the same each time. They keep to one level of a category."""
    space = prior.kernel.space
    factors = x.shape[1]
    if len(x):
        low, high = x.min(axis=0), x.max(axis=0)
    else:
        low = high = np.zeros(factors)
    widths = high - low
    for element in prior.kernel.elements:
        if element.profile.is_intrinsic:
            widths = _thickened(widths, element)
    points = (low + high) / 2 + widths * (np.random.default_rng(0).random((count, factors)) - 0.5)
    for name in space.levels:
        points[:, space.index(name)] = low[space.index(name)]
    return np.asarray(points)


def _thickened(widths: Floats, element: Element) -> Floats:
    """The sides of a box, with flat ones as long as the longest: anchors in a plane determine no slope."""
    widths = widths.copy()
    first_factors = [axis.factors[0] for axis in element.axes]
    longest = (widths[first_factors] / element.scales).max() or 1.0  # in scales
    for axis, scale in zip(element.axes, element.scales, strict=True):
        if axis.kind == "category":
            continue
        factors = list(axis.factors)
        # On the sphere, widths are in degrees and the scale is in km.
        thickness = max(widths[factors].max(), 1.0) if axis.kind == "sphere" else longest * scale
        is_flat = widths[factors] < _FLAT * longest * scale
        widths[factors] = np.where(is_flat, thickness, widths[factors])
    return widths
