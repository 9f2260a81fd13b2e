"""Putting a fit in use that was made beside the stream. The library and the service both do it this way."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from onlinekrig.errors import InputError
from onlinekrig.stream import refits
from onlinekrig.stream.state import State

LONGEST_DELAY = 3600.0  # seconds before a refit that failed or was rejected is tried again
_FIRST_DELAY = 2.0  # it doubles with each failure
_MOST_DOUBLINGS = 20  # far past the longest delay; it keeps the power from overflowing
_CATCH_UP_ROUNDS = 3  # each absorbs what arrived during the one before, so they get shorter

Change: TypeAlias = Callable[[State], State]
"""Does to another state what was done to the one in use."""


def retry_delay(earlier_failures: int, longest: float = LONGEST_DELAY) -> float:
    """The seconds to wait after a refit that failed or was rejected."""
    return min(_FIRST_DELAY * 2.0 ** min(earlier_failures, _MOST_DOUBLINGS), longest)


def since(base: State, state: State) -> tuple[int, int]:
    """How many observations have arrived, and how many were revised, from one state to a later one of the same fit."""
    return state.next_id - base.next_id, max(state.watch.revised - base.watch.revised, 0)


def adopted(state: State, fit: refits.Fit, arrived: int, revised: int = 0) -> State:
    """The state with a fit in use, during which `arrived` observations came and `revised` ones changed or went.

    They count towards the next refit, which is due at once if the fit cannot serve them.
    """
    state = refits.adopt(state, fit, arrived)
    if not arrived and not revised:
        return state
    return replace(state, watch=replace(state.watch, revised=revised, needed=_needed(state, arrived, revised)))


def _needed(state: State, arrived: int, revised: int) -> str:
    parameters = state.fitted_parameters
    held = state.readings.all()
    unseen = held if revised else held[held.id >= state.next_id - arrived]
    with_variance = replace(parameters, variance_known=np.ones_like(parameters.variance_known))
    if reason := refits.needed_for(with_variance, unseen, forecast=None):
        return reason
    y = held.y[:, ~parameters.variance_known]
    highest = np.fmax.reduce(y, initial=-np.inf)  # fmax and fmin pass over NaN
    lowest = np.fmin.reduce(y, initial=np.inf)
    return refits.VARIANCE_UNKNOWN if (highest > lowest).any() else ""


class Successor:
    """A state under new parameters, which follows the one in use until it can take its place.

    `adopt` puts the parameters in use, and builds an engine. `missed` gives the changes that the candidate has not
    had yet, or None if they are not all known.
    """

    def __init__(self, state: State, adopt: Change, missed: Callable[[State], Iterable[Change] | None]) -> None:
        self._adopt = adopt
        self._missed = missed
        self.candidate: State | None = adopt(state)  # None once it cannot follow

    def catch_up(self) -> None:
        """Do most of the following, while the stream goes on."""
        for _ in range(_CATCH_UP_ROUNDS):
            self.follow()

    def follow(self, changes: Iterable[Change] | None = None) -> None:
        """Apply these changes, or by default all that were missed."""
        candidate, self.candidate = self.candidate, None
        if candidate is None:
            return
        changes = self._missed(candidate) if changes is None else changes
        if changes is None:
            return
        try:
            for change in changes:
                candidate = change(candidate)
        except InputError:  # adopting the latest state shows whether the parameters are at fault
            return
        self.candidate = candidate

    def in_place_of(self, latest: State) -> State:
        """The state that succeeds the latest. The stream must wait meanwhile."""
        self.follow()
        ready = self.candidate
        # Each change adds one to the version, and adopting the fit has put the candidate one ahead.
        if ready is None or _counts(ready) != (latest.version + 1, latest.next_id, len(latest.readings)):
            return self._adopt(latest)
        return ready


def _counts(state: State) -> tuple[int, int, int]:
    return state.version, state.next_id, len(state.readings)
