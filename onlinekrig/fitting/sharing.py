"""How a fit shares its work with a cluster, and gives way to whoever runs it in the background.

Both hold for all that is fitted within a block, so nothing between a model and its criteria passes them on.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from onlinekrig.arrays import Floats

Result = TypeVar("Result")


class Cluster(Protocol):
    """Computes elsewhere just what would have been computed here."""

    def ahead(self, calls: Sequence[Callable[[], Result]]) -> Sequence[Callable[[], Result]]:
        """Begin independent calls side by side. Each function returned waits for the result of one."""

    def evaluated(self, criterion: Any, theta: Floats, gradient: bool) -> Sequence[Floats]:
        """`VecchiaCriterion.evaluated`, joined from that of its parts."""


cluster: ContextVar[Cluster | None] = ContextVar("cluster", default=None)
on_pause: ContextVar[Callable[[], None] | None] = ContextVar("on_pause", default=None)


@contextmanager
def using(shared_with: Cluster) -> Iterator[None]:
    """Share the fits within this block."""
    token = cluster.set(shared_with)
    try:
        yield
    finally:
        cluster.reset(token)


def ahead(calls: Sequence[Callable[[], Result]]) -> Sequence[Callable[[], Result]]:
    """Stand-ins for independent calls, such as the fits of rival shapes. Only a cluster begins them at once."""
    shared_with = cluster.get()
    return calls if shared_with is None else shared_with.ahead(calls)


def pause() -> None:
    """A point at which no lock is held. A background fit may wait here, or be ended by an exception."""
    handler = on_pause.get()
    if handler is not None:
        handler()
