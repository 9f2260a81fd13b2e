"""Computing the patches of one tile."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.forest import lattice_order
from onlinekrig.engines.local import LocalEngine, Reach
from onlinekrig.inference.finishing import finish, for_responses, reading_noise
from onlinekrig.inference.predictors import estimates
from onlinekrig.inference.results import Prediction
from onlinekrig.inference.simulation import Simulator
from onlinekrig.maps.layers import Layer
from onlinekrig.maps.nodes import Nodes
from onlinekrig.maps.tiling import Region
from onlinekrig.status import Status
from onlinekrig.stream.state import State

Trailing = dict[str, list[Any]]  # the dimensions that follow the grid's, with their coordinates


@dataclass(frozen=True)
class Ensemble:
    count: int
    seed: int
    conditional: bool
    corners: tuple[tuple[float, ...], ...]  # of the grid


@dataclass(frozen=True)
class Content:
    """What to compute at each node: predictions with their layers, or realizations."""

    layers: tuple[Layer, ...] = ()
    include_noise: bool = False
    ensemble: Ensemble | None = None

    def arrays(self, state: State) -> dict[str, Trailing]:
        responses: Trailing = {"response": list(state.setup.responses)} if len(state.setup.responses) > 1 else {}
        if self.ensemble is not None:
            return {"simulation": {"realization": list(range(self.ensemble.count))} | responses, "status": responses}
        layered = {name: responses if layer.by_response else {} for layer in self.layers for name in layer.arrays}
        return dict.fromkeys(("mean", "std", "status"), responses) | layered

    def simulator(self, state: State) -> Simulator | None:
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
        region = tuple(
            slice(min(s.start for s in sides), max(s.stop for s in sides)) for sides in zip(*patches, strict=True)
        )
        inside = [
            tuple(slice(s.start - r.start, s.stop - r.start) for s, r in zip(patch, region, strict=True))
            for patch in patches
        ]
        own = {name: edges[name][:, part] for name, part in zip(nodes.axes, region, strict=True) if name in edges}
        return cls(region, nodes.cut(region), own, inside)

    @property
    def whole(self) -> bool:
        return bool(
            sum(np.prod([s.stop - s.start for s in patch]) for patch in self.patches) == np.prod(self.nodes.shape)
        )


def ledger_width(state: State) -> int:
    """A patch's record: the box of its nodes' places, then its squared reach in each stratum."""
    engine = state.fitted_engine
    return 2 * len(engine.metric.weights) + len(engine.forests) if isinstance(engine, LocalEngine) else 0


def blank(state: State, content: Content, shape: tuple[int, ...]) -> dict[str, Array]:
    return {
        name: np.empty((*shape, *map(len, trailing.values())), np.uint8 if name == "status" else float)
        for name, trailing in content.arrays(state).items()
    }


def compute(
    state: State, content: Content, piece: Piece, out: dict[str, Array], strata: list[int], simulator: Simulator | None
) -> Floats:
    """Fill the patches of `out`, which spans the piece. Returns the record of each patch."""
    engine, nodes, records = state.fitted_engine, piece.nodes, []
    steps, waves = _steps(state, nodes), None if simulator is None else _unconditional(simulator, nodes)
    for patch in piece.patches:
        order = _visiting_order(tuple(side.stop - side.start for side in patch), steps)
        index = [along + side.start for along, side in zip(order, patch, strict=True)]
        x = nodes.points(index)
        if nodes.fields:
            masked = nodes.fields[""][tuple(index)] != 0 if "" in nodes.fields else np.zeros(len(x), bool)
            wanted = ~masked & np.isfinite(x).all(axis=1)
            for name, array in out.items():
                array[patch] = Status.EMPTY if name == "status" else np.nan
            out["status"][tuple(along[masked] for along in index)] = Status.MASKED
            index, x = [along[wanted] for along in index], x[wanted]
        reach = Reach()
        flat = np.ravel_multi_index(index, nodes.shape)
        if simulator is None:
            arrays = _predict(state, content, piece, index, x, reach)
        else:
            arrays = _simulate(simulator, x, None if waves is None else waves[:, flat], reach)
            if simulator.rests_on_all_rows and isinstance(engine, LocalEngine):
                reach.boxes, reach.distances = [np.zeros((1, len(engine.metric.weights)))], {}  # without limit
        for name, values in arrays.items():
            out[name].reshape(-1, *out[name].shape[len(index) :])[flat] = values
        records.append(reach.record(strata, len(engine.metric.weights)) if isinstance(engine, LocalEngine) else [])
    return np.array(records, float)


def _predict(
    state: State, content: Content, piece: Piece, index: list[Ints], x: Floats, reach: Reach
) -> dict[str, Array]:
    def predict(parts: Floats, named: int | None = None, include_noise: bool = False) -> Prediction:
        sites, shape = for_responses(state, x, parts, named)
        return finish(
            state,
            sites,
            estimates(state, sites, reach=reach),
            shape if len(state.setup.responses) > 1 else shape[:1],
            reading_noise(state, sites) if include_noise else None,
        )

    field = predict(np.empty((len(x), 0, 2 + 3 * x.shape[1])), include_noise=content.include_noise)
    arrays = {"mean": field.mean, "std": field.std, "status": field.status}
    for layer in content.layers:
        if not layer.is_functional:
            arrays[layer.name] = (field.quantile if layer.kind == "quantile" else field.exceedance)(layer.numbers[0])
            continue
        cells = np.array([x, x])
        for name, along in zip(piece.nodes.axes, index, strict=True):
            if name in piece.edges:
                cells[:, :, state.space.index(name)] = piece.edges[name][:, along]
        result = predict(layer.parts(x, cells), None if layer.by_response else 0)
        arrays |= dict(zip(layer.arrays, (result.mean, result.std), strict=True))
    return arrays


def _unconditional(simulator: Simulator, nodes: Nodes) -> Floats | None:
    """(realizations, nodes, responses) over a whole piece, if it is a lattice, where that is far faster."""
    if set(nodes.fields) - {""}:
        return None
    x = nodes.points(np.unravel_index(np.arange(np.prod(nodes.shape)), nodes.shape))
    sizes = np.cumprod([1, *nodes.shape])
    lattice = x.reshape(sizes[np.argmin(sizes + len(x) // sizes)], -1, x.shape[1])
    if max(lattice.shape[:2]) > 2048:
        return None
    responses = range(len(simulator.state.setup.responses))
    return np.array(
        [[field.on_lattice(lattice, response).ravel() for response in responses] for field in simulator.fields]
    ).swapaxes(1, 2)


def _simulate(simulator: Simulator, x: Floats, waves: Floats | None, reach: Reach) -> dict[str, Array]:
    sites, _ = for_responses(simulator.state, x, np.empty((len(x), 0, 2 + 3 * x.shape[1])))
    values, status = simulator.at(sites, None if waves is None else waves.reshape(len(waves), len(sites)), reach)
    q = len(simulator.state.setup.responses)
    shape = (len(x), q) if q > 1 else (len(x),)
    return {"simulation": values.reshape(len(values), *shape).swapaxes(0, 1), "status": status.reshape(shape)}


def _steps(state: State, nodes: Nodes) -> tuple[float, ...]:
    """Roughly how far one step along each dimension goes in the metric, relative to the longest."""
    engine = state.fitted_engine
    if not isinstance(engine, LocalEngine):
        return (1.0,) * len(nodes.shape)
    corners = np.minimum(np.eye(len(nodes.shape) + 1, dtype=int)[:-1], np.array(nodes.shape)[:, None] - 1)
    places = engine.metric.place(np.nan_to_num(nodes.points(list(corners))), np.zeros(corners.shape[1], int))
    steps = np.linalg.norm((places[:-1] - places[-1]) * engine.metric.weights, axis=1) + 1e-300
    return tuple(2.0 ** np.round(np.log2(np.maximum(steps / steps.max(), 1e-6))))


@lru_cache(maxsize=64)
def _visiting_order(shape: tuple[int, ...], steps: tuple[float, ...]) -> tuple[Ints, ...]:
    return np.unravel_index(lattice_order(shape, steps), shape)
