"""All that a running service holds: the log, the models, and the background work on them."""

import logging
import threading
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.geo.crs import check_new_model
from onlinekrig.service import maps, positions, spec_changes
from onlinekrig.service.alerts import model_rules
from onlinekrig.service.alerts.keeper import AlertKeeper
from onlinekrig.service.broker import Broker
from onlinekrig.service.config import GridSpec, ServedSpec, Settings
from onlinekrig.service.health import HealthMetrics
from onlinekrig.service.metrics import Metrics
from onlinekrig.service.past import Past
from onlinekrig.service.placement import check_crs
from onlinekrig.service.rebuild_queue import CONFIGURED
from onlinekrig.service.rebuilder import Rebuilder
from onlinekrig.service.receipt_age import receipt_seconds
from onlinekrig.service.refusals import Refusal, check_name
from onlinekrig.service.sent import Rejected, rejection
from onlinekrig.service.served import ServedModel
from onlinekrig.service.studies import Studies
from onlinekrig.service.writer import Writer
from onlinekrig.storage.log import Commit, Log, StorageError, Stream
from onlinekrig.storage.model_file import CAPITAL_T
from onlinekrig.storage.spec import validate
from onlinekrig.stream.state import State
from onlinekrig_workers.refit_scheduler import RefitScheduler
from onlinekrig_workers.service_cluster import ServiceCluster

_TIDY_SECONDS = 30  # between prunings of the log
_WRITER_THREADS = 8  # shared by the writers of all models
_logger = logging.getLogger("onlinekrig")


