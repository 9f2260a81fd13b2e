"""Functionals as weighted sums of point values and point derivatives (atoms)."""

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import roots_legendre

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.errors import KrigingWarning
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import OWN_RESPONSE, Sites, part_width
from onlinekrig.field.space import EARTH_RADIUS_KM

MAX_NODES = 2048  # quadrature nodes in one block

# Along each of its sides a block has some nodes in any case, and more for each scale of its width.
# A line can afford many more than a box, whose nodes multiply.
_BASE_NODES = {1: 24, 2: 6, 3: 4}  # by the number of factors spanned
_LEAST_NODES = 3
_NODES_PER_SCALE_ON_A_LINE = 16
_NODES_PER_SCALE_IN_A_BOX = 3
_COUNT_SLACK = 1e-6  # keeps round-off from taking a node off a width that is a whole number of scales
_WIDEST_GAP = 1.5  # between nodes, in scales; beyond it they miss detail

_SCALES_IN_A_RANGE = 3  # a compact family ends at r = 1, where an exponential has fallen to 5% at r = 3
_TINY = 1e-300  # keeps the area of a node at a pole above zero

_NEARLY_ANALYTIC = 50  # a field that is smoother than this has no detail between a block's nodes
_DATA_PER_PIECE = 12  # about as many as the nodes of one block can follow
_MAX_PIECES = 64.5  # of one functional; the half keeps roots of 64 from rounding down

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
        """(atoms,) the site that each belongs to."""
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))


class _Nodes(NamedTuple):
    """The quadrature nodes of many parts, in the order of the parts."""

    part: Ints
    offset: Floats  # (nodes, d) from the centre of the part
    share: Floats  # of the part's mean


def resolution(kernel: Kernel) -> Floats:
    """(d,) the shortest distance along each factor over which the covariance changes much."""
    finest = np.full(len(kernel.space.names), np.inf)
    for element in kernel.elements:
        if element.profile.is_white or element.profile.is_intrinsic:
            continue  # they look alike at every scale
        for axis, scale in zip(element.axes, element.scales, strict=True):
            if element.period is not None:
                length = element.period * min(scale, 1.0) / (2 * np.pi)
            elif element.angles.size:  # the shortest scale may point along any factor
                length = element.scales.min()
            else:
                length = scale
            if axis.kind == "sphere":
                length = np.degrees(length / EARTH_RADIUS_KM)
            if element.profile.is_compact:
                length /= _SCALES_IN_A_RANGE
            factors = list(axis.factors)
            finest[factors] = np.minimum(finest[factors], length)
    return finest


def expand(sites: Sites, finest: Floats, latitude: int | None = None) -> list[Atoms]:
    """Atoms by derivative order. Blocks get Gauss-Legendre nodes, more when wide for `finest`.

    `latitude` is the column of that factor, if the sites are on the sphere.
    """
    is_plain = sites.plain
    sites = _with_a_part_for_points(sites)
    parts = np.nonzero(sites.weights)
    owner = parts[0]
    weight = sites.weights[parts]
    named = sites.named_responses[parts]
    response = np.where(is_plain[owner] | (named == OWN_RESPONSE), sites.response[owner], named)
    centre = sites.x[owner] + sites.offsets[parts]
    half_width = sites.half_widths[parts]

    nodes = _quadrature(half_width, finest)
    x = centre[nodes.part] + nodes.offset
    share = nodes.share
    if latitude is not None and half_width[:, latitude].any():  # a mean over the sphere is by area
        share = share * np.maximum(np.cos(np.radians(x[:, latitude])), _TINY)
        share /= np.bincount(nodes.part, share)[nodes.part]

    groups = []
    distinct_orders, group_of_part = _distinct_rows(sites.orders[parts].astype(int))
    for group, orders in enumerate(distinct_orders):
        chosen = np.flatnonzero(group_of_part[nodes.part] == group)
        part = nodes.part[chosen]
        groups.append(
            Atoms(
                orders=tuple(orders.tolist()),
                start=np.searchsorted(owner[part], np.arange(len(sites) + 1)),
                x=x[chosen],
                response=response[part].astype(np.int32),
                weight=weight[part] * share[chosen],
                spread=half_width[part] > 0,
            )
        )
    return groups


def _with_a_part_for_points(sites: Sites) -> Sites:
    """A copy in which a plain value, which has no parts, has one of weight 1."""
    count, factors = sites.x.shape
    parts = sites.parts.copy() if sites.parts.size else np.zeros((count, 1, part_width(factors)))
    filled = Sites(sites.x, sites.response, parts)
    filled.weights[sites.plain, 0] = 1
    return filled


