"""Driving a study with a function or a program, in parallel on dask."""

import inspect
import os
import pickle
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
import numpy as np
from distributed import KilledWorker
from filelock import FileLock, Timeout

from onlinekrig.design.study import Study
from onlinekrig.design.study_log import LogJournal
from onlinekrig.design.trials import MAX_TRIALS, Trial
from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig_workers.cluster import check_client, embedded_client, threads_of
from onlinekrig_workers.run_task import Job, Outcome, run_job

MAX_WORKERS = 1000
_MARK = "run:"  # starts the key of a trial that was asked for here, and not by a person
_driven: dict[Study, object] = {}
Jobs = Callable[[Trial], Job]


def run_study(
    study: Study,
    function: Callable[..., Any],
    trials: int,
    *,
    workers: int | None = None,
    timeout: Any = None,
    client: Any = None,
) -> list[Trial]:
    """Call `function(**params)` until the study has `trials` finished trials; returns those run now.

    Each call has a new process, `workers` at a time: one by default, or the threads of a dask
    `client`. An exception, a crash or passing `timeout` (seconds, or a duration) fails the trial.
    Trials that an interrupted call left pending are run first.
    """
    if not isinstance(study, Study):
        raise InputError(f"the first argument must be a Study, not {type(study).__name__}")
    with closing(evaluate(study, function_jobs(study, function), trials, workers, timeout, client)) as ended:
        return list(ended)


def function_jobs(study: Study, function: Callable[..., Any]) -> Jobs:
    plan, folder = study._plan, os.getcwd()
    try:
        with suppress(ValueError):  # some built-in functions have no signature
            inspect.signature(function, follow_wrapped=False).bind(**dict.fromkeys(plan.space.names))
    except TypeError as error:
        raise InputError(f"the function must take {', '.join(plan.space.names)} by name: {error}") from None
    try:
        packed = cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(f"the function cannot be sent to another process: {error}") from None
    return lambda trial: Job(folder, call=pickle.dumps((sys.path, packed, trial.params, plan.responses)))


def command_jobs(study: Study, command: Sequence[str], here: bool) -> Jobs:
    """Each argument stays one argument, whatever a value holds. Other braces are left as they are."""
    (program, *arguments), space, folder = command, study._plan.space, os.getcwd()
    found = shutil.which(program)
    if here and found is None:
        raise InputError(f"cannot run {program}: there is no such program, or it is not executable")
    if os.name == "nt" and (found or program).lower().endswith((".bat", ".cmd")):
        raise InputError(f"{program} is a batch file, whose arguments Windows would hand to a shell")
    for name, factor in space.factors.items():
        varies = not isinstance(factor, list) or len(factor) > 1
        if varies and not any(f"{{{name}}}" in argument for argument in arguments):
            raise InputError(f"no argument of the command holds {{{name}}}, so that factor would have no effect")
    places = re.compile("|".join(re.escape(f"{{{name}}}") for name in ("id", *space.names)))

    def job(trial: Trial) -> Job:
        values = trial.params | {"id": trial.id}
        return Job(folder, (program, *(places.sub(lambda at: str(values[at[0][1:-1]]), each) for each in arguments)))

    return job


def evaluate(study: Study, jobs: Jobs, trials: int, workers: int | None, timeout: Any, client: Any) -> Generator[Trial]:
    """Yields each trial once its outcome is recorded. Closing it ends the runs under way."""
    seconds = times.seconds(timeout) if times.is_duration(timeout) else timeout
    if seconds is not None and not (isinstance(seconds, int | float | np.number) and 0 < seconds < 1e9):
        raise InputError(f"timeout must be a positive number of seconds or a duration, not {timeout!r}")
    _check_count(trials, "trials", 0, MAX_TRIALS)
    if workers is not None:
        _check_count(workers, "workers", 1, MAX_WORKERS)
    embedded, seconds = client is None, seconds and float(seconds)
    client = embedded_client() if embedded else client
    check_client(client)
    running: dict[Any, Trial] = {}
    ended: SimpleQueue[Any] = SimpleQueue()
    with _driving(study):
        left = [t for t in study.trials if t.status in ("pending", "expired") and (t.key or "").startswith(_MARK)]
        try:
            while True:
                room = workers or (1 if embedded else threads_of(client))
                while len(running) < room and ended.empty():  # an ask should know every result that is in
                    trial = left.pop(0) if left else _next(study, trials, {each.id for each in running.values()})
                    if trial is None:
                        break
                    future = client.submit(run_job, jobs(trial), seconds, embedded, pure=False)
                    running[future] = trial
                    future.add_done_callback(ended.put)
                if not running:
                    return
                future = _wait(ended, client)
                yield _record(study, running.pop(future), _outcome(future))
        finally:
            if running and client.status == "running":
                client.cancel(list(running))


def _check_count(number: Any, name: str, least: int, most: int) -> None:
    if not isinstance(number, int | np.integer) or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {number!r}")


@contextmanager
def _driving(study: Study) -> Iterator[None]:
    """With one driver at a time, a marked trial that is pending at the start has been abandoned."""
    busy, claim = InputError("another run is driving this study; give that one more workers instead"), object()
    if _driven.setdefault(study, claim) is not claim:
        raise busy
    with ExitStack() as stack:
        stack.callback(_driven.pop, study)
        if isinstance(study._journal, LogJournal):
            with study._journal._opened() as log:
                lock = FileLock(log.folder / "run.lock", timeout=0, thread_local=False)
            try:
                stack.enter_context(lock)
            except Timeout:
                raise busy from None
        yield


def _next(study: Study, wanted: int, running: set[int]) -> Trial | None:
    if sum(trial.status in ("done", "failed") or trial.id in running for trial in study.trials) >= wanted:
        return None
    return next(iter(study.ask(key=f"{_MARK}{uuid.uuid4().hex}")), None)


def _wait(ended: "SimpleQueue[Any]", client: Any) -> Any:
    while client.status == "running":
        with suppress(Empty):
            future = ended.get(timeout=0.5)
            if future.status != "cancelled":
                return future
            break
    raise ConnectionError("the connection to the dask scheduler was lost; run again to resume")


def _outcome(future: Any) -> Outcome:
    try:
        return dict(future.result())
    except KilledWorker:
        return {"reason": "every dask worker that ran it died"}


def _record(study: Study, trial: Trial, outcome: Outcome) -> Trial:
    if "unstartable" in outcome:  # no fault of this point, which stays pending for the next run
        raise InputError(outcome["unstartable"])
    try:
        return study.tell(trial, outcome["value"]) if "value" in outcome else study.fail(trial, outcome["reason"])
    except InputError as error:
        held = study.trials[trial.id]
        return held if held.status == "done" else study.fail(trial, str(error))  # a person may have told it meanwhile
