"""Mapping a model onto a grid: finding the stale patches, and having workers write them."""

import hashlib
import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from itertools import chain, islice, starmap
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import tokenize

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.blas import single_thread
from onlinekrig.engines.compiled.hashing import digest
from onlinekrig.engines.local import LocalEngine
from onlinekrig.errors import InputError
from onlinekrig.inference import simulation
from onlinekrig.inference.finishing import for_responses
from onlinekrig.maps import tiles
from onlinekrig.maps.grid import Grid
from onlinekrig.maps.layers import parse_layers
from onlinekrig.maps.ledger import Ledger
from onlinekrig.maps.location import Location
from onlinekrig.maps.map_claim import Claim, claimed
from onlinekrig.maps.map_store import MapStore, check_names
from onlinekrig.maps.nodes import Nodes
from onlinekrig.maps.tiling import Tiling
from onlinekrig.model import fitted_state_of
from onlinekrig.snapshot import Reader
from onlinekrig.storage import model_file
from onlinekrig.storage.spec import spec_of
from onlinekrig.stream.state import State
from onlinekrig.version import __version__
from onlinekrig_workers import tile_task
from onlinekrig_workers.cluster import check_client, embedded_client, shares_memory, threads_of
from onlinekrig_workers.excerpts import Excerpt, Excerpter
from onlinekrig_workers.submission import check_workers, on_workers, run_bounded

Progress = Callable[[int, int], None]
MAX_REALIZATIONS = 1000
_TASK_NODES, _TASKS_A_THREAD = 1 << 18, 24
_LEDGER_SECONDS = 1.0  # the most work that a crash makes a later run repeat


