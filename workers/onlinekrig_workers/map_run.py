"""One run over a map's stale patches: cutting them into tasks, and entering the results in the ledger."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.blas import single_thread
from onlinekrig.engines.protocol import Locality
from onlinekrig.maps import tiles
from onlinekrig.maps.ledger import Ledger
from onlinekrig.maps.location import SYNC_THREADS
from onlinekrig.maps.map_claim import Claim
from onlinekrig.maps.map_store import MapStore
from onlinekrig.maps.nodes import Nodes
from onlinekrig.maps.seals import Seal, Seals
from onlinekrig.maps.tiling import Tiling
from onlinekrig.storage import model_file
from onlinekrig.stream.state import State
from onlinekrig_workers import tile_task
from onlinekrig_workers.cluster import shares_memory, threads_of
from onlinekrig_workers.excerpts import Excerpt, Excerpter
from onlinekrig_workers.submission import run_bounded

Progress: TypeAlias = Callable[[int, int], None]
"""Is called with the number of patches done, and the number due in this run."""

# A task costs dask a tenth of what a quick tile does, so a few go together if every thread has many.
_TASKS_A_THREAD = 24  # at least, so that the threads finish at about the same time
_TASK_NODES = 1 << 18  # at most
_TASK_TILES = 4  # at most

_EXCERPT_TRIES = 2  # an excerpt that falls short is widened once; then the tile gets the whole model
_LEDGER_SECONDS = 1.0  # the most work that a crash makes a later run repeat


@dataclass(frozen=True)
class OpenMap:
    """A store that this process has claimed, and what it is to hold."""

    nodes: Nodes
    content: tiles.Content
    claim: Claim
    store: MapStore
    ledger: Ledger
    seals: Seals
    tiling: Tiling


class _Wanted(NamedTuple):
    """The stale patches of one tile."""

    patches: Ints
    records: Floats | None = None  # of a try that fell short


class _Written(NamedTuple):
    """The patches of one tile, which are not in the ledger yet."""

    tile: int
    patches: Ints
    records: Floats
    fingerprints: Ints
    seal: Seal
    synced: Future[None]


def fingerprints(locality: Locality, records: Floats) -> Ints:
    """`Locality.fingerprints` for the ledger, in which zero would strike a patch out."""
    return locality.fingerprints(records) | 1


class MapRun:
    """Has the workers of `client` compute and write the `stale` patches."""

    def __init__(self, state: State, target: OpenMap, stale: Ints, client: Any, progress: Progress | None) -> None:
        self._state = state
        self._target = target
        self._stale = stale
        self._client = client
        self._progress = progress

        self._locality = state.fitted_engine.locality()
        self._job = tile_task.Job(
            claim=target.claim,
            content=target.content,
            strata=self._locality.strata,
            functions=model_file.drift_functions(state),
            files=target.seals.files,
        )
        self._edges: dict[str, Floats] = {}
        if any(layer.kind == "cell_mean" for layer in target.content.layers):
            self._edges = {name: target.nodes.cell_edges(name) for name in target.nodes.axes}
        self._in_process = shares_memory(client)
        self._excerpter = None if self._in_process else Excerpter.of(state, target.content)
        self._tiles_in_a_task = self._choose_tiles_in_a_task()

        self._stored_files: set[str] = set()
        self._unentered: list[_Written] = []
        self._syncing = ThreadPoolExecutor(SYNC_THREADS, "sync")  # so that no worker waits for the disk
        self._linked: frozenset[Path] = frozenset()  # folders of tiles, to which an earlier tile's sync leads
        self._entered_at = time.monotonic()
        self._done = 0

    def compute(self) -> None:
        """Whatever ends the run, the patches that were written stay in the ledger."""
        claim = self._target.claim
        tile_task.in_process[claim.name] = self._state
        try:
            self._syncing.submit(claim.location.remove_discarded)  # the claim's end reports a failure
            wanted: Iterable[_Wanted] = map(_Wanted, self._target.tiling.by_tile(self._stale))
            for attempt in range(_EXCERPT_TRIES + 1):
                wanted = self._try(wanted, whole_model=attempt == _EXCERPT_TRIES)
                if not wanted:
                    break
        finally:
            tile_task.release(claim.name)
            self._syncing.shutdown()
            if claim.holds:
                self._enter_in_ledger()
                for file in self._stored_files:
                    self._target.store.drop(file)

    def _try(self, wanted: Iterable[_Wanted], whole_model: bool) -> list[_Wanted]:
        """Run the tasks for some tiles. Returns those whose excerpts fell short."""
        short = []
        tasks = self._tasks(wanted, whole_model)
        # Each thread has a tile to itself, so threads within BLAS would only get in the way.
        with (
            single_thread(self._in_process),
            closing(run_bounded(self._client, tasks, tile_task.write_tiles, self._job)) as results,
        ):
            for patches_by_tile, outcomes in results:
                for patches, outcome in zip(patches_by_tile, outcomes, strict=True):
                    if outcome.seal is not None:
                        self._note_written(patches, outcome.records, outcome.seal)
                    else:
                        short.append(_Wanted(patches, outcome.records))
        return short

    def _tasks(self, wanted: Iterable[_Wanted], whole_model: bool) -> Iterator[tuple[Any, tuple[Any, ...]]]:
        """Each task's label, which is the patches of its tiles, and its arguments. They are cut on demand."""
        waiting = iter(wanted)
        while some := list(islice(waiting, self._tiles_in_a_task)):
            yield [each.patches for each in some], ([self._tile(each, whole_model) for each in some],)

    def _tile(self, wanted: _Wanted, whole_model: bool) -> tile_task.Tile:
        target = self._target
        piece = tiles.Piece.cut(target.nodes, self._edges, target.tiling.regions(wanted.patches))
        excerpt = None if whole_model else self._excerpt(piece, wanted)
        tile = tile_task.Tile(self._tile_of(wanted.patches), piece, excerpt)
        if not self._in_process and tile.file not in self._stored_files:
            target.store.put_bytes(tile.file, self._contents_of(tile.file))
            self._stored_files.add(tile.file)
        return tile

    def _tile_of(self, patches: Ints) -> int:
        return int(self._target.tiling.tiles_of(patches[:1])[0])

    def _excerpt(self, piece: tiles.Piece, wanted: _Wanted) -> Excerpt | None:
        if self._excerpter is None:
            return None
        if wanted.records is None:
            return self._excerpter.around(piece.nodes.loaded())
        return self._excerpter.reaching(wanted.records)

    def _contents_of(self, file: str) -> bytes:
        if file == tile_task.WHOLE_MODEL:
            return model_file.to_bytes(self._state)
        assert self._excerpter is not None
        return self._excerpter.outline()

    def _note_written(self, patches: Ints, records: Floats, seal: Seal) -> None:
        files = self._target.seals.files
        tile = self._tile_of(patches)
        names = files.names(tile)
        synced = self._syncing.submit(files.location.sync, names, self._linked)
        self._linked |= {Path(name).parent for name in names}
        self._unentered.append(_Written(tile, patches, records, fingerprints(self._locality, records), seal, synced))
        self._done += len(patches)
        if time.monotonic() - self._entered_at > _LEDGER_SECONDS:
            self._target.claim.check()
            self._enter_in_ledger()
            self._entered_at = time.monotonic()
        if self._progress:
            self._progress(self._done, len(self._stale))

    def _enter_in_ledger(self) -> None:
        """Wait until the written tiles have reached the disk, as all but the latest have, and enter them."""
        ready, self._unentered = self._unentered, []
        if not ready:
            return
        for written in ready:
            written.synced.result()
        self._target.seals.enter({written.tile: written.seal for written in ready})
        patches = np.concatenate([written.patches for written in ready])
        records = np.concatenate([written.records for written in ready])
        self._target.ledger.enter(patches, np.concatenate([written.fingerprints for written in ready]), records)

    def _choose_tiles_in_a_task(self) -> int:
        is_slow = self._state.fitted_engine.uses_all_rows or self._target.content.ensemble is not None
        if is_slow or self._excerpter is not None:  # an excerpt makes a task large
            return 1
        tiling = self._target.tiling
        tile_nodes = math.prod(tiling.tile)
        tiles_due = len(self._stale) * math.prod(tiling.patch) // tile_nodes
        most_for_one_thread = tiles_due // _TASKS_A_THREAD
        if most_for_one_thread <= 1:  # no need to ask the cluster for its size
            return 1
        most = most_for_one_thread // threads_of(self._client)
        return max(min(most, _TASK_NODES // tile_nodes, _TASK_TILES), 1)
