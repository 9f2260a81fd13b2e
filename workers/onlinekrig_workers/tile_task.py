"""What a worker does for a map: compute the patches of one tile, and write them."""

import io
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from onlinekrig.arrays import Floats
from onlinekrig.io import map_store, model_file, tiles
from onlinekrig.io.map_store import Location
from onlinekrig.model.simulation import Simulator
from onlinekrig.model.state import State

_KEPT = 4  # jobs whose model a worker keeps


@dataclass(frozen=True)
class Job:
    """What all tasks of one run share. It is small: the model itself is in the store."""

    name: str
    location: Location
    content: tiles.Content
    strata: list[int]
    functions: list[Callable[..., Any]]  # of the drift, which no file can hold


@dataclass
class _Opened:
    state: State
    arrays: dict[str, Any]
    simulator: Simulator | None


in_process: dict[str, State] = {}  # the models of jobs whose client is this process
_opened: OrderedDict[str, _Opened] = OrderedDict()
_lock = threading.Lock()


def _open(job: Job) -> _Opened:
    with _lock:
        if job.name not in _opened:
            state = in_process.get(job.name)
            if state is None:
                stored = io.BytesIO(map_store.get_bytes(job.location, "model"))
                state = model_file.read(stored, job.location.url, job.functions)
            _opened[job.name] = _Opened(
                state,
                {name: job.location.array(name) for name in job.content.arrays(state)},
                job.content.simulator(state),
            )
            while len(_opened) > _KEPT:
                _opened.popitem(last=False)
        return _opened[job.name]


def release(name: str) -> None:
    with _lock:
        in_process.pop(name, None)
        _opened.pop(name, None)


def write_tile(job: Job, piece: tiles.Piece) -> Floats:
    """Safe to run twice. Returns the record of each patch."""
    opened = _open(job)
    if piece.whole:
        values = tiles.blank(opened.state, job.content, piece.nodes.shape)
    else:
        values = map_store.read_region(opened.arrays, piece.region)
    records = tiles.compute(opened.state, job.content, piece, values, job.strata, opened.simulator)
    for name in sorted(values, key="status".__eq__):  # last, as it tells readers that the rest is there
        opened.arrays[name][piece.region] = values[name]
    return records
