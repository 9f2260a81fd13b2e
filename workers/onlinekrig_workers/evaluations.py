"""Driving a study with a function or a program, in parallel on dask."""

import inspect
import os
import pickle
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
from distributed import Client, Future, KilledWorker
from filelock import FileLock, Timeout

from onlinekrig.aliases import Duration
from onlinekrig.design.settings.space import Range, is_real
from onlinekrig.design.study import Study, folder_of, plan_of
from onlinekrig.design.trials import FINISHED, MAX_TRIALS, WAITING, Trial, with_status
from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig_workers.cluster import check_client, embedded_client, threads_of
from onlinekrig_workers.run_task import Job, Outcome, run_job

MAX_WORKERS = 1000
_MARK = "run:"  # starts the key of a trial that was asked for here, and not by a person
_LONGEST_TIMEOUT = 1e9  # seconds; a thread cannot wait much longer
_POLL_SECONDS = 0.5  # between looks at whether the scheduler is still there
_BUSY = "another run is driving this study; give that one more workers instead"
_LOST = "the connection to the dask scheduler was lost; run again to resume"
_driven: dict[Study, object] = {}  # the studies that this process is driving, each with its driver's claim

Experiment: TypeAlias = Callable[..., float | Mapping[str, float]]
"""A function that takes the factors by name, and returns the response or a mapping by response."""

Jobs = Callable[[Trial], Job]  # makes the job that runs a trial


def run_study(
    study: Study,
    function: Experiment,
    trials: int,
    *,
    workers: int | None = None,
    timeout: float | Duration | None = None,
    client: Client | None = None,
) -> list[Trial]:
    """Ask a study for trials, run a function on each, and tell the results, until enough have finished.

    Each call has a new Python process, so it cannot change your variables, and what it prints is not
    shown. An exception, a crash or a time-out fails the trial, with its reason. Trials that an interrupted
    call left pending are run first. Only one call can drive a study at a time.

    Parameters
    ----------
    study : Study
        It gets the results as they come.
    function : callable
        Called as `function(**trial.params)`. It returns a number, or with `limits` a mapping by response.
        Lambdas and the functions of a script or a notebook work.
    trials : int
        Go on until the study has this many trials done or failed, earlier ones included, or until its
        space is used up.
    workers : int, optional
        Runs at a time. The default is one, or the number of threads of `client`.
    timeout : float, str or timedelta, optional
        Seconds, or a duration such as "5min", for one run with its start-up and imports. By default there
        is no limit.
    client : distributed.Client, optional
        Your dask cluster, in place of the embedded one. Its workers need onlinekrig and your modules.

    Returns
    -------
    list of Trial
        The trials that this call ran, in the order in which they ended.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> study = ok.Study({"x": (0.0, 1.0)}, noise=0, seed=0)
    >>> ran = ok.run_study(study, lambda x: (x - 0.3) ** 2, 3, workers=2)
    >>> [trial.status for trial in ran]
    ['done', 'done', 'done']
    """
    if not isinstance(study, Study):
        raise InputError(f"the first argument must be a Study, not {type(study).__name__}")
    jobs = function_jobs(study, function)
    with closing(evaluate(study, jobs, trials, workers=workers, timeout=timeout, client=client)) as ended:
        return list(ended)


def function_jobs(study: Study, function: Experiment) -> Jobs:
    """Jobs that call a function with the params of a trial."""
    plan = plan_of(study)
    folder = os.getcwd()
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
    """Jobs that run a program, with a trial's values in place of {name} and {id}. Other braces stay as they are.

    No shell is involved, so an argument stays one argument whatever a value holds. `here` says that the
    program will run on this machine.
    """
    program, *arguments = command
    space = plan_of(study).space
    folder = os.getcwd()
    _check_program(program, here)
    for name, factor in space.factors.items():
        varies = isinstance(factor, Range) or len(factor) > 1
        if varies and not any(_placeholder(name) in argument for argument in arguments):
            raise InputError(
                f"no argument of the command holds {_placeholder(name)}, so that factor would have no effect"
            )
    placeholders = re.compile("|".join(re.escape(_placeholder(name)) for name in ("id", *space.names)))

    def job(trial: Trial) -> Job:
        texts = {_placeholder(name): str(value) for name, value in (trial.params | {"id": trial.id}).items()}
        filled = [placeholders.sub(lambda found: texts[found.group()], argument) for argument in arguments]
        return Job(folder, argv=(program, *filled))

    return job


def _placeholder(name: str) -> str:
    return "{" + name + "}"


def _check_program(program: str, here: bool) -> None:
    found = shutil.which(program)
    if here and found is None:
        raise InputError(f"cannot run {program}: there is no such program, or it is not executable")
    if os.name == "nt" and (found or program).lower().endswith((".bat", ".cmd")):
        raise InputError(f"{program} is a batch file, whose arguments Windows would hand to a shell")