class Hub:
    """Restores what a data folder holds, and adds what the settings name. `start` begins the background work."""

    def __init__(self, folder: Path, settings: Settings, cluster: ServiceCluster) -> None:
        self.settings = settings
        self.limits = settings.limits
        self.cluster = cluster
        self.metrics = Metrics()
        self.log = Log(folder)
        self.stopping = threading.Event()
        self.broker = Broker() if settings.mqtt else None
        self.models: dict[str, ServedModel] = {}
        self.metrics.registry.register(HealthMetrics(self.broker, self.all_models))
        self.past = Past(self.limits, self.stopping)
        self._started_at = time.time()
        self._started_monotonic = time.monotonic()
        self.lock = threading.RLock()  # held while a model is created, amended or deleted
        self._threads = ThreadPoolExecutor(_WRITER_THREADS, "writer")
        self.scheduler = RefitScheduler(self.all_models, cluster)
        self.rebuilder = Rebuilder(self)
        self.maps = maps.MapKeeper(self.log.folder / "maps", self.all_models, cluster, self.stopping)
        try:
            self.studies = Studies(self.log, self.limits, settings.studies)
            self.alerts = AlertKeeper(self.log, settings, self.all_models, self.broker, self.stopping)
            self._restore_models()
            self._put_configured_models()
        except BaseException:
            self.log.close()
            raise

    def _restore_models(self) -> None:
        for stream in self.log.streams("model"):
            spec = validate(ServedSpec, stream.spec)
            state = spec.new_state()
            if self.log.recall(stream.id, CAPITAL_T):  # noted when the folder was brought from format 1
                state = replace(state, space=replace(state.space, capital_t_is_time=True))
            self._serve(stream, spec, state)

    def _put_configured_models(self) -> None:
        for name, spec in self.settings.models.items():
            try:
                if name in self.models:
                    self.rebuilder.configure(self.models[name], spec)
                else:
                    self.put(name, spec)
                    self.log.remember(self.models[name].writer.stream, CONFIGURED, spec_changes.as_configured(spec))
            except (InputError, Refusal) as error:
                raise InputError(f"models.{name}: {error}") from None

    def start(self) -> None:
        self.scheduler.start()
        self.maps.start()
        self.alerts.start()
        self.rebuilder.start()
        threading.Thread(target=self._keep_tidy, name="tidy", daemon=True).start()

    def close(self) -> None:
        """Finish the queued changes, save a snapshot of each model, and release the data folder."""
        self.stopping.set()
        self.scheduler.stop()
        self.alerts.close()
        self.rebuilder.stop()
        for model in self.all_models():
            model.writer.close(Refusal(503, "the service is shutting down", retry_after=5))
            model.writer.save_snapshot()
        self.cluster.close()
        self._threads.shutdown()
        self.studies.close()
        self.log.close()

    def all_models(self) -> list[ServedModel]:
        return list(self.models.values())

    def get(self, name: str) -> ServedModel:
        model = self.models.get(name)
        if model is None:
            raise Refusal(404, str(unknown_name("model", name, list(self.models))))
        return model

    def put(self, name: str, spec: ServedSpec) -> bool:
        """Create a model, or change the keys of its spec that may change. Returns whether it is new."""
        check_name(name, "model")
        with self.lock:
            model = self.models.get(name)
            if model is None:
                self._create(name, spec)
                return True
            _check_same_model(model, spec)
            changeable = spec.model_fields_set - set(spec.model_part())
            self.amend(model, {key: getattr(spec, key) for key in changeable})
            return False

    def _create(self, name: str, spec: ServedSpec) -> None:
        if name.lower() in map(str.lower, self.models):  # their folders would be one on some file systems
            raise Refusal(409, f"a model's name differs from {name!r} only in letter case")
        if len(self.models) >= self.limits.models:
            raise Refusal(429, f"the service holds its limit of {self.limits.models} models", retry_after=60)
        check_crs(spec.crs)
        state = check_new_model(spec.new_state())
        self.check(spec, state)
        self.maps.remove(name)  # what a crash may have left of an earlier model of this name
        self._serve(self.log.create("model", name, spec_changes.stored(spec)), spec, state)

    def amend(self, model: ServedModel, changes: dict[str, Any]) -> None:
        """Durably change keys of a model's spec, and remove the maps of grids that are gone from it."""
        with self.lock:
            self.refuse_deleted(model)
            before = model.spec
            spec = spec_changes.without_stale_sensors(before.model_copy(update=changes))
            if spec == before:
                return
            self.check(spec, model.state)
            self.log.respecify(model.writer.stream, spec_changes.stored(spec))
            model.spec = spec
            self.respecified(model, before)

    def respecified(self, model: ServedModel, before: ServedSpec) -> None:
        """See to the maps and the refits of a model whose spec has just changed."""
        for name in before.grids.keys() - model.spec.grids.keys():
            self.maps.remove(model.name, name)
        self._changed()

    def refuse_deleted(self, model: ServedModel) -> None:
        if self.models.get(model.name) is not model:
            raise Refusal(404, f"the model {model.name} was deleted")

    def put_grid(self, model: ServedModel, name: str, grid: GridSpec | None) -> bool:
        """Register a grid, or remove it if `grid` is None. Returns whether it is new."""
        with self.lock:
            grids = dict(model.spec.grids)
            is_new = name not in grids
            if grid is None:
                grids.pop(name, None)
            else:
                grids[name] = grid
            self.amend(model, {"grids": grids})
            return is_new

    def delete(self, name: str) -> None:
        """Remove a model with its log and its maps. If the log cannot be written, the model goes on."""
        with self.lock:
            model = self.get(name)
            model.writer.close(Refusal(404, f"the model {name} was deleted"))
            try:
                self.log.delete(model.writer.stream)
            except StorageError:
                model.writer.reopen()
                raise
            del self.models[name]
            self.rebuilder.cancel(model)
            self.metrics.forget_model(name)
            self.maps.remove(name)

    def reject(self, source: str, rejected: Iterable[Rejected]) -> None:
        """Keep messages that no model has taken. Returns once they are durable."""
        notes = [rejection(source, each.model, each.payload, each.reason, **each.envelope) for each in rejected]
        if notes:
            self.log.commit(None, Commit(notes=notes))
            self.metrics.rejected.labels(source).inc(len(notes))

    def check(self, spec: ServedSpec, state: State) -> None:
        """Refuse a spec whose retention, sensors or grids do not suit the model or the limits."""
        _ = spec.retention_seconds, spec.field_paths  # reading them checks them
        if spec.sensor is not None and spec.sensor_column != spec.sensor:
            raise InputError("sensor and sensor_column name different columns; give only sensor")
        if state.setup.sensor is not None and not spec.sensor_health:
            raise InputError("sensor_health: it cannot be false for a model that tells sensors apart, except by PATCH")
        for sensor, position in spec.sensors.items():
            for factor in position:
                if factor not in state.space.names:
                    raise InputError(f"sensors.{sensor[:80]}: {unknown_name('factor', factor, state.space.names)}")
        names = (*state.space.names, *state.setup.responses)
        for name in spec.units:
            if name not in names:
                raise InputError(f"units: {unknown_name('factor or response', name, names)}")
        positions.check(spec, state.space)
        if len(spec.grids) > self.limits.grids:
            raise Refusal(429, f"a model can have at most {self.limits.grids} grids", retry_after=60)
        if len({name.lower() for name in spec.grids}) < len(spec.grids):
            raise Refusal(409, "two grids' names differ only in letter case")
        for name, grid in spec.grids.items():
            check_name(name, "grid")
            maps.check_grid(name, grid, state, self.limits.grid_nodes)
        model_rules.check(spec, state, self.limits.alerts)

    def _serve(self, stream: Stream, spec: ServedSpec, new: State) -> None:
        writer = Writer(self.log, stream.id, new, self._threads, self.limits, self.metrics)
        self.models[stream.name] = ServedModel(stream.name, spec, writer, self.metrics, self._changed)

    def _changed(self) -> None:
        self.scheduler.wake()
        self.maps.wake()

    def _keep_tidy(self) -> None:
        self.tidy()
        while not self.stopping.wait(_TIDY_SECONDS):
            self.tidy()

    def tidy(self) -> None:
        """Apply retentions, and the limits on receipts and notes."""
        try:
            self.log.prune(None)
            for model in self.all_models():
                with self.rebuilder.pruning(model) as is_allowed:
                    self._prune(model, model.spec.retention_seconds if is_allowed else None)
        except StorageError as error:
            if not self.stopping.is_set():
                _logger.warning("the log was not pruned: %s", error)

    def _prune(self, model: ServedModel, retention: float | None) -> None:
        stream = model.writer.stream
        if retention is not None:
            retention += self._clock_jump()
        if retention is not None and (self.log.tail_age(stream) or 0) > retention:
            # Only entries that are in a snapshot can go, and a quiet model would never be due for one.
            model.writer.save_snapshot()
        self.log.prune(stream, retention, receipt_seconds(self.log, stream, model.state, retention))

    def _clock_jump(self) -> float:
        """Seconds by which this machine's clock was put forward since the start. History does not age by them."""
        passed = time.monotonic() - self._started_monotonic
        return max(time.time() - self._started_at - passed, 0.0)


def _check_same_model(model: ServedModel, spec: ServedSpec) -> None:
    """Refuse a spec that differs from the model's in a key that only PATCH can change."""
    fixed = {*spec.model_part(), *spec.model_fields_set & {"former_positions"}}
    keys = ", ".join(key for key in spec_changes.differing(model.spec, spec) if key in fixed)
    if keys:
        message = f"the model {model.name} exists with another {keys}; change it with PATCH, or use another name"
        raise Refusal(409, message)
