"""Putting off an engine's slow upkeep, such as drawing knots anew, for a caller that will have it done elsewhere."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LEEWAY = 1.5  # the factor by which the rows may pass the count that calls for upkeep; beyond it, none waits

_wanted: ContextVar[threading.Event | None] = ContextVar("wanted", default=None)


@contextmanager
def put_off(wanted: threading.Event) -> Iterator[None]:
    """Within this block, upkeep that can wait only sets `wanted`. Building the engine afresh makes up for it."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def waits() -> bool:
    """Whether upkeep that is due is left to the caller, who is then told so."""
    wanted = _wanted.get()
    if wanted is not None:
        wanted.set()
    return wanted is not None
