"""Changing served models' specs: at once where that is enough, and else by a rebuild in the background."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, Protocol

from onlinekrig.errors import InputError
from onlinekrig.service import rebuild_queue, spec_changes, successors
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.events import to_json
from onlinekrig.service.rebuild_queue import CONFIGURED, FACT, Finish, Job
from onlinekrig.service.rebuilding import Rebuild
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.relocation import moved_sensors
from onlinekrig.service.served import ServedModel
from onlinekrig.service.spec_changes import KEYS_FOR_LATER, SpecChange, differing, keys_to_rebuild_for
from onlinekrig.service.writer import Draft
from onlinekrig.storage import entries, history, model_file
from onlinekrig.storage.log import Log, StorageError
from onlinekrig.stream import refits
from onlinekrig.stream.state import State
from onlinekrig_workers.refit_scheduler import RefitScheduler, error_text
from onlinekrig_workers.refit_task import fit_candidate
from onlinekrig_workers.service_cluster import ServiceCluster
from onlinekrig_workers.submission import run_one

_MOST_QUEUED = 32  # changes of one model
_AT_ONCE = 2  # models that are read from their logs, as each needs the memory of a second state
_MOST_STARTS = 20  # of the service during one rebuild; so many suggest that it is what ends the process
_CATCH_UP_ROUNDS = 3  # each absorbs what arrived during the one before, so they get shorter
_OUTAGE_SECONDS = 600  # for which a rebuild waits for a cluster that is away
_RETRY_SECONDS = 2.0
_POLL_SECONDS = 0.1
_STOP_SECONDS = 10  # for the step that is under way at a shutdown
_logger = logging.getLogger("onlinekrig.rebuilds")


class Host(Protocol):
    """What the rebuilder needs of the hub."""

    log: Log
    cluster: ServiceCluster
    scheduler: RefitScheduler
    stopping: threading.Event

    @property
    def lock(self) -> AbstractContextManager[bool]: ...

    def all_models(self) -> list[ServedModel]: ...
    def check(self, spec: ServedSpec, state: State) -> None: ...
    def amend(self, model: ServedModel, changes: dict[str, Any]) -> None: ...
    def respecified(self, model: ServedModel, before: ServedSpec) -> None: ...
    def refuse_deleted(self, model: ServedModel) -> None: ...


class _MisplacedReadingError(Exception):
    """A reading has come that a move must re-place, so the spec alone cannot change."""


class Rebuilder:
    """Makes each model's changes in the order in which they were asked for, one at a time.

    A model's queue and its spec change only under the hub's lock.
    """

    def __init__(self, hub: Host) -> None:
        self._hub = hub
        self._room = threading.Semaphore(_AT_ONCE)
        self._has_started = False

    def start(self) -> None:
        """Begin with what the config file asks for, and resume what the last run left."""
        with self._hub.lock:
            self._has_started = True
            for model in self._hub.all_models():
                if model.rebuilds.jobs:
                    self._save(model, model.rebuilds.jobs)  # with one more start counted
                    self._work_on(model)

    def stop(self) -> None:
        """Give up the work under way. The next start resumes it."""
        deadline = time.monotonic() + _STOP_SECONDS
        for model in self._hub.all_models():
            self.cancel(model)
        for model in self._hub.all_models():
            if (worker := model.rebuilds.worker) is not None:
                worker.join(max(deadline - time.monotonic(), 0))

    def cancel(self, model: ServedModel) -> None:
        for job in model.rebuilds.jobs:
            job.cancelled.set()

    @contextmanager
    def pruning(self, model: ServedModel) -> Iterator[bool]:
        """Whether the model's history may be pruned within this block: not while a rebuild needs it."""
        with model.rebuilds.pruning:
            yield not model.rebuilds.jobs

    # Asking

    def configure(self, model: ServedModel, spec: ServedSpec) -> None:
        """Apply what was edited in the config file since the last start. What was changed over HTTP stays."""
        queue = model.rebuilds
        waiting = [job.change.configured for job in queue.jobs if job.change.configured is not None]
        last = waiting[-1] if waiting else self._hub.log.recall(model.writer.stream, CONFIGURED)
        change = spec_changes.from_config(spec, last, queue.projected(model.spec))
        if change.keys or change.configured != last:
            self.ask(model, change)
        kept = [key for key in differing(queue.projected(model.spec), spec) if key in (change.configured or {})]
        if kept:
            _logger.warning(
                "%s keeps what was changed over HTTP, unlike the config file: %s", model.name, ", ".join(kept)
            )

    def ask(self, model: ServedModel, change: SpecChange) -> Job | None:
        """Make a change, or durably queue it. Returns the job that it waits for, if there is one."""
        with model.rebuilds.asking:
            return self.ask_in_turn(model, change)

    def ask_in_turn(self, model: ServedModel, change: SpecChange, finish: Finish | None = None) -> Job | None:
        """`ask` for a caller that holds the queue's `asking` lock. With `finish` there is always a job."""
        queue, state = model.rebuilds, model.state
        with self._hub.lock:
            present, before, ahead = model.spec, queue.projected(model.spec), queue.jobs
        after = change.applied_to(before)
        keys = differing(before, after)
        overlapping = [job for job in ahead if job.change.keys & change.keys]
        if not keys and finish is None and change.configured is None:
            return overlapping[-1] if overlapping else None
        reads_log = bool(keys_to_rebuild_for(state, before, after) or moved_sensors(before, after, change.moved))
        job = Job(change, finish, is_quick=not reads_log and not ahead)
        is_plain = not reads_log and not KEYS_FOR_LATER.intersection(keys)
        if ahead or not is_plain:
            self._hub.check(after, successors.blank(state, present, after))
        if is_plain and not overlapping:
            try:
                return self._make_at_once(model, job)
            except InputError:
                if not ahead:  # else it suits only the model that is being built
                    raise
        if len(ahead) >= _MOST_QUEUED:
            raise Refusal(429, f"{len(ahead)} changes are already waiting for this model", retry_after=30)
        if reads_log:
            trial = Rebuild(
                model.writer, present, SpecChange(whole=spec_changes.stored(after)), progress=lambda _: None
            )
            if keys_to_rebuild_for(state, before, after):
                trial.try_on_held()
            job.warnings = _warnings(trial)
        with self._hub.lock:
            self._save(model, (*queue.jobs, job))
            self._work_on(model)
        return job

    def _make_at_once(self, model: ServedModel, job: Job) -> Job | None:
        hub = self._hub
        with hub.lock:
            if job.finish is not None:
                job.outcome.set_result(self._commit(model, job, lambda draft, spec: 0, is_queued=False))
                return job
            spec = job.change.applied_to(model.spec)
            hub.amend(model, {key: getattr(spec, key) for key in differing(model.spec, spec)})
            if job.change.configured is not None:  # after a crash before this, the same edit is made again
                hub.log.remember(model.writer.stream, CONFIGURED, job.change.configured)
        return None

    def _save(self, model: ServedModel, jobs: tuple[Job, ...]) -> None:
        self._hub.refuse_deleted(model)
        self._hub.log.remember(model.writer.stream, FACT, rebuild_queue.as_fact(jobs, model.rebuilds.last))
        model.rebuilds.jobs = jobs

    def _work_on(self, model: ServedModel) -> None:
        if self._has_started and model.rebuilds.worker is None:
            model.rebuilds.worker = threading.Thread(target=self._work, args=(model,), name="rebuild", daemon=True)
            model.rebuilds.worker.start()

    # Working

    def _work(self, model: ServedModel) -> None:
        queue = model.rebuilds
        with queue.pruning:  # waits for one that began before the job was there
            pass
        while True:
            with self._hub.lock:
                if not queue.jobs or self._is_unwanted(queue.jobs[0]):
                    queue.worker = None
                    return
                job = queue.jobs[0]
            try:
                job.outcome.set_result(self._run(model, job))
            except Exception as error:  # whatever went wrong, the model in use stays
                self._fail(model, job, error)

    def _is_unwanted(self, job: Job) -> bool:
        return job.cancelled.is_set() or self._hub.stopping.is_set()

    def _fail(self, model: ServedModel, job: Job, error: Exception) -> None:
        queue = model.rebuilds
        is_explained = isinstance(error, InputError | Refusal | StorageError)
        detail = str(error) if is_explained else error_text(error)
        with self._hub.lock:
            if self._is_unwanted(job):
                return
            _logger.warning("the rebuild of %s failed, and it stays as it was: %s", model.name, detail)
            queue.last = job.record("failed", detail=detail)
            queue.jobs = tuple(other for other in queue.jobs if other is not job)
            try:
                self._save(model, queue.jobs)
            except StorageError as unsaved:
                _logger.warning("the next start will try the rebuild of %s again: %s", model.name, unsaved)
        model.events.publish("rebuild", to_json(queue.last))
        job.outcome.set_exception(error if is_explained else InputError(f"the rebuild failed: {detail}"))

    def _run(self, model: ServedModel, job: Job) -> Any:
        if job.starts > _MOST_STARTS:
            raise InputError(f"the service was started {job.starts} times during this rebuild, so it is given up")

        def progress(readings: int) -> None:
            if self._is_unwanted(job):
                raise InterruptedError("the rebuild was not wanted any more")
            job.readings += readings

        before = model.spec
        after = job.change.applied_to(before)
        rebuild = Rebuild(model.writer, before, job.change, progress)
        needs_new_model = bool(keys_to_rebuild_for(model.state, before, after))
        if not needs_new_model and not rebuild.moves_any():
            try:
                return self._commit(model, job, lambda draft, spec: _retouch(model, rebuild, draft, spec))
            except _MisplacedReadingError:
                rebuild = Rebuild(model.writer, before, job.change, progress)

        job.warnings = _warnings(rebuild)
        with self._turn(progress):
            job.stage = "reading the log"
            rebuild.read_log()
        old = rebuild.reached.state
        if old.estimated and old.parameters is not None and not needs_new_model:
            rebuild.adopt(refits.Fit(old.parameters, rows=old.watch.fitted_rows, since=old.watch.since))
        elif needs_new_model and rebuild.state.estimated and len(rebuild.state.readings):
            rebuild.adopt(self._fitted(rebuild, job))
        rebuild.recall_sensors()

        job.stage = "catching up"
        for _ in range(_CATCH_UP_ROUNDS):
            progress(0)
            rebuild.catch_up(model.writer.published, job.change.applied_to(model.spec))
        result = self._commit(model, job, lambda draft, spec: _swap(model, rebuild, draft, spec))
        turn = self._hub.scheduler.turn(model)
        turn.failures, turn.not_before = 0, 0.0  # those were the old model's
        if not needs_new_model and old.estimated and old.setup.refit is not None and len(model.state.readings):
            self._hub.scheduler.force(model)  # its parameters still rest on the wrong places
        return result

    @contextmanager
    def _turn(self, progress: Callable[[int], None]) -> Iterator[None]:
        while not self._room.acquire(timeout=_POLL_SECONDS):
            progress(0)
        try:
            yield
        finally:
            self._room.release()

    def _fitted(self, rebuild: Rebuild, job: Job) -> refits.Fit:
        """The first estimate for the new state, made by a worker."""
        arguments = (model_file.to_bytes(rebuild.state), refits.FIRST_ESTIMATE)
        deadline = None
        while True:
            try:
                client = self._hub.cluster.client()
                job.stage = "fitting"
                return entries.fit_from(run_one(client, fit_candidate, arguments, job.cancelled)["fit"])
            except ConnectionError:
                job.stage = "waiting for the cluster"
                deadline = deadline or time.monotonic() + _OUTAGE_SECONDS
                if time.monotonic() > deadline or job.cancelled.wait(_RETRY_SECONDS):
                    raise

    def _commit(
        self, model: ServedModel, job: Job, act: Callable[[Draft, ServedSpec], int], is_queued: bool = True
    ) -> Any:
        """One transaction: the new spec, what `act` does to the state, and the end of the job."""
        hub, queue = self._hub, model.rebuilds

        def change(draft: Draft) -> Any:
            replaced = act(draft, spec)
            hub.check(spec, draft.state)
            is_new_state = bool(draft.commit.entries)
            announcements, draft.afterwards = draft.afterwards, [lambda: setattr(model, "spec", spec)]
            draft.afterwards += announcements
            result = job.finish(draft, spec, replaced) if job.finish else None
            draft.commit.spec = spec_changes.stored(spec)
            if is_new_state:
                draft.commit.snapshot = model_file.to_bytes(draft.state)
                model.rebuilt_at = draft.state.version  # ahead of the commit, so that no refit can miss it
            if job.change.configured is not None:
                draft.commit.facts[CONFIGURED] = job.change.configured
            if is_queued:
                end_job(draft, is_new_state, replaced)
            return result

        def end_job(draft: Draft, is_new_state: bool, replaced: int) -> None:
            state, rest = draft.state, queue.jobs[1:]
            record = job.record("done", version=state.version, observations=len(state.readings), replaced=replaced)
            last = record if is_new_state or job.finish is None else queue.last
            draft.commit.facts[FACT] = rebuild_queue.as_fact(rest, last)
            draft.afterwards += [lambda: setattr(queue, "last", last), lambda: setattr(queue, "jobs", rest)]
            if last is record:
                draft.afterwards.append(lambda: model.events.publish("rebuild", to_json(record)))

        with hub.lock:
            hub.refuse_deleted(model)
            before, rebuilt_at = model.spec, model.rebuilt_at
            spec = job.change.applied_to(before)  # other keys may have changed since the job began
            # It leads a group, so all earlier changes are in the log by then.
            try:
                result = model.writer.submit(change, leads=True).result()
            except StorageError:
                model.rebuilt_at = rebuilt_at
                raise
            hub.respecified(model, before)
            return result


