"""Functionals as weighted sums of point values and point derivatives (atoms)."""

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.errors import KrigingWarning
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import OWN_RESPONSE, RESPONSE, WEIGHT, Sites
from onlinekrig.field.space import EARTH_RADIUS_KM

MAX_NODES = 2048  # quadrature nodes in one block
_BASE_NODES = {1: 24, 2: 6, 3: 4}  # for each factor, by the number of factors spanned
_TOO_WIDE = (
    f"a block is too wide for its {MAX_NODES} nodes to resolve the covariance's shortest scale, so "
    "its mean and variance are rough; write it as a sum of smaller blocks"
)


class Atoms(NamedTuple):
    """Atoms of one derivative order. Site i owns those from `start[i]` to `start[i + 1]`."""

    orders: tuple[int, ...]
    start: Ints
    x: Floats
    response: Ints
    weight: Floats
    spread: Bools  # (atoms, d) along which factors the atom stands for a stretch

    @property
    def owner(self) -> Ints:
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))


def resolution(kernel: Kernel) -> Floats:
    """(d,) the shortest distance along each factor over which the covariance changes much."""
    finest = np.full(len(kernel.space.names), np.inf)
    for element in kernel.elements:
        if element.profile.family in ("nugget", "power"):
            continue
        for axis, scale in zip(element.axes, element.scales, strict=True):
            length = element.scales.min() if element.angles.size else scale
            if element.period is not None:
                length = element.period * min(scale, 1.0) / (2 * np.pi)
            if axis.kind == "sphere":
                length = np.degrees(length / EARTH_RADIUS_KM)
            if element.profile.family in ("spherical", "cubic", "wendland"):
                length /= 3
            finest[list(axis.factors)] = np.minimum(finest[list(axis.factors)], length)
    return finest


def expand(sites: Sites, finest: Floats, latitude: int | None = None) -> list[Atoms]:
    """Atoms by derivative order. Blocks get Gauss-Legendre nodes, more when wide for `finest`."""
    n, d = sites.x.shape
    parts = sites.parts.copy() if sites.parts.shape[1] else np.zeros((n, 1, 2 + 3 * d))
    plain = sites.plain
    parts[plain, 0, WEIGHT], parts[plain, 0, RESPONSE] = 1, OWN_RESPONSE
    owner, which = np.nonzero(parts[:, :, WEIGHT])
    flat = parts[owner, which]
    response = np.where(flat[:, RESPONSE] == OWN_RESPONSE, sites.response[owner], flat[:, RESPONSE])
    centre = sites.x[owner] + flat[:, 2 : 2 + d]
    orders, half = flat[:, 2 + d : 2 + 2 * d].astype(int), flat[:, 2 + 2 * d :]
    part, offset, share = _quadrature(half, finest)
    x = centre[part] + offset
    if latitude is not None and half[:, latitude].any():  # a mean over the sphere is by area
        share = share * np.maximum(np.cos(np.radians(x[:, latitude])), 1e-300)
        share /= np.bincount(part, share)[part]
    groups = []
    kinds, kind_of = _distinct_rows(orders)
    for kind, order in enumerate(kinds):
        chosen = np.flatnonzero(kind_of[part] == kind)
        of = part[chosen]
        start = np.searchsorted(owner[of], np.arange(n + 1))
        weight = flat[of, WEIGHT] * share[chosen]
        responses = response[of].astype(np.int32)
        groups.append(Atoms(tuple(order.tolist()), start, x[chosen], responses, weight, half[of] > 0))
    return groups


def _distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    if len(rows) and (rows == rows[0]).all():
        return rows[:1], np.zeros(len(rows), int)
    kinds, kind_of = np.unique(rows, axis=0, return_inverse=True)
    return kinds, kind_of.ravel()


