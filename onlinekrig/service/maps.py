"""Keeping registered grids current in zarr."""

import logging
import math
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from onlinekrig.errors import InputError
from onlinekrig.maps.grid import Grid
from onlinekrig.maps.layers import parse_layers
from onlinekrig.maps.location import Location
from onlinekrig.maps.map_store import StoreExistsError
from onlinekrig.maps.nodes import Nodes
from onlinekrig.maps.tiles import Content
from onlinekrig.service.config import GridSpec, Range
from onlinekrig.service.events import to_json
from onlinekrig.service.gis.editions import Edition
from onlinekrig.service.gis.scratch import ScratchFolder
from onlinekrig.service.placement import check_crs
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.served import ServedModel
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.state import State
from onlinekrig_workers.grids import write_map
from onlinekrig_workers.refit_scheduler import error_text
from onlinekrig_workers.service_cluster import OUTAGE_DELAY, ServiceCluster

_LONGEST_DELAY = 300.0  # seconds before a failed map is tried again
_MOST_DOUBLINGS = 9  # of that delay, which is then past the longest
_POLL_SECONDS = 0.2  # how soon the end of a delay is noticed
_MOST_ALONG_ONE_FACTOR = 1_000_000  # nodes; each axis is held in memory whole
_SCRATCH = "map-cache"  # the folder, beside that of the maps, for editions and the files made of them
_logger = logging.getLogger("onlinekrig.maps")


def grid_of(spec: GridSpec, state: State, now: float | None = None) -> Grid:
    """The grid that a spec describes. An axis given as "now" is at `now`, or else at the latest trusted time."""
    space = state.space
    axes: dict[str, Any] = {}
    for name, axis in spec.axes.items():
        if isinstance(axis, Range):
            axes[name] = (axis.start, axis.stop, axis.count)
        elif axis == "now" and name not in space.levels:
            if space.settled and space.index(name) != space.time_index:
                raise InputError(f'{name} is not the time factor, so it cannot be "now"')
            axes[name] = trusted_time(state) if now is None else now
        else:
            axes[name] = axis
    return Grid(axes, crs=spec.crs)


def nodes_of(spec: GridSpec, state: State, now: float | None = None) -> Nodes:
    return Nodes.of(grid_of(spec, state, now), state.space, state.setup.crs)


def node_count(spec: GridSpec) -> int:
    return math.prod(map(_size_of, spec.axes.values()))


def _content_of(spec: GridSpec, state: State) -> Content:
    layers = parse_layers(spec.layers, state.space, state.setup.responses)
    return Content(layers=layers, include_noise=spec.include_noise)


def check_grid(name: str, spec: GridSpec, state: State, most_nodes: int) -> None:
    """Refuse a grid that is too large, or whose axes or layers do not suit the model."""
    nodes = node_count(spec)
    if nodes > most_nodes or max(map(_size_of, spec.axes.values())) > _MOST_ALONG_ONE_FACTOR:
        limits = f"the limit is {most_nodes:,}, and {_MOST_ALONG_ONE_FACTOR:,} along one factor"
        raise Refusal(413, f"the grid {name} has {nodes:,} nodes; {limits}", retry_after=60)
    try:
        check_crs(spec.crs)
        nodes_of(spec, state, now=0.0)  # any time will do, and there may be no reading yet
        parse_layers(spec.layers, state.space, state.setup.responses)
    except InputError as error:
        raise InputError(f"grids.{name}: {error}") from None


def _size_of(axis: object) -> int:
    if isinstance(axis, Range):
        return axis.count
    if isinstance(axis, list):
        return len(axis)
    return 1


@dataclass
class Standing:
    """What one grid's map was last written from, and how that went."""

    spec: GridSpec
    version: int | None = None  # of the model, in the last map that was finished
    patches: int = 0  # how many were computed for it
    seconds: float = 0.0  # the length of the last attempt
    error: str | None = None
    failures: int = 0  # in a row
    not_before: float = 0.0  # the earliest `time.monotonic` for the next attempt

    def is_due(self, state: State) -> bool:
        is_stale = self.version != state.version
        can_predict = state.engine is not None and len(state.readings) > 0
        return is_stale and can_predict and self.not_before <= time.monotonic()

    def rest(self, longest_delay: float) -> None:
        """Put the next attempt off by the spec's interval, or after failures by 1, 3, 7, ... seconds if longer."""
        delay = min(2.0 ** min(self.failures, _MOST_DOUBLINGS) - 1, longest_delay)
        self.not_before = time.monotonic() + max(self.spec.every, delay)


class _Due(NamedTuple):
    standing: Standing
    model: ServedModel
    grid: str