def _retouch(model: ServedModel, rebuild: Rebuild, draft: Draft, spec: ServedSpec) -> int:
    """The writer's part of a change after which all readings stay as they are."""
    if rebuild.moves_any_since(model.writer.published):
        raise _MisplacedReadingError
    old = draft.state
    if KEYS_FOR_LATER.intersection(differing(model.spec, spec)):
        state = replace(successors.retouched(old, spec), version=old.version + 1)
        draft.record(state, entries.rebuilt(history.exact_responses(old)))
    return 0


def _swap(model: ServedModel, rebuild: Rebuild, draft: Draft, spec: ServedSpec) -> int:
    """The writer's part of a rebuild. Returns how many readings were re-placed."""
    old = draft.state
    rebuild.catch_up(model.writer.published, spec)
    ids, x = rebuild.moved()
    added = [entries.rebuilt(history.exact_responses(old))]
    if len(ids) and old.space.time_index is not None:
        added.insert(0, entries.relocated(ids, x, old.space.time_index))
    for entry in added:
        draft.record(replace(rebuild.state, version=draft.state.version + 1), entry)
    return len(ids)


def _warnings(rebuild: Rebuild) -> list[str]:
    lost = rebuild.lost()
    if not lost:
        return []
    return [f"the retention has dropped {lost:,} earlier readings from the log, which the window cannot bring back"]