def evaluate(
    study: Study,
    jobs: Jobs,
    trials: int,
    *,
    workers: int | None,
    timeout: float | Duration | None,
    client: Client | None,
) -> Generator[Trial]:
    """Run jobs as `run_study` describes, and yield each trial once its outcome is recorded.

    Closing the generator ends the runs under way.
    """
    seconds = _timeout_seconds(timeout)
    _check_count(trials, "trials", 0, MAX_TRIALS)
    if workers is not None:
        _check_count(workers, "workers", 1, MAX_WORKERS)
    runs = _Runs(client, workers, seconds)
    with _driving(study), closing(runs):
        abandoned = [trial for trial in with_status(study.trials, *WAITING) if (trial.key or "").startswith(_MARK)]
        while True:
            capacity = runs.capacity()
            while len(runs.trial_ids) < capacity and not runs.any_ended:  # an ask should know every result that is in
                trial = abandoned.pop(0) if abandoned else _ask_if_needed(study, trials, runs.trial_ids)
                if trial is None:
                    break
                runs.start(trial, jobs(trial))
            if not runs.trial_ids:
                return
            yield _record(study, *runs.next_ended())


class _Runs:
    """The runs that are under way on a dask cluster, by default the embedded one."""

    def __init__(self, client: Client | None, workers: int | None, timeout: float | None) -> None:
        self._is_embedded = client is None
        self._client = embedded_client() if client is None else client
        check_client(self._client)
        self._workers = workers
        self._timeout = timeout
        self._running: dict[Future, Trial] = {}
        self._ended: SimpleQueue[Future] = SimpleQueue()

    @property
    def trial_ids(self) -> set[int]:
        """Of the runs that were started, and not yet returned by `next_ended`."""
        return {trial.id for trial in self._running.values()}

    @property
    def any_ended(self) -> bool:
        return not self._ended.empty()

    def capacity(self) -> int:
        """How many may run at a time. A user's cluster can grow and shrink."""
        if self._workers is not None:
            return self._workers
        return 1 if self._is_embedded else threads_of(self._client)

    def start(self, trial: Trial, job: Job) -> None:
        # On the embedded cluster a run gives up its thread, so that `workers` can exceed the cores.
        future = self._client.submit(run_job, job, self._timeout, yields_thread=self._is_embedded, pure=False)
        self._running[future] = trial
        future.add_done_callback(self._ended.put)

    def next_ended(self) -> tuple[Trial, Outcome]:
        """Wait for any run to end."""
        future = self._wait()
        trial = self._running.pop(future)
        try:
            return trial, dict(future.result())
        except KilledWorker:
            return trial, {"reason": "every dask worker that ran it died"}

    def close(self) -> None:
        if self._running and self._client.status == "running":
            self._client.cancel(list(self._running))

    def _wait(self) -> Future:
        while self._client.status == "running":
            try:
                future = self._ended.get(timeout=_POLL_SECONDS)
            except Empty:
                continue
            if future.status == "cancelled":  # dask cancels every future when it loses the scheduler
                break
            return future
        raise ConnectionError(_LOST)


def _timeout_seconds(timeout: Any) -> float | None:
    if timeout is None:
        return None
    seconds = times.seconds(timeout) if times.is_duration(timeout) else timeout
    if not (is_real(seconds) and 0 < seconds < _LONGEST_TIMEOUT):
        raise InputError(f"timeout must be a positive number of seconds or a duration, not {timeout!r}")
    return float(seconds)


def _check_count(number: Any, name: str, least: int, most: int) -> None:
    if not isinstance(number, int | np.integer) or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {number!r}")


@contextmanager
def _driving(study: Study) -> Iterator[None]:
    """Be the only driver of a study, among threads and processes.

    So a marked trial that is pending at the start has been abandoned, and can be run again.
    """
    claim = object()
    if _driven.setdefault(study, claim) is not claim:  # one atomic step, so that two threads cannot both win
        raise InputError(_BUSY)
    with ExitStack() as stack:
        stack.callback(_driven.pop, study)
        folder = folder_of(study)
        if folder is not None:
            try:
                stack.enter_context(FileLock(folder / "run.lock", timeout=0, thread_local=False))
            except Timeout:
                raise InputError(_BUSY) from None
        yield


def _ask_if_needed(study: Study, wanted: int, running: set[int]) -> Trial | None:
    """A new trial, unless enough are finished or running, or the space is used up."""
    counted = running | {trial.id for trial in with_status(study.trials, *FINISHED)}
    if len(counted) >= wanted:
        return None
    asked = study.ask(key=f"{_MARK}{uuid.uuid4().hex}")
    return asked[0] if asked else None


def _record(study: Study, trial: Trial, outcome: Outcome) -> Trial:
    """Tell the study how a run ended. A result that it refuses fails the trial."""
    if "unstartable" in outcome:  # no fault of this point, which stays pending for the next run
        raise InputError(outcome["unstartable"])
    try:
        if "value" in outcome:
            told = study.tell(trial, outcome["value"])
            if told.status in WAITING:
                raise InputError(f"the run gave no {plan_of(study).response}")
            return told
        return study.fail(trial, outcome["reason"])
    except InputError as error:
        held = study.trials[trial.id]
        if held.status == "done":  # a person has told it meanwhile
            return held
        return study.fail(trial, str(error))