def _distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, and for each row which of them it is."""
    if len(rows) and (rows == rows[0]).all():  # the usual case, which needs no sorting
        return rows[:1], np.zeros(len(rows), int)
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    return distinct, which.ravel()


def _quadrature(half_width: Floats, finest: Floats) -> _Nodes:
    """The nodes of parts with these half-widths (parts, d). A point has one."""
    count, factors = half_width.shape
    if not half_width.any():
        return _Nodes(part=np.arange(count), offset=half_width, share=np.ones(count))
    pieces = []
    rules, rule_of_part = _distinct_rows(_wanted_nodes(half_width, finest))
    for rule, counts in enumerate(rules):
        wanted = tuple(counts.tolist())
        unit_nodes, shares = _unit_rule(wanted)
        chosen = np.flatnonzero(rule_of_part == rule)
        gaps_in_the_middle = np.pi * half_width[chosen] / _affordable(wanted)  # which are the widest
        if (gaps_in_the_middle > _WIDEST_GAP * finest).any():
            warnings.warn(_TOO_WIDE, KrigingWarning, stacklevel=2)
        offsets = (half_width[chosen, None] * unit_nodes).reshape(-1, factors)
        pieces.append(_Nodes(np.repeat(chosen, len(unit_nodes)), offsets, np.tile(shares, len(chosen))))
    part, offset, share = (np.concatenate(column) for column in zip(*pieces, strict=True))
    order = np.argsort(part, kind="stable")
    return _Nodes(part[order], offset[order], share[order])


def _wanted_nodes(half_width: Floats, finest: Floats) -> Ints:
    """(parts, d) how many nodes each part should have along each factor."""
    spanned = np.count_nonzero(half_width, axis=1)
    base_by_spanned = np.array([_BASE_NODES.get(count, _LEAST_NODES) for count in range(half_width.shape[1] + 1)])
    per_scale = np.where(spanned == 1, _NODES_PER_SCALE_ON_A_LINE, _NODES_PER_SCALE_IN_A_BOX)[:, None]
    extra = np.minimum(np.floor(2 * per_scale * half_width / finest + _COUNT_SLACK), MAX_NODES)
    return np.where(half_width > 0, base_by_spanned[spanned, None] + extra, 1).astype(int)


@lru_cache(maxsize=256)
def _affordable(wanted: tuple[int, ...]) -> Ints:
    """The wanted numbers of nodes, with the largest cut until their product is within the limit."""
    counts = np.array(wanted)
    while counts.prod(dtype=float) > MAX_NODES and counts.max() > _LEAST_NODES:
        counts[np.argmax(counts)] -= 1
    return counts


@lru_cache(maxsize=256)
def _unit_rule(wanted: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Nodes in [-1, 1]^d and weights that sum to one."""
    counts = _affordable(wanted)
    is_spanned = counts > 1
    if counts.prod(dtype=float) > MAX_NODES:
        return _sobol_rule(is_spanned)
    nodes = np.zeros((1, len(counts)))
    weights = np.ones(1)
    for column in np.flatnonzero(is_spanned):
        roots, shares = roots_legendre(counts[column])
        nodes = np.repeat(nodes, len(roots), axis=0)
        nodes[:, column] = np.tile(roots, len(weights))
        weights = np.outer(weights, shares / 2).ravel()
    return nodes, weights


def _sobol_rule(is_spanned: Bools) -> tuple[Floats, Floats]:
    """For too many factors for a product rule. Each node has its mirror image, so a slope averages out."""
    from scipy.stats import qmc  # scipy.stats is slow to load, and start-up does without it

    points = 2 * qmc.Sobol(len(is_spanned), seed=0).random(MAX_NODES // 2) - 1
    nodes = np.where(is_spanned, np.vstack([points, -points]), 0.0)
    return nodes, np.full(MAX_NODES, 1 / MAX_NODES)


def subdivided(x: Floats, parts: Floats, data: Floats, kernel: Kernel) -> Floats:
    """The parts of functionals at x, with blocks cut into smaller ones where they hold many data.

    The mean has detail around each of the points `data`, which a block's own nodes would miss.
    """
    is_smooth = min(element.profile.smoothness for element in kernel.elements) > _NEARLY_ANALYTIC
    if not len(data) or is_smooth or kernel.space.lonlat:
        return parts
    blocks = Sites(x, np.zeros(len(x), np.int32), parts)
    cuts = _pieces_per_side(blocks, data)
    if cuts.max() == 1:
        return parts
    sides = np.where(blocks.half_widths > 0, cuts[:, :, None], 1)  # (n, p, d)
    counts = sides.prod(axis=2)
    finer = Sites(x, blocks.response, np.zeros((len(x), counts.sum(axis=1).max(), parts.shape[2])))
    ends = np.cumsum(counts, axis=1)
    for site, part in np.ndindex(counts.shape):
        own_sides = sides[site, part]
        pieces = slice(ends[site, part] - counts[site, part], ends[site, part])
        cells = np.array(list(np.ndindex(*own_sides)))
        finer.parts[site, pieces] = parts[site, part]
        finer.weights[site, pieces] /= counts[site, part]
        finer.offsets[site, pieces] += blocks.half_widths[site, part] * ((2 * cells + 1) / own_sides - 1)
        finer.half_widths[site, pieces] /= own_sides
    return finer.parts


def _pieces_per_side(blocks: Sites, data: Floats) -> Ints:
    """(n, p) into how many pieces each side of each part is cut."""
    half_width = blocks.half_widths
    is_spanned = half_width.any(axis=(0, 1))
    # In these units the blocks are about cubes, so that a ball in the maximum norm counts their data.
    unit = half_width.max(axis=(0, 1))[is_spanned]
    centres = (blocks.x[:, None] + blocks.offsets)[:, :, is_spanned] / unit
    radii = (half_width[:, :, is_spanned] / unit).max(axis=2)
    held = cKDTree(data[:, is_spanned] / unit).query_ball_point(centres, radii, p=np.inf, return_length=True)
    dimension = np.maximum(np.count_nonzero(half_width, axis=2), 1)
    wanted = np.ceil((held / _DATA_PER_PIECE) ** (1 / dimension))
    pieces_per_part = _MAX_PIECES / half_width.shape[1]
    most = np.maximum(np.floor(pieces_per_part ** (1 / dimension)), 1)
    return np.asarray(np.clip(wanted, 1, most), int)
