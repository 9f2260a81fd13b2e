"""SciPy's BLAS on slices of row-major arrays, in place and without the GIL."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba.extending import get_cython_function_address
from threadpoolctl import ThreadpoolController

from onlinekrig.arrays import Floats


@cache
def _routine(name: str, arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _run(name: str, *arguments: Any) -> None:
    passed: list[Any] = []
    for argument in arguments:
        if isinstance(argument, str):
            passed.append(argument.encode())
        elif isinstance(argument, int):
            passed.append(ctypes.byref(ctypes.c_int(argument)))
        elif isinstance(argument, float):
            passed.append(ctypes.byref(ctypes.c_double(argument)))
        else:
            stride = max(argument.strides[0] // 8, argument.shape[1], 1)
            passed += [argument.ctypes.data, ctypes.byref(ctypes.c_int(stride))]
    _routine(name, len(passed))(*passed)


def subtract_product(out: Floats, a: Floats, b: Floats) -> None:
    """out -= a bᵀ."""
    _run("dgemm", "T", "N", len(b), len(a), a.shape[1], -1.0, b, a, 1.0, out)


def solve_rows(out: Floats, lower: Floats) -> None:
    """Replace each row v of `out` by lower⁻¹ v."""
    _run("dtrsm", "L", "U", "T", "N", len(lower), len(out), 1.0, lower, out)


class _Threads:
    """Idle BLAS threads spin, which starves our own. The limit is one for the whole process, so it
    is set by the first user to come and lifted by the last to go.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._controller: Any = None
        self._limit: Any = None

    @contextmanager
    def single(self, wanted: bool = True) -> Iterator[None]:
        with self._lock:
            self._users += wanted
            if wanted and self._users == 1:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
        try:
            yield
        finally:
            with self._lock:
                self._users -= wanted
                if wanted and not self._users:
                    self._limit.restore_original_limits()


single_thread = _Threads().single
