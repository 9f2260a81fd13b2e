"""When an alert fires and resolves. Nothing here reads a clock or has an effect."""

from typing import NamedTuple


class Waits(NamedTuple):
    """For how many seconds a condition must hold before its alert fires, and be over before it resolves."""

    fire: float
    clear: float


class Phase(NamedTuple):
    is_open: bool = False
    turning_since: float | None = None  # from when the findings have spoken for the opposite


def step(phase: Phase, holds: bool | None, now: float, waits: Waits) -> Phase:
    """The phase after a finding, which is None if the condition could not be evaluated.

    Doubt never fires or resolves an alert. It restarts the wait to resolve, but not the wait to fire.
    """
    if holds is None:
        return Phase(is_open=True) if phase.is_open else phase
    if holds == phase.is_open:
        return Phase(phase.is_open)
    since = now if phase.turning_since is None else phase.turning_since
    if now - since >= (waits.fire if holds else waits.clear):
        return Phase(is_open=holds)
    return Phase(phase.is_open, since)
