"""The kernels that small problems need, under the same names, with NumPy standing in for small calls.

So a small problem waits neither for the compiler nor for numba to start. Results never depend on timing or on
the cache: a stand-in either gives its kernel's very bits, or is chosen by the size of the call alone.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from onlinekrig.engines.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

SMALL_ROWS = 320  # up to about here, what NumPy adds to a whole fit is less than numba takes to start
_PATIENCE = 1.0  # seconds that a process spends in stand-ins of the same bits before it turns to their kernels

_kernels_only = ContextVar("kernels_only", default=False)
_spent = 0.0


def by_size(kernel: Any, is_small: Callable[..., bool]) -> Callable[[Function], Function]:
    """For a stand-in that equals `kernel` to round-off. It takes exactly the calls whose arguments are small."""

    def decorate(stand_in: Function) -> Any:
        @wraps(stand_in)
        def either(*arguments: Any) -> Any:
            if not is_small(*arguments) or _kernels_only.get():
                return kernel(*arguments)
            with np.errstate(all="ignore"):  # kernels are silent too
                return stand_in(*arguments)

        return either

    return decorate


def same_bits(kernel: Any, is_small: Callable[..., bool]) -> Callable[[Function], Function]:
    """For a stand-in that equals `kernel` exactly. It takes small calls while that saves time."""

    def decorate(stand_in: Function) -> Any:
        @wraps(stand_in)
        def either(*arguments: Any) -> Any:
            global _spent
            if KernelCache.is_numba_started or _spent > _PATIENCE or not is_small(*arguments) or _kernels_only.get():
                return kernel(*arguments)
            began = time.thread_time()
            with np.errstate(all="ignore"):
                result = stand_in(*arguments)
            _spent += time.thread_time() - began
            return result

        return either

    return decorate


def may_stand_in() -> bool:
    """False within `kernels_only`."""
    return not _kernels_only.get()


@contextmanager
def kernels_only() -> Iterator[None]:
    """Use no stand-in within, so that tiny problems reach the kernels."""
    token = _kernels_only.set(True)
    try:
        yield
    finally:
        _kernels_only.reset(token)
