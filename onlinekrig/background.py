"""A model's refits under `RefitPolicy(background=True)`.

A thread fits a snapshot, checks the fit, builds its engine and catches up with the stream. It never touches the
model: one of the model's own calls makes the swap, or reports the failure. An engine's slow upkeep goes the same
way, as a refit that keeps the parameters.
"""

import gc
import math
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from numbers import Real
from typing import Any

from onlinekrig.arrays import Ints
from onlinekrig.engines import upkeep
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.fitting import sharing
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.inference import candidates
from onlinekrig.side_thread import SideThread
from onlinekrig.stream import absorbing, changes, intake, refits, swaps
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State
from onlinekrig.stream.swaps import Change

# A call of the user's spends this long on what is left to catch up with. It makes at least two changes, so as
# to gain on a stream that the thread could only keep pace with.
_SLICE_SECONDS = 0.004
_FEWEST_CHANGES = 2
_AS_USUAL = nullcontext()
_UPKEEP = "the engine is due for upkeep"
_LONGEST_WAIT = 1.0  # seconds at a time, after which the refit may have been given up


def is_wanted(state: State) -> bool:
    """Whether the state's refits are made in the background."""
    return state.estimated and state.setup.refit is not None and state.setup.refit.background


def serves_meanwhile(state: State) -> bool:
    """Whether the state may answer during a background refit. An unknown variance shows in its answers."""
    return is_wanted(state) and state.engine is not None and state.watch.needed in ("", refits.VARIANCE_UNKNOWN)


def with_usual_engine(state: State) -> State:
    """The state after any switch of engines that was put off. A worker that reads its file would make it too."""
    return absorbing.tidied(state) if is_wanted(state) else state


class _RejectedError(Exception):
    """The candidate is worse than the parameters in use."""


class _Refit:
    """One refit, from its snapshot to its swap."""

    def __init__(self, base: State) -> None:
        self.base = base
        self.upkeep = threading.Event()  # set once the successor has put off some of its own
        self._lock = threading.Lock()  # keeps the next two in step
        self._latest = base
        self._missed: deque[Change] | None = None  # since the engine was begun
        self._successor: swaps.Successor | None = None

    def run(self, reason: str) -> None:
        """All that the thread does."""
        adopt = _renewed if reason == _UPKEEP else self._fitted(reason)
        sharing.pause()
        with self._lock:
            latest = self._latest
            missed = self._missed = deque()
        self._successor = swaps.Successor(
            latest, adopt=lambda state: _ready_to_predict(adopt(state)), missed=lambda _: _taken(missed, len(missed))
        )
        with upkeep.put_off(self.upkeep):
            self._successor.catch_up()
        if self._successor.candidate is not None:
            _ready_to_predict(self._successor.candidate)

    def _fitted(self, reason: str) -> Change:
        """The change that puts new parameters in use."""
        base = self.base
        fit, verdict = candidates.fitted_and_judged(base, reason)
        if verdict.worse:
            raise _RejectedError(verdict.worse)
        return lambda state: swaps.adopted(state, fit, *swaps.since(base, state))

    def note(self, state: State, change: Change) -> None:
        """The model has gone on to this state."""
        with self._lock:
            self._latest = state
            if self._missed is not None:
                self._missed.append(change)

    def swapped(self) -> State | None:
        """Once the thread is done: the successor of the latest state, or None while it is still behind."""
        successor, missed = self._successor, self._missed
        assert successor is not None and missed is not None
        deadline = time.perf_counter() + _SLICE_SECONDS
        successor.follow(_taken(missed, _FEWEST_CHANGES))
        while missed and successor.candidate is not None:
            if time.perf_counter() > deadline:
                return None
            successor.follow(_taken(missed, 1))
        return successor.in_place_of(self._latest)


def _renewed(state: State) -> State:
    return replace(state.with_engine(state.fitted_parameters), version=state.version + 1)


def _taken(missed: deque[Change], most: int) -> Iterator[Change]:
    for _ in range(min(most, len(missed))):
        sharing.pause()
        yield missed.popleft()


def _ready_to_predict(state: State) -> State:
    """An engine leaves some of its work to its first prediction, which should not be the user's."""
    sharing.pause()
    engine = state.fitted_engine
    if len(engine):
        engine.predict(engine.live_rows().sites[:1])
    return state