def predict_grid(
    model: Reader,
    grid: Grid,
    store: str | Path,
    client: Any = None,
    *,
    overwrite: bool = False,
    update: bool = False,
    layers: Sequence[str] | Mapping[str, str] | None = None,
    include_noise: bool = False,
    chunks: Sequence[int] | None = None,
    shards: Sequence[int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Any:
    """Write `mean`, `std` and `status` on a grid to zarr, and return them as a lazy xarray Dataset.

    An existing store is refused unless `overwrite` replaces it or `update` brings it up to date,
    which resumes an interrupted run and recomputes only what can have changed. `progress` is
    called with the patches done and due. Memory follows the tile, not the grid.
    """
    state, location = fitted_state_of(model), Location.of(store, storage_options)
    content = tiles.Content(parse_layers(layers, state.space, state.setup.responses), include_noise)
    nodes = Nodes.of(grid, state.space)
    write_map(
        state,
        nodes,
        content,
        location,
        client,
        overwrite=overwrite,
        update=update,
        chunks=chunks,
        shards=shards,
        progress=progress,
    )
    return location.dataset()


def simulate_grid(
    model: Reader,
    grid: Grid,
    store: str | Path,
    n: int = 1,
    client: Any = None,
    *,
    seed: int | None = None,
    conditional: bool = True,
    overwrite: bool = False,
    update: bool = False,
    chunks: Sequence[int] | None = None,
    shards: Sequence[int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Any:
    """Write n realizations to zarr, as `simulation` with a last dimension `realization`.

    One seed gives the same fields whatever the tiles and the workers. The rest is as in `predict_grid`.
    """
    state, location = fitted_state_of(model), Location.of(store, storage_options)
    seed, nodes = simulation.check(state, n, seed), Nodes.of(grid, state.space)
    if n > MAX_REALIZATIONS:
        raise InputError(f"a store can hold at most {MAX_REALIZATIONS} realizations; use further seeds and stores")
    ends = [
        nodes.cut(tuple(slice(at % size, at % size + 1) for size in nodes.shape)).points(
            [np.zeros(1, int)] * len(nodes.shape)
        )
        for at in (0, -1)
    ]
    content = tiles.Content(
        ensemble=tiles.Ensemble(int(n), seed, conditional, tuple(tuple(np.nan_to_num(end[0]).tolist()) for end in ends))
    )
    write_map(
        state,
        nodes,
        content,
        location,
        client,
        overwrite=overwrite,
        update=update,
        chunks=chunks,
        shards=shards,
        progress=progress,
    )
    return location.dataset()


def write_map(
    state: State,
    nodes: Nodes,
    content: tiles.Content,
    location: Location,
    client: Any = None,
    *,
    overwrite: bool = False,
    update: bool = False,
    chunks: Sequence[int] | None = None,
    shards: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> int:
    """Returns how many patches were computed."""
    if client is not None:
        check_client(client)
        check_workers(client)
    corner = np.nan_to_num(nodes.cut((slice(0, 1),) * len(nodes.shape)).points([np.zeros(1, int)] * len(nodes.shape)))
    for layer in content.layers:  # an impossible one is refused before anything is written
        for_responses(state, corner, layer.parts(corner)[:, : None if layer.is_functional else 0])
    tiling, arrays = (
        Tiling.choose(nodes.shape, chunks, shards, content.ensemble.count if content.ensemble else 1),
        content.arrays(state),
    )
    layout = _digest(
        [list(nodes.axes), list(map(_hashed, nodes.axes.values())), list(nodes.fixed), arrays]
        + ([nodes.crs.name] if nodes.crs else [])
    )
    check_names(nodes, arrays)
    MapStore.existing(location, overwrite, update, layout)  # a store that is refused is not touched
    with claimed(location) as claim:
        _settle(client, location)
        store = MapStore.existing(location, overwrite, update, layout)
        if store is None:
            store = MapStore.create(location, nodes, tiling, arrays, state.setup.responses, layout)
        else:
            tiling = Tiling(nodes.shape, *map(tuple, store.group.attrs["tiling"]))
        signature = _signature(state, nodes, content, corner)
        if store.group.attrs.get("signature") != signature and store.group.attrs["complete"]:
            store.describe(complete=False)
        ledger = Ledger(store, signature, math.prod(tiling.patches), tiles.ledger_width(state))
        entered = np.flatnonzero(ledger.rows[:, 0])
        changed = entered[ledger.rows[entered, 0] != _fingerprints(state, ledger.records[entered])]
        if len(changed):
            store.describe(complete=False)
            ledger.enter(changed, 0)
        stale = np.flatnonzero(ledger.rows[:, 0] == 0)
        if store.group.attrs.get("signature", signature) != signature:
            store.write_fixed(nodes)
        if len(stale):
            _compute(state, nodes, content, claim, store, ledger, tiling, stale, client or embedded_client(), progress)
        claim.check()
        store.describe(
            complete=True,
            signature=signature,
            model_version=state.version,
            observations=len(state.readings),
            covariance=repr(state.fitted_parameters.covariance),
            source=f"onlinekrig {__version__}",
            **({"seed": content.ensemble.seed} if content.ensemble else {}),
        )
        store.consolidate()
        return len(stale)


def _settle(client: Any, location: Location) -> None:
    """An object store has no lock to hold a new run back while an old task ends its write."""
    if not location.is_local:
        on_workers(client or embedded_client(), tile_task.settle, location.url)


def _compute(
    state: State,
    nodes: Nodes,
    content: tiles.Content,
    claim: Claim,
    store: MapStore,
    ledger: Ledger,
    tiling: Tiling,
    stale: Ints,
    client: Any,
    progress: Progress | None,
) -> None:
    engine = state.fitted_engine
    strata = sorted(engine.forests) if isinstance(engine, LocalEngine) else []
    job = tile_task.Job(claim, content, strata, model_file.drift_functions(state))
    edges = {
        name: nodes.cell_edges(name)
        for name in nodes.axes
        if any(layer.kind == "cell_mean" for layer in content.layers)
    }
    local = shares_memory(client)
    excerpter, stored = None if local else Excerpter.of(state, content), set()

    quick = isinstance(engine, LocalEngine) and content.ensemble is None and excerpter is None
    together = _tiles_in_a_task(tiling, len(stale), client) if quick else 1

    def tile(patches: Ints, records: Floats | None, whole: bool) -> tile_task.Tile:
        piece = tiles.Piece.cut(nodes, edges, tiling.regions(patches))
        excerpt: Excerpt | None = None
        if excerpter and not whole:
            excerpt = excerpter.around(piece.nodes) if records is None else excerpter.reaching(records)
        file = "model" if excerpt is None else "outline"
        if not local and file not in stored:
            store.put_bytes(file, excerpter.outline() if excerpter and excerpt else model_file.to_bytes(state))
            stored.add(file)
        return piece, excerpt

    def tasks(wanted: Iterable[tuple[Ints, Floats | None]], whole: bool) -> Iterator[tuple[Any, tuple[Any, ...]]]:
        waiting = iter(wanted)
        while some := list(islice(waiting, together)):
            yield [patches for patches, _ in some], ([tile(*each, whole) for each in some],)

    finished: list[tuple[Ints, Floats]] = []
    done, entered_at = 0, time.monotonic()

    def enter() -> None:
        if finished:
            patches, records = map(np.concatenate, zip(*finished, strict=True))
            ledger.enter(patches, _fingerprints(state, records), records)
            finished.clear()

    tile_task.in_process[claim.name] = state
    try:
        wanted: Iterable[tuple[Ints, Floats | None]] = ((patches, None) for patches in tiling.by_tile(stale))
        for whole in (False, False, True):  # an excerpt that falls short is widened once
            short = []
            # Each thread has a tile to itself, so threads within BLAS would only get in the way.
            with (
                single_thread(local),
                closing(run_bounded(client, tasks(wanted, whole), tile_task.write_tiles, job)) as results,
            ):
                for patches, (records, written) in chain.from_iterable(starmap(zip, results)):
                    if not written:
                        short.append((patches, records))
                        continue
                    finished.append((patches, records))
                    done += len(patches)
                    if time.monotonic() - entered_at > _LEDGER_SECONDS:
                        claim.check()
                        enter()
                        entered_at = time.monotonic()
                    if progress:
                        progress(done, len(stale))
            if not (wanted := short):
                break
    finally:
        tile_task.release(claim.name)
        if claim.holds:
            enter()
            for file in stored:
                store.drop(file)


def _tiles_in_a_task(tiling: Tiling, patches_due: int, client: Any) -> int:
    """A task costs dask a tenth of what a quick tile does, so a few go together if every thread has many."""
    nodes = math.prod(tiling.tile)
    rounds = patches_due * math.prod(tiling.patch) // nodes // _TASKS_A_THREAD
    return max(min(rounds // threads_of(client), _TASK_NODES // nodes, 4), 1) if rounds > 1 else 1


def _fingerprints(state: State, records: Floats) -> Ints:
    """For each record, 64 bits, never zero, that change if an observation in its reach does."""
    engine = state.fitted_engine
    if isinstance(engine, LocalEngine):
        sums = engine.in_reach(records)[0] if len(records) else np.empty(0, np.int64)
    else:
        sums = np.full(
            len(records), digest(engine.rows.digest, np.column_stack([engine.rows.y, engine.rows.weight])).sum()
        )
    return sums | 1


def _signature(state: State, nodes: Nodes, content: tiles.Content, corner: Floats) -> str:
    """All that a map depends on, but for the observations."""
    engine, spec = state.fitted_engine, spec_of(state)
    local = [asdict(engine.plan), sorted(engine.forests)] if isinstance(engine, LocalEngine) else engine.jitter
    described = [
        __version__,
        [spec[key] for key in ("factors", "drift", "mean", "lonlat", "bounds", "method")],
        model_file.parameters_to(state.fitted_parameters),
        local,
        engine.prior.drift.values(corner).tolist(),
        [(first, _hashed(matrix)) for first, matrix in state.channels.batches],
        nodes.fixed,
        {name: tokenize(field) for name, field in nodes.fields.items()},
        asdict(content),
    ]
    return _digest(described)


def _hashed(values: Floats) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()


def _digest(described: Any) -> str:
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:32]
