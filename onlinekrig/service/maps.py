"""Keeping registered grids current in zarr."""

import logging
import math
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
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
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.served import ServedModel
from onlinekrig.stream.state import State
from onlinekrig_workers.grids import write_map
from onlinekrig_workers.service_cluster import OUTAGE_DELAY, ServiceCluster

_LONGEST_DELAY = 300.0  # seconds before a failed map is tried again
_logger = logging.getLogger("onlinekrig.maps")


def grid_of(spec: GridSpec, state: State, now: float | None = None) -> Grid:
    axes: dict[str, Any] = {
        name: (axis.start, axis.stop, axis.count) if isinstance(axis, Range) else axis
        for name, axis in spec.axes.items()
    }
    space = state.space
    for name in [name for name, axis in axes.items() if axis == "now" and name not in space.levels]:
        if space.settled and space.index(name) != space.time_index:
            raise InputError(f'{name} is not the time factor, so it cannot be "now"')
        axes[name] = state.readings.latest(space.index(name)) if now is None else now
    return Grid(axes)


def check_grid(name: str, spec: GridSpec, state: State, most_nodes: int) -> None:
    sizes = [
        axis.count if isinstance(axis, Range) else len(axis) if isinstance(axis, list) else 1
        for axis in spec.axes.values()
    ]
    if math.prod(sizes) > most_nodes or max(sizes) > 1_000_000:
        raise Refusal(
            413,
            f"the grid {name} has {math.prod(sizes):,} nodes; the limit is {most_nodes:,}, and 1,000,000 along one "
            "factor",
            60,
        )
    try:
        Nodes.of(grid_of(spec, state, 0.0), state.space)
        parse_layers(spec.layers, state.space, state.setup.responses)
    except InputError as error:
        raise InputError(f"grids.{name}: {error}") from None


@dataclass
class Standing:
    """Of one grid: what it was last written from, and how that went."""

    spec: GridSpec
    version: int | None = None
    patches: int = 0
    seconds: float = 0.0
    error: str | None = None
    failures: int = 0
    not_before: float = 0.0


class MapKeeper:
    """One map at a time, the one that has waited longest first. Only stale patches are computed."""

    def __init__(
        self, folder: Path, models: Callable[[], list[ServedModel]], cluster: ServiceCluster, stopping: threading.Event
    ) -> None:
        self.folder, self._models, self._cluster, self._stopping = folder, models, cluster, stopping
        self._standings: WeakKeyDictionary[ServedModel, dict[str, Standing]] = WeakKeyDictionary()
        self._wake, self._writing = threading.Event(), threading.Lock()
        self._current: Path | None = None
        self._unwanted: set[Path] = set()

    def start(self) -> None:
        threading.Thread(target=self._loop, name="maps", daemon=True).start()

    def wake(self) -> None:
        self._wake.set()

    def path(self, model: str, grid: str | None = None) -> Path:
        return self.folder / model if grid is None else self.folder / model / f"{grid}.zarr"

    def describe(self, model: ServedModel, name: str, spec: GridSpec) -> dict[str, Any]:
        standing = self._standing(model, name, spec)
        return {
            "name": name,
            "spec": spec.model_dump(mode="json"),
            "store": self.path(model.name, name).relative_to(self.folder.parent).as_posix(),
            "current": standing.version == model.state.version,
            **{key: getattr(standing, key) for key in ("version", "patches", "seconds", "error")},
        }

    def remove(self, model: str, grid: str | None = None) -> None:
        path = self.path(model, grid)
        with self._writing:
            if self._current is not None and self._current.is_relative_to(path):
                self._unwanted.add(self._current)  # its run stops, and clears up after itself
            shutil.rmtree(path, ignore_errors=True)

    def _standing(self, model: ServedModel, name: str, spec: GridSpec) -> Standing:
        own = self._standings.setdefault(model, {})
        if name not in own or own[name].spec is not spec:
            own = {key: value for key, value in own.items() if key in model.spec.grids} | {name: Standing(spec)}
            self._standings[model] = own
        return own[name]

    def _loop(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            stale = [
                (standing, model, name)
                for model in self._models()
                for name, spec in model.spec.grids.items()
                if (standing := self._standing(model, name, spec)).version != model.state.version
                and standing.not_before <= time.monotonic()
                and model.state.engine is not None
                and len(model.state.readings)
            ]
            if stale:
                self._refresh(*min(stale, key=lambda each: each[0].not_before))
            else:
                self._wake.wait(0.2)

    def _refresh(self, standing: Standing, model: ServedModel, name: str) -> None:
        state, spec, path, began = model.state, standing.spec, self.path(model.name, name), time.monotonic()

        def go_on(done: int, due: int) -> None:
            if self._stopping.is_set() or path in self._unwanted:
                raise InterruptedError("the map was not wanted any more")

        with self._writing:
            if model not in self._models() or model.spec.grids.get(name) is not spec:
                return  # removed since it was chosen; writing would bring its store back
            self._current = path
        longest = _LONGEST_DELAY
        try:
            content = Content(parse_layers(spec.layers, state.space, state.setup.responses), spec.include_noise)
            arguments = (
                state,
                Nodes.of(grid_of(spec, state), state.space),
                content,
                Location.of(path),
                self._cluster.client(),
            )
            try:
                standing.patches = write_map(*arguments, update=True, progress=go_on)
            except StoreExistsError:  # the grid has changed, or its store is damaged; it is ours to replace
                shutil.rmtree(path, ignore_errors=True)
                standing.patches = write_map(*arguments, progress=go_on)
            standing.version, standing.error, standing.failures = state.version, None, 0
        except Exception as error:  # whatever went wrong, it is shown and tried again
            longest = OUTAGE_DELAY if isinstance(error, ConnectionError) else longest
            standing.error, standing.failures = f"{type(error).__name__}: {error}"[:500], standing.failures + 1
            if not self._stopping.is_set() and path not in self._unwanted:
                _logger.warning("the grid %s of %s failed: %s", name, model.name, standing.error)
        with self._writing:
            self._current = None
            if path in self._unwanted:
                self._unwanted.clear()
                shutil.rmtree(path, ignore_errors=True)
                with suppress(OSError):  # it stays if the model has other maps
                    path.parent.rmdir()
        standing.seconds = time.monotonic() - began
        standing.not_before = time.monotonic() + max(spec.every, min(2.0 ** min(standing.failures, 9) - 1, longest))
        model.events.publish("grid", to_json(self.describe(model, name, spec)))
