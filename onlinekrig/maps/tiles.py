"""Computing the patches of one tile."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.forest import lattice_order
from onlinekrig.engines.protocol import Locality
from onlinekrig.engines.reach import Reach
from onlinekrig.field.sites import Sites
from onlinekrig.inference.finishing import finish, for_responses, reading_noise, with_time_flag
from onlinekrig.inference.predictors import estimates
from onlinekrig.inference.results import Prediction
from onlinekrig.inference.simulation import Simulator
from onlinekrig.maps.layers import Layer
from onlinekrig.maps.nodes import MASK, Nodes
from onlinekrig.maps.tiling import Region, covering
from onlinekrig.status import STATUS_TYPE, Status
from onlinekrig.stream.state import State

Trailing = dict[str, list[Any]]  # the dimensions that follow the grid's, with their coordinates
Index = list[Ints]  # of some nodes: an array of positions for each dimension

_LONGEST_LATTICE_SIDE = 2048  # the waves along a side are held for all its nodes at once
_JOINED_NODES = 1 << 17  # at most, where patches are predicted together; it bounds the memory
_NODES_IN_A_RUN = 1 << 16  # the same where each patch keeps its own record: a default tile
_TINY = 1e-300  # keeps the longest step above zero
_SHORTEST_STEP = 1e-6  # relative to the longest; a shorter one would not change the order of the nodes


@dataclass(frozen=True)
class Ensemble:
    """Which realizations a map holds."""

    count: int
    seed: int
    conditional: bool
    corners: tuple[tuple[float, ...], ...]  # the first and the last node of the grid


@dataclass(frozen=True)
class Content:
    """What to compute at each node: predictions with their layers, or realizations."""

    layers: tuple[Layer, ...] = ()
    include_noise: bool = False
    ensemble: Ensemble | None = None

    def arrays(self, state: State) -> dict[str, Trailing]:
        """The name of each array to store, with its dimensions beyond the grid's."""
        responses: Trailing = {}
        if len(state.setup.responses) > 1:
            responses["response"] = list(state.setup.responses)
        if self.ensemble is not None:
            realizations: Trailing = {"realization": list(range(self.ensemble.count))}
            return {"simulation": realizations | responses, "status": responses}
        arrays = {"mean": responses, "std": responses, "status": responses}
        for layer in self.layers:
            for name in layer.arrays:
                arrays[name] = responses if layer.by_response else {}
        return arrays

    def simulator(self, state: State) -> Simulator | None:
        """What draws the realizations, if there are any. All tiles can share it."""
        ensemble = self.ensemble
        if ensemble is None:
            return None
        return Simulator(state, range(ensemble.count), ensemble.seed, ensemble.conditional, np.array(ensemble.corners))


@dataclass(frozen=True)
class Piece:
    """The smallest box of nodes around some patches of one tile."""

    region: Region  # in the grid
    nodes: Nodes
    edges: dict[str, Floats]  # of the cells, if a layer needs them
    patches: list[Region]  # in the box

    @classmethod
    def cut(cls, nodes: Nodes, edges: dict[str, Floats], patches: list[Region]) -> "Piece":
        """From the nodes and the cell edges of the whole grid, and patches in it."""
        region = _bounding(patches)
        own_edges = {name: edges[name][:, side] for name, side in zip(nodes.axes, region, strict=True) if name in edges}
        own_patches = [_relative_to(region, patch) for patch in patches]
        return cls(region=region, nodes=nodes.cut(region, later=True), edges=own_edges, patches=own_patches)

    @property
    def whole(self) -> bool:
        """Whether the patches fill the box."""
        return sum(math.prod(_shape(patch)) for patch in self.patches) == math.prod(self.nodes.shape)


def blank(state: State, content: Content, shape: tuple[int, ...]) -> dict[str, Array]:
    """Unfilled arrays for a box of nodes."""
    return {
        name: np.empty((*shape, *map(len, trailing.values())), STATUS_TYPE if name == "status" else float)
        for name, trailing in content.arrays(state).items()
    }


def compute(
    state: State, content: Content, piece: Piece, out: dict[str, Array], strata: list[int], simulator: Simulator | None
) -> Floats:
    """Fill the patches of `out`, which spans the piece. Returns each patch's `Locality.record`.

    `strata` are those of the whole model, of which `state` may hold only a part.
    """
    if simulator is None and piece.whole and _gains_from_joining(state, content):
        joined = replace(piece, patches=covering(piece.nodes.shape, _JOINED_NODES))
        return _compute_patches(state, content, joined, out, strata, None)[[0] * len(piece.patches)]
    return _compute_patches(state, content, piece, out, strata, simulator)


