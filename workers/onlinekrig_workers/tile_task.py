"""What a worker does for a map: compute the patches of one tile, and write them."""

import asyncio
import io
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from onlinekrig.arrays import Array, Floats
from onlinekrig.inference.simulation import Simulator
from onlinekrig.maps import map_store, tiles
from onlinekrig.maps.chunk_files import write_region
from onlinekrig.maps.map_claim import Claim
from onlinekrig.maps.seals import Seal, TileFiles
from onlinekrig.maps.tiling import Region
from onlinekrig.storage import model_file
from onlinekrig.stream.state import State
from onlinekrig_workers.excerpts import Excerpt

# The files that a run puts into the store for its workers.
WHOLE_MODEL = "model"
OUTLINE = "outline"

_KEPT = 4  # models that a worker keeps
_SETTLE_SECONDS = 0.01  # between looks at the writes under way


@dataclass(frozen=True)
class Job:
    """What all tasks of one run share. The model itself is in the store."""

    claim: Claim
    content: tiles.Content
    strata: list[int]  # of the whole model
    functions: list[Callable[..., Any]]  # of the drift, which no file can hold
    files: TileFiles


class Tile(NamedTuple):
    """The patches of one tile, and the rows for them unless the whole model is to be used."""

    number: int
    piece: tiles.Piece
    excerpt: Excerpt | None

    @property
    def file(self) -> str:
        """Which of the run's files it needs."""
        return WHOLE_MODEL if self.excerpt is None else OUTLINE


class Outcome(NamedTuple):
    records: Floats  # of each patch
    seal: Seal | None  # of what was written; None if the excerpt proved too small


@dataclass
class _Opened:
    """What a worker keeps of a run from one task to the next."""

    state: State
    arrays: dict[str, Any]  # in the store
    simulator: Simulator | None


in_process: dict[str, State] = {}  # by the name of its claim, the model of each run whose client is this process
_opened: OrderedDict[tuple[str, str], _Opened] = OrderedDict()  # by claim and file, the last used at the end
_writing: dict[object, str] = {}  # the store of each write under way
_lock = threading.Lock()


def write_tiles(job: Job, some: list[Tile]) -> list[Outcome]:
    """The task. It is safe to run twice."""
    return [_write_tile(job, tile) for tile in some]


def release(name: str) -> None:
    """Let go of the model of a run that has ended."""
    with _lock:
        in_process.pop(name, None)
        _opened.pop((name, WHOLE_MODEL), None)


async def settle(url: str) -> None:
    """Wait until this worker's writes to a store have landed."""
    under_way = {write for write, store in _writing.copy().items() if store == url}
    while any(write in _writing for write in under_way):
        await asyncio.sleep(_SETTLE_SECONDS)


def _write_tile(job: Job, tile: Tile) -> Outcome:
    number, piece, excerpt = tile
    piece = replace(piece, nodes=piece.nodes.loaded())
    opened = _open(job, tile.file)
    state = opened.state if excerpt is None else excerpt.state(opened.state)
    if piece.whole:
        values = tiles.blank(state, job.content, piece.nodes.shape)
    else:  # the nodes between the patches keep their values
        values = map_store.read_region(opened.arrays, piece.region)
    records = tiles.compute(state, job.content, piece, values, job.strata, opened.simulator)
    if excerpt is not None and not excerpt.sufficed(state, records):
        return Outcome(records, seal=None)
    _write(job.claim, opened.arrays, piece.region, values)
    return Outcome(records, job.files.seal(number))


def _write(claim: Claim, arrays: dict[str, Any], region: Region, values: dict[str, Array]) -> None:
    this_write = object()
    _writing[this_write] = claim.location.url
    try:
        with claim.writing():
            for name in values:
                if name != "status":
                    write_region(claim.location, arrays[name], region, values[name])
            # Last, as it tells readers that the rest is there.
            write_region(claim.location, arrays["status"], region, values["status"])
    finally:
        del _writing[this_write]


def _open(job: Job, file: str) -> _Opened:
    """`_load`, once for all tasks of a run on this worker."""
    key = (job.claim.name, file)
    with _lock:
        if key not in _opened:
            _opened[key] = _load(job, file)
            while len(_opened) > _KEPT:
                _opened.popitem(last=False)
        _opened.move_to_end(key)
        return _opened[key]


def _load(job: Job, file: str) -> _Opened:
    job.claim.check()
    location = job.claim.location
    state = in_process.get(job.claim.name)
    if state is None:
        state = model_file.read(io.BytesIO(map_store.get_bytes(location, file)), location.url, job.functions)
    arrays = {name: location.array(name) for name in job.content.arrays(state)}
    return _Opened(state, arrays, job.content.simulator(state))
