"""What a worker does for a map: compute the patches of one tile, and write them."""

import asyncio
import io
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from onlinekrig.arrays import Floats
from onlinekrig.inference.simulation import Simulator
from onlinekrig.maps import map_store, tiles
from onlinekrig.maps.map_claim import Claim
from onlinekrig.storage import model_file
from onlinekrig.stream.state import State
from onlinekrig_workers.excerpts import Excerpt

Tile = tuple[tiles.Piece, Excerpt | None]
_KEPT = 4  # models that a worker keeps


@dataclass(frozen=True)
class Job:
    """What all tasks of one run share. The model itself is in the store."""

    claim: Claim
    content: tiles.Content
    strata: list[int]
    functions: list[Callable[..., Any]]  # of the drift, which no file can hold


@dataclass
class _Opened:
    state: State
    arrays: dict[str, Any]
    simulator: Simulator | None


in_process: dict[str, State] = {}  # the models of runs whose client is this process
_opened: OrderedDict[tuple[str, str], _Opened] = OrderedDict()
_writing: dict[object, str] = {}  # the store of each write under way
_lock = threading.Lock()


def _open(job: Job, file: str) -> _Opened:
    name, location = job.claim.name, job.claim.location
    with _lock:
        if (name, file) not in _opened:
            job.claim.check()
            state = in_process.get(name)
            if state is None:
                state = model_file.read(io.BytesIO(map_store.get_bytes(location, file)), location.url, job.functions)
            _opened[name, file] = _Opened(
                state, {name: location.array(name) for name in job.content.arrays(state)}, job.content.simulator(state)
            )
            while len(_opened) > _KEPT:
                _opened.popitem(last=False)
        _opened.move_to_end((name, file))
        return _opened[name, file]


def release(name: str) -> None:
    with _lock:
        in_process.pop(name, None)
        _opened.pop((name, "model"), None)


async def settle(url: str) -> None:
    """Wait until this worker's writes to a store have landed."""
    under_way = {write for write, store in _writing.copy().items() if store == url}
    while any(write in _writing for write in under_way):
        await asyncio.sleep(0.01)


def write_tiles(job: Job, some: list[Tile]) -> list[tuple[Floats, bool]]:
    return [_write_tile(job, *tile) for tile in some]


def _write_tile(job: Job, piece: tiles.Piece, excerpt: Excerpt | None) -> tuple[Floats, bool]:
    """Safe to run twice. Returns the record of each patch, and whether the tile was written, which
    it is not if the excerpt proves too small.
    """
    opened = _open(job, "model" if excerpt is None else "outline")
    state = opened.state if excerpt is None else excerpt.state(opened.state)
    if piece.whole:
        values = tiles.blank(state, job.content, piece.nodes.shape)
    else:
        values = map_store.read_region(opened.arrays, piece.region)
    records = tiles.compute(state, job.content, piece, values, job.strata, opened.simulator)
    if excerpt is not None and not excerpt.sufficed(state, records):
        return records, False
    _writing[write := object()] = job.claim.location.url
    try:
        with job.claim.writing():
            for name in sorted(values, key="status".__eq__):  # last, as it tells readers that the rest is there
                opened.arrays[name][piece.region] = values[name]
    finally:
        del _writing[write]
    return records, True
