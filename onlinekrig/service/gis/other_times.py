"""A registered grid's map at a time that a request names, computed when it is asked for."""

import asyncio
import math
import time
import weakref
from dataclasses import dataclass, field

import numpy as np

from onlinekrig.errors import InputError
from onlinekrig.service import maps
from onlinekrig.service.config import GridSpec
from onlinekrig.service.gis.editions import Edition, outside_times
from onlinekrig.service.hub import Hub
from onlinekrig.service.recent import Recent
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.served import ServedModel
from onlinekrig.stream.state import State

_WAIT_SECONDS = 25  # for a map, within the half minute after which many clients give up; its work goes on
_RETRY_SECONDS = 5
_KEPT_FOR_RETRY = 60  # seconds
_MOST_WAITING = 16  # maps, as when a slider of time is dragged
_KEPT_MAPS = 32  # at most; fewer if they are large
_MAPS_AT_THE_LIMIT = 4  # so many of the largest are kept


@dataclass
class _Job:
    spec: GridSpec
    version: int
    task: asyncio.Task[Edition]
    began: float = field(default_factory=time.monotonic)
    has_failed: bool = False
    serves_until: float = math.inf  # by `time.monotonic`, whatever the model's version

    def serves(self, spec: GridSpec, state: State) -> bool:
        """On a busy model a slow map is never of the latest version, so it is kept for those who were told to retry."""
        is_recent = time.monotonic() < self.serves_until
        return self.spec == spec and (is_recent or (self.version == state.version and not self.has_failed))


class OtherTimes:
    """Computes one map at a time on the cluster, and keeps the latest few. It belongs to the event loop."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._room = _MAPS_AT_THE_LIMIT * hub.limits.timed_map_nodes
        self._jobs: Recent[_Job] = Recent(self._room)
        self._unfinished: set[asyncio.Task[Edition]] = set()
        self._turn = asyncio.Lock()

    async def edition(self, model: ServedModel, state: State, grid: str, spec: GridSpec, moment: float) -> Edition:
        """The map of a grid at an encoded time. `state` is a fitted one of the model."""
        assert state.space.time_index is not None
        name = state.space.names[state.space.time_index]
        spec = spec.model_copy(update={"axes": spec.axes | {name: "now"}})
        key = (weakref.ref(model), grid, moment)
        job = self._jobs.get(key)
        if job is None or not job.serves(spec, state):
            nodes = maps.node_count(spec)
            self._check_room(nodes)
            task = asyncio.create_task(self._in_turn(model, state, spec, moment))
            job = _Job(spec, state.version, task)
            self._watch(job)
            self._jobs.put(key, job, max(nodes, self._room // _KEPT_MAPS))
        await asyncio.wait([job.task], timeout=_WAIT_SECONDS)
        if not job.task.done():
            raise Refusal(503, "the map for this time is still being computed", retry_after=_RETRY_SECONDS)
        return job.task.result()

    def _check_room(self, nodes: int) -> None:
        most = self._hub.limits.timed_map_nodes
        if nodes > most:
            message = f"at one time this grid has {nodes:,} nodes, and the limit for a map at another time is {most:,}"
            raise Refusal(413, f"{message}; register a coarser grid for that", retry_after=60)
        if len(self._unfinished) >= _MOST_WAITING:
            raise Refusal(429, "too many maps at other times are being computed", retry_after=_RETRY_SECONDS)

    def _watch(self, job: _Job) -> None:
        def ended(task: asyncio.Task[Edition]) -> None:
            self._unfinished.discard(task)
            job.has_failed = task.cancelled() or task.exception() is not None
            now = time.monotonic()
            job.serves_until = now + _KEPT_FOR_RETRY if now - job.began >= _WAIT_SECONDS else now

        self._unfinished.add(job.task)
        job.task.add_done_callback(ended)

    async def _in_turn(self, model: ServedModel, state: State, spec: GridSpec, moment: float) -> Edition:
        async with self._turn:
            return await asyncio.to_thread(self._compute, model, state, spec, moment)

    def _compute(self, model: ServedModel, state: State, spec: GridSpec, moment: float) -> Edition:
        state = self._hub.past.state_at(model, state, np.array([moment]))
        if outside_times(state, maps.nodes_of(spec, state, moment)).all():
            raise InputError(
                "time: it is outside what the model holds; no reading in its log is near enough to speak for it"
            )
        try:
            return self._hub.maps.edition_apart(state, spec, moment)
        except (ConnectionError, InterruptedError) as error:
            raise Refusal(503, f"the map cannot be computed at present: {error}", retry_after=15) from None