def _gains_from_joining(state: State, content: Content) -> bool:
    """Whether all patches rest on the same rows, and so have one record, and their point values share work."""
    return state.fitted_engine.uses_all_rows and _is_plain_kriging(state, content)


def _is_plain_kriging(state: State, content: Content) -> bool:
    return state.setup.is_kriging and not any(layer.is_functional for layer in content.layers)


def _compute_patches(
    state: State, content: Content, piece: Piece, out: dict[str, Array], strata: list[int], simulator: Simulator | None
) -> Floats:
    """`compute`, with one prediction for each patch, or for each run of them if the engine gains from that."""
    nodes = piece.nodes
    locality = state.fitted_engine.locality()
    if piece.whole and MASK in nodes.fields and nodes.fields[MASK].all():
        for name, array in out.items():
            array[...] = Status.MASKED if name == "status" else np.nan
        return np.array([locality.record(Reach(), strata)] * len(piece.patches), float)
    steps = _relative_steps(locality, nodes)
    waves = None if simulator is None else _unconditional(simulator, nodes)
    records: list[list[float]] = []
    joins = simulator is None and locality.joins_patches and _is_plain_kriging(state, content)
    at_a_time = max(_NODES_IN_A_RUN // math.prod(_shape(piece.patches[0])), 1) if joins else 1
    for first in range(0, len(piece.patches), at_a_time):
        index, x, counts = _wanted_nodes(nodes, piece.patches[first : first + at_a_time], steps, out)
        flat = np.ravel_multi_index(index, nodes.shape)

        reach = Reach()
        if simulator is None:
            arrays = _predict(state, content, piece, index, x, reach)
        else:
            arrays = _simulate(simulator, x, None if waves is None else waves[:, flat], reach)
        for name, values in arrays.items():
            trailing_shape = out[name].shape[len(index) :]
            out[name].reshape(-1, *trailing_shape)[flat] = values
        bounds = np.cumsum([0, *counts]) * len(state.setup.responses)
        reaches = [reach.of_points(slice(*span)) for span in pairwise(bounds)] if len(counts) > 1 else [reach]
        records += [locality.record(own, strata) for own in reaches]
    return np.array(records, float)


def _wanted_nodes(
    nodes: Nodes, patches: list[Region], steps: tuple[float, ...], out: dict[str, Array]
) -> tuple[Index, Floats, list[int]]:
    """The nodes to predict in one patch after the other, their points, and how many each patch has."""
    indexes, points = [], []
    for patch in patches:
        order = _visiting_order(_shape(patch), steps)
        index = [positions + side.start for positions, side in zip(order, patch, strict=True)]
        x = nodes.points(index)
        if nodes.fields:
            index, x = _without_blank_nodes(nodes, patch, index, x, out)
        indexes.append(index)
        points.append(x)
    if len(patches) > 1:
        index, x = [np.concatenate(along) for along in zip(*indexes, strict=True)], np.concatenate(points)
    return index, x, [len(each) for each in points]


def _without_blank_nodes(
    nodes: Nodes, patch: Region, index: Index, x: Floats, out: dict[str, Array]
) -> tuple[Index, Floats]:
    """Write the nodes of a patch that are masked or lack a covariate. Returns the others."""
    masked = nodes.fields[MASK][tuple(index)] != 0 if MASK in nodes.fields else np.zeros(len(x), bool)
    for name, array in out.items():
        array[patch] = Status.EMPTY if name == "status" else np.nan
    out["status"][tuple(positions[masked] for positions in index)] = Status.MASKED
    wanted = ~masked & np.isfinite(x).all(axis=1)
    return [positions[wanted] for positions in index], x[wanted]


def _predict(state: State, content: Content, piece: Piece, index: Index, x: Floats, reach: Reach) -> dict[str, Array]:
    """The mean, deviation, status and layers at some nodes."""

    def predict(parts: Floats, response: int | None = None, include_noise: bool = False) -> Prediction:
        sites, shape = for_responses(state, x, parts, response)
        if len(state.setup.responses) == 1:
            shape = shape[:1]
        noise = reading_noise(state, sites) if include_noise else None
        return finish(state, sites, estimates(state, sites, reach=reach), shape, noise)

    field = predict(Sites.points(x).parts, include_noise=content.include_noise)
    arrays = {"mean": field.mean, "std": field.std, "status": field.status}
    for layer in content.layers:
        if layer.is_functional:
            # A combination names its responses itself, so it is predicted once.
            result = predict(layer.parts(x, _cells(state, piece, index, x)), None if layer.by_response else 0)
            mean_name, std_name = layer.arrays
            arrays[mean_name] = result.mean
            arrays[std_name] = result.std
        elif layer.kind == "quantile":
            arrays[layer.name] = field.quantile(layer.numbers[0])
        else:
            arrays[layer.name] = field.exceedance(layer.numbers[0])
    return arrays


def _cells(state: State, piece: Piece, index: Index, x: Floats) -> Floats:
    """(2, n, d) the lowest and the highest corner of each node's cell."""
    cells = np.array([x, x])
    for name, positions in zip(piece.nodes.axes, index, strict=True):
        if name in piece.edges:
            cells[:, :, state.space.index(name)] = piece.edges[name][:, positions]
    return cells


def _unconditional(simulator: Simulator, nodes: Nodes) -> Floats | None:
    """(realizations, nodes, responses) over a whole piece, which is far faster than node by node.

    None if the piece is no lattice, because it has covariates, or if it is too long.
    """
    if any(name != MASK for name in nodes.fields):
        return None
    x = nodes.points(np.unravel_index(np.arange(math.prod(nodes.shape)), nodes.shape))
    # The leading dimensions make one side and the rest the other, with as few nodes on both as can be.
    leading = np.cumprod([1, *nodes.shape])
    first_side = leading[np.argmin(leading + len(x) // leading)]
    lattice = x.reshape(first_side, -1, x.shape[1])
    if max(lattice.shape[:2]) > _LONGEST_LATTICE_SIDE:
        return None
    responses = range(len(simulator.state.setup.responses))
    values = [[field.on_lattice(lattice, response).ravel() for response in responses] for field in simulator.fields]
    return np.array(values).swapaxes(1, 2)


def _simulate(simulator: Simulator, x: Floats, waves: Floats | None, reach: Reach) -> dict[str, Array]:
    """The realizations and the status at some nodes. `waves` are their part of `_unconditional`."""
    sites, _ = for_responses(simulator.state, x, Sites.points(x).parts)
    fields = None if waves is None else waves.reshape(len(waves), len(sites))
    values, status = simulator.at(sites, fields, reach)
    status = with_time_flag(simulator.state, sites.x, status)
    if simulator.rests_on_all_rows:
        reach.note_unlimited()
    responses = len(simulator.state.setup.responses)
    shape = (len(x), responses) if responses > 1 else (len(x),)
    return {"simulation": values.reshape(len(values), *shape).swapaxes(0, 1), "status": status.reshape(shape)}


def _relative_steps(locality: Locality, nodes: Nodes) -> tuple[float, ...]:
    """How far one step along each dimension goes, relative to the longest.

    They are rounded to powers of two, so that most tiles share one cached visiting order.
    """
    dimensions = len(nodes.shape)
    # Each column is a node: the second along one dimension, if there is one, and lastly the very first.
    index = np.minimum(np.eye(dimensions, dimensions + 1, dtype=int), np.array(nodes.shape)[:, None] - 1)
    x = np.nan_to_num(nodes.points(list(index)))
    steps = locality.distances(x[:-1], origin=x[-1]) + _TINY
    return tuple(2.0 ** np.round(np.log2(np.maximum(steps / steps.max(), _SHORTEST_STEP))))


@lru_cache(maxsize=64)
def _visiting_order(shape: tuple[int, ...], steps: tuple[float, ...]) -> tuple[Ints, ...]:
    """The index of all nodes of a patch, with near ones following each other."""
    return np.unravel_index(lattice_order(shape, steps), shape)


def _shape(region: Region) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in region)


def _bounding(regions: list[Region]) -> Region:
    """The smallest region that holds all of these."""
    return tuple(
        slice(min(side.start for side in sides), max(side.stop for side in sides))
        for sides in zip(*regions, strict=True)
    )


def _relative_to(outer: Region, inner: Region) -> Region:
    """`inner`, counted from the first node of `outer`."""
    return tuple(
        slice(side.start - base.start, side.stop - base.start) for side, base in zip(inner, outer, strict=True)
    )