class Background:
    """Starts one model's refits and takes their results. The model calls it under its lock, except for `wait`."""

    def __init__(self, state: State) -> None:
        self._running: tuple[_Refit, SideThread] | None = None
        self._failures = 0  # in a row
        self._not_before = 0.0  # the end of the delay after a failure, by `time.monotonic`
        self._failed_under: Parameters | None = None
        self._upkeep = threading.Event()  # set once the engine in use has put some off
        if is_wanted(state):
            _load_kernels()

    def __del__(self) -> None:
        if self._running is not None:
            self._running[1].end()

    def changing(self, state: State) -> AbstractContextManager[None]:
        """The block within which the model changes this state."""
        return upkeep.put_off(self._upkeep) if is_wanted(state) else _AS_USUAL

    def moved(self, state: State, change: Change | None) -> None:
        """The model has gone on to this state: by `change`, or else by a fit, which outdates the one under way."""
        if state.parameters is not self._failed_under:
            self._failures, self._not_before = 0, 0.0
        if self._running is not None:
            if change is None or state.parameters is None:
                self.give_up()
            elif not self._running[1].is_lost:
                self._running[0].note(state, change)
        self.start_if_due(state)

    def start_if_due(self, state: State) -> None:
        if self._running is None and (reason := self._reason_to_start(state)) and time.monotonic() >= self._not_before:
            refit = _Refit(state)
            self._running = refit, SideThread(lambda: refit.run(reason))

    def _reason_to_start(self, state: State) -> str:
        if not serves_meanwhile(state) or not len(state.readings):
            return ""
        return refits.due(state) or (_UPKEEP if self._upkeep.is_set() else "")

    def give_up(self) -> None:
        """End the refit under way. If it has failed already, that is still reported."""
        if self._running is not None:
            (refit, thread), self._running = self._running, None
            thread.end()
            if thread.error is not None:
                self._report(refit, thread.error)

    def result(self) -> State | None:
        """The state to go on with, if a refit is ready. One that has failed or was rejected gives a warning."""
        if self._running is None:
            return None
        refit, thread = self._running
        if thread.is_lost or thread.error is not None:
            self.give_up()
        if self._running is None or not thread.is_done:
            return None
        self._running = None  # so that an interrupt leaves no half-made swap behind
        try:
            with upkeep.put_off(refit.upkeep):
                state = refit.swapped()
        except Exception as error:  # whatever went wrong, the parameters in use stay
            self._report(refit, error)
            return None
        if state is None:
            self._running = refit, thread
        else:
            self._upkeep = refit.upkeep
        return state

    def wait(self, tend: Callable[[], State], timeout: float | None) -> bool:
        """As `Model.wait_for_refit`. `tend` has the model take any result, and start any refit that is due."""
        if timeout is not None and not (isinstance(timeout, Real) and timeout >= 0):
            raise InputError(f"timeout must be a number of seconds, or None, not {timeout!r}")
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            state = tend()
            running = self._running
            if running is None and (self._failures or not self._reason_to_start(state)):
                return not self._failures
            left = deadline - time.monotonic()
            if left <= 0:
                return False
            if running is None or running[1].is_done:
                time.sleep(0)  # the model's own calls do the rest, and another thread may be in one
            else:
                running[1].wait(min(left, _LONGEST_WAIT))

    def _report(self, refit: _Refit, error: Exception) -> None:
        self._not_before = time.monotonic() + swaps.retry_delay(self._failures)
        self._failures += 1
        self._failed_under = refit.base.parameters
        rows = len(refit.base.readings)
        outcome = "was rejected" if isinstance(error, _RejectedError) else f"failed with {type(error).__name__}"
        message = f"the background refit on {rows:,} observations {outcome}, so the parameters stay: {error}"
        warnings.warn(message, KrigingWarning, stacklevel=2)


def repeating(before: State, change: Change) -> Change:
    """A change that was made to `before`, for a state that may not have met its levels, sensors and noises yet."""
    # Only these are kept, as a whole state would keep its engine alive.
    setup, space, channels, sensor_names = before.setup, before.space, before.channels, before.sensor_names

    def repeat(state: State) -> State:
        if state.setup is not setup or state.sensor_names is not sensor_names:
            state = replace(state, setup=setup, sensor_names=sensor_names)
        if state.space is not space or state.channels is not channels:
            state = changes.adapted(replace(state, space=space, channels=channels), state)
        return change(state)

    return repeat


def observing(before: State, batch: Batch) -> Change:
    """The change that takes in a checked batch. `before` is the state that was checked with it."""
    if is_wanted(before):
        batch = deepcopy(batch)  # it may share arrays with the caller, who may fill them anew

    def observe(state: State) -> State:
        if batch.parts.shape[1]:  # the new parameters may not allow these functionals
            state.fitted_engine.prior.check(state.engine_rows(batch)[0].sites)
        return changes.take_in(state, batch).state

    return repeating(before, observe)


def correcting(before: State, ids: Ints, y: Any, noise: Any, censored: Any) -> Change:
    """The change that `changes.correct` makes with these arguments as they are now."""
    values, sides = intake.responses(y, len(ids), before.setup, censored=censored)
    own = deepcopy({"ids": ids, "y": values, "noise": noise, "censored": sides if sides.shape[1] else None})
    return partial(changes.correct, **own)


@cache
def _load_kernels() -> None:
    """Each kernel loads when it is first used, which would stall the stream then."""
    import_module("onlinekrig.warm_up").warm_up()  # by name, as it uses models itself
    gc.collect()  # loading leaves a full collection due, which is a stall too
