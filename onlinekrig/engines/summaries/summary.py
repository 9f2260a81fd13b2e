"""What the two kinds of summary have in common."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, Protocol, TypeAlias, TypeVar

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines import blas
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import DriftFit
from onlinekrig.engines.reach import Part
from onlinekrig.engines.rows import Rows
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import Sites

FEW_AXES = 3  # up to here a few hundred pools surround a patch

Item = TypeVar("Item")
Answer = TypeVar("Answer")

Means: TypeAlias = Callable[[Sites], tuple[Floats, Array]]
"""Gives the means (sets of values, targets) and the status (targets,)."""


class BeyondPartError(Exception):
    """A target needs rows that the part of an engine does not have."""


class Summary(Protocol):
    """Stands for all rows of a neighbour index. It is immutable, and where a method is not described here,
    it is that of `Engine`.
    """

    @property
    def near(self) -> LocalEngine:
        """The index, which holds the rows."""

    def stored(self) -> dict[str, Any]:
        """As JSON, what a model file needs besides the rows and the index's plan."""

    def signature(self) -> Any:
        """As JSON, the settings that its answers depend on."""

    def after_append(self, near: LocalEngine) -> "Summary":
        """The summary of `near`, which has further rows in its last slots."""

    def after_remove(self, near: LocalEngine, slots: Ints) -> "Summary":
        """The summary of `near`, which has lost the rows in these slots."""

    def with_index(self, near: LocalEngine) -> "Summary":
        """The same summary, for an index that says the same about the same rows."""

    def predict(self, sites: Sites, variance: bool, threads: int) -> Estimates: ...

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates: ...

    def means_for(self, values: Floats) -> Means: ...

    def pooled_rows(self) -> Rows: ...

    def drift_fit(self) -> DriftFit: ...

    def rows_for(self, sites: Sites) -> Rows:
        """A few rows for each target, from which the correlations of their errors can be worked out."""

    @property
    def mark(self) -> int:
        """64 bits that change when anything that its answers rest on does. O(n) at first."""

    def part_within(self, box: Floats) -> Part | None:
        """What targets in a (2, columns) box of places need. None if the whole engine would serve better."""

    def with_part(self, part: Part) -> "Summary":
        """Its `predict` may raise `BeyondPartError`."""


def covarying_axes(kernel: Kernel, only: Iterable[int] | None = None) -> int:
    """How many axes the field varies along continuously. Categories only divide it.

    `only` numbers the elements of the kernel that count, if not all do.
    """
    listed = kernel.elements if only is None else [kernel.elements[number] for number in only]
    elements = [element for element in listed if not element.profile.is_white]
    return len({axis for element in elements for axis in element.axes if axis.kind != "category"})


def in_threads(
    work: Callable[[Item], Answer], items: Iterable[Item], threads: int, ahead: int = 16
) -> Iterator[tuple[Item, Answer]]:
    """Each item with its answer, in order. `ahead` items for each thread are under way, which bounds the memory.

    BLAS is kept to one thread meanwhile, as it gains little on matrices of this size.
    """
    waiting = iter(items)
    with blas.single_thread():
        while some := list(islice(waiting, ahead * threads)):
            if threads == 1 or len(some) == 1:
                yield from zip(some, map(work, some), strict=True)
                continue
            with ThreadPoolExecutor(threads) as pool:
                yield from zip(some, pool.map(work, some), strict=True)