def _quadrature(half: Floats, finest: Floats) -> tuple[Ints, Floats, Floats]:
    """For every node: its part, its offset from the centre and its share of the mean."""
    if not half.any():
        return np.arange(len(half)), half, np.ones(len(half))
    spanned = np.count_nonzero(half, axis=1)
    base = np.array([_BASE_NODES.get(count, 3) for count in range(half.shape[1] + 1)])[spanned]
    per_scale = np.where(spanned == 1, 16, 3)[:, None]
    extra = np.minimum(np.floor(2 * per_scale * half / finest + 1e-6), MAX_NODES)
    rules, rule_of = _distinct_rows(np.where(half > 0, base[:, None] + extra, 1).astype(int))
    pieces = []
    for rule, counts in enumerate(rules):
        nodes, shares = _unit_rule(tuple(counts.tolist()))
        chosen = np.flatnonzero(rule_of == rule)
        # Gauss-Legendre nodes lie farthest apart in the middle, by π · half / count.
        if (np.pi * half[chosen] / _affordable(tuple(counts.tolist())) > 1.5 * finest).any():
            warnings.warn(_TOO_WIDE, KrigingWarning, stacklevel=2)
        offsets = (half[chosen, None] * nodes).reshape(-1, half.shape[1])
        pieces.append((np.repeat(chosen, len(nodes)), offsets, np.tile(shares, len(chosen))))
    part, offset, share = (np.concatenate(column) for column in zip(*pieces, strict=True))
    order = np.argsort(part, kind="stable")
    return part[order], offset[order], share[order]


@lru_cache(maxsize=256)
def _affordable(wanted: tuple[int, ...]) -> Ints:
    counts = np.array(wanted)
    while counts.prod(dtype=float) > MAX_NODES and counts.max() > 3:
        counts[np.argmax(counts)] -= 1
    return counts


@lru_cache(maxsize=256)
def _unit_rule(wanted: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Nodes in [-1, 1]^d and weights that sum to one."""
    from scipy.special import roots_legendre

    counts = _affordable(wanted)
    spanned = counts > 1
    if counts.prod(dtype=float) > MAX_NODES:  # too many factors for a product rule
        from scipy.stats import qmc

        half = 2 * qmc.Sobol(len(counts), seed=0).random(MAX_NODES // 2) - 1
        return np.vstack([half, -half]) * spanned, np.full(MAX_NODES, 1 / MAX_NODES)
    nodes, weights = np.zeros((1, len(counts))), np.ones(1)
    for column in np.flatnonzero(spanned):
        roots, shares = roots_legendre(counts[column])
        nodes = np.repeat(nodes, len(roots), axis=0)
        nodes[:, column] = np.tile(roots, len(weights))
        weights = np.outer(weights, shares / 2).ravel()
    return nodes, weights


def subdivided(x: Floats, parts: Floats, data: Floats, kernel: Kernel) -> Floats:
    """Blocks as sums of smaller ones where they hold many data, whose detail their nodes would miss."""
    d = x.shape[1]
    if not len(data) or min(element.profile.smoothness for element in kernel.elements) > 50:
        return parts
    centre, half = x[:, None] + parts[:, :, 2 : 2 + d], parts[:, :, 2 + 2 * d :]
    spanned = half.any(axis=(0, 1))
    size = half.max(axis=(0, 1))[spanned]
    held = cKDTree(data[:, spanned] / size).query_ball_point(
        centre[:, :, spanned] / size, (half[:, :, spanned] / size).max(axis=2), np.inf, return_length=True
    )
    count = np.maximum(np.count_nonzero(half, axis=2), 1)
    splits = np.clip(
        np.ceil((held / 12) ** (1 / count)), 1, np.floor((64.5 / parts.shape[1]) ** (1 / count)).clip(1)
    ).astype(int)
    if kernel.space.lonlat or splits.max() == 1:
        return parts
    pieces: list[list[Floats]] = [[] for _ in x]
    for site, part in np.ndindex(splits.shape):
        sides = np.where(half[site, part] > 0, splits[site, part], 1)
        for corner in np.ndindex(*sides):
            piece = parts[site, part].copy()
            piece[WEIGHT] /= sides.prod()
            piece[2 : 2 + d] += half[site, part] * ((2 * np.array(corner) + 1) / sides - 1)
            piece[2 + 2 * d :] /= sides
            pieces[site].append(piece)
    finer = np.zeros((len(x), max(map(len, pieces)), parts.shape[2]))
    for site, own in enumerate(pieces):
        finer[site, : len(own)] = own
    return finer