class MapKeeper:
    """Writes one map at a time, the one that has waited longest first. Only stale patches are computed."""

    def __init__(
        self, folder: Path, models: Callable[[], list[ServedModel]], cluster: ServiceCluster, stopping: threading.Event
    ) -> None:
        self.folder = folder
        self._models = models
        self._cluster = cluster
        self._stopping = stopping
        self._standings: WeakKeyDictionary[ServedModel, dict[str, Standing]] = WeakKeyDictionary()
        self._editions: dict[Path, Edition] = {}  # by store, the last that was finished
        self.scratch = ScratchFolder(folder.parent / _SCRATCH)
        self._wake = threading.Event()
        self._lock = threading.Lock()  # orders the removal of stores against the start and the end of a refresh
        self._current: Path | None = None  # the store that is being written
        self._unwanted: set[Path] = set()  # holds it, if it was removed meanwhile

    def start(self) -> None:
        threading.Thread(target=self._loop, name="maps", daemon=True).start()

    def wake(self) -> None:
        self._wake.set()

    def path(self, model: str, grid: str | None = None) -> Path:
        """A grid's store, or without a grid the folder of all the model's stores."""
        if grid is None:
            return self.folder / model
        return self.folder / model / f"{grid}.zarr"

    def describe(self, model: ServedModel, name: str, spec: GridSpec) -> dict[str, Any]:
        standing = self.standing(model, name, spec)
        return {
            "name": name,
            "spec": spec.model_dump(mode="json"),
            "store": self.path(model.name, name).relative_to(self.folder.parent).as_posix(),
            "current": standing.version == model.state.version,
            "version": standing.version,
            "patches": standing.patches,
            "seconds": standing.seconds,
            "error": standing.error,
        }

    def edition(self, model: ServedModel, name: str, spec: GridSpec) -> Edition | None:
        """The last finished map of a grid as it is now specified, if there is one."""
        edition = self._editions.get(self.path(model.name, name))
        return edition if edition is not None and edition.spec == spec else None

    def edition_apart(self, state: State, spec: GridSpec, now: float) -> Edition:
        """Compute a map that is not kept current. It does not wait for those that are."""
        nodes = nodes_of(spec, state, now)
        edition = Edition.of(self.scratch.new(), spec, state, nodes, _content_of(spec, state))
        progress = partial(self._stop_if_unwanted, edition.store)
        write_map(state, nodes, edition.content, Location.of(edition.store), self._cluster.client(), progress=progress)
        edition.write_overview(nodes)
        return edition

    def remove(self, model: str, grid: str | None = None) -> None:
        """Delete a grid's store, or without a grid all the model's stores."""
        path = self.path(model, grid)
        with self._lock:
            if self._current is not None and self._current.is_relative_to(path):
                self._unwanted.add(self._current)  # its run stops, and clears up after itself
            self._editions = {store: kept for store, kept in self._editions.items() if not store.is_relative_to(path)}
            shutil.rmtree(path, ignore_errors=True)

    def standing(self, model: ServedModel, name: str, spec: GridSpec) -> Standing:
        """A grid's standing, which starts afresh when its spec is replaced."""
        by_grid = self._standings.setdefault(model, {})
        if name not in by_grid or by_grid[name].spec is not spec:
            # A new dict, as another thread may be reading the old one. Removed grids are left out.
            by_grid = {grid: standing for grid, standing in by_grid.items() if grid in model.spec.grids}
            by_grid[name] = Standing(spec)
            self._standings[model] = by_grid
        return by_grid[name]

    def _loop(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            self.scratch.sweep()
            due = self._due_maps()
            if due:
                first = min(due, key=lambda each: each.standing.not_before)
                self._refresh(first.standing, first.model, first.grid)
            else:
                self._wake.wait(_POLL_SECONDS)

    def _due_maps(self) -> list[_Due]:
        due = []
        for model in self._models():
            for name, spec in model.spec.grids.items():
                standing = self.standing(model, name, spec)
                if standing.is_due(model.state):
                    due.append(_Due(standing, model, name))
        return due

    def _refresh(self, standing: Standing, model: ServedModel, name: str) -> None:
        """Bring one map up to date, note how that went, and publish it as an event."""
        state = model.state
        path = self.path(model.name, name)
        began = time.monotonic()
        with self._lock:
            if model not in self._models() or model.spec.grids.get(name) is not standing.spec:
                return  # removed since it was chosen; writing would bring its store back
            self._current = path
        longest_delay = _LONGEST_DELAY
        try:
            standing.patches = self._write(state, standing.spec, path)
            standing.version = state.version
            standing.error = None
            standing.failures = 0
        except Exception as error:  # whatever went wrong, it is shown and tried again
            if isinstance(error, ConnectionError):
                longest_delay = OUTAGE_DELAY
            standing.error = error_text(error)
            standing.failures += 1
            if self._is_wanted(path):
                _logger.warning("the grid %s of %s failed: %s", name, model.name, standing.error)
        self._end_writing(path)
        standing.seconds = time.monotonic() - began
        standing.rest(longest_delay)
        model.events.publish("grid", to_json(self.describe(model, name, standing.spec)))

    def _write(self, state: State, spec: GridSpec, path: Path) -> int:
        """Compute the stale patches of a store, and take an edition of it. Returns how many there were."""
        content = _content_of(spec, state)
        nodes = nodes_of(spec, state)
        location = Location.of(path)
        client = self._cluster.client()
        progress = partial(self._stop_if_unwanted, path)
        try:
            patches = write_map(state, nodes, content, location, client, update=True, progress=progress)
        except StoreExistsError:  # the grid has changed, or its store is damaged; it is ours to replace
            shutil.rmtree(path, ignore_errors=True)
            patches = write_map(state, nodes, content, location, client, progress=progress)
        edition = Edition.of(self.scratch.new(), spec, state, nodes, content)
        edition.copy_from(path)
        edition.write_overview(nodes, earlier=self._editions.get(path))
        with self._lock:
            if self._is_wanted(path):
                self._editions[path] = edition
        return patches

    def _stop_if_unwanted(self, path: Path, done: int, due: int) -> None:
        if not self._is_wanted(path):
            raise InterruptedError("the map was not wanted any more")

    def _is_wanted(self, path: Path) -> bool:
        return not self._stopping.is_set() and path not in self._unwanted

    def _end_writing(self, path: Path) -> None:
        """If the store was removed while it was being written, remove what was written since."""
        with self._lock:
            self._current = None
            if path in self._unwanted:
                self._unwanted.clear()
                shutil.rmtree(path, ignore_errors=True)
                with suppress(OSError):  # it stays if the model has other maps
                    path.parent.rmdir()
