"""SciPy's BLAS and LAPACK on slices of row-major arrays, in place and without the GIL.

BLAS is column-major, so it sees each array transposed.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba.extending import get_cython_function_address
from threadpoolctl import ThreadpoolController

from onlinekrig.arrays import Floats

_LAPACK_ROUTINES = ("dpotrf", "dpotri", "dlaset")


def subtract_product(out: Floats, a: Floats, b: Floats) -> None:
    """out -= a bᵀ."""
    _run("dgemm", "T", "N", len(b), len(a), a.shape[1], -1.0, b, a, 1.0, out)


def solve_rows(out: Floats, lower: Floats) -> None:
    """Replace each row v of `out` by lower⁻¹ v."""
    _run("dtrsm", "L", "U", "T", "N", len(lower), len(out), 1.0, lower, out)


def multiply_columns(out: Floats, lower: Floats) -> None:
    """Replace `out` by lower @ out. Only the lower triangle counts."""
    _run("dtrmm", "R", "U", "N", "N", out.shape[1], len(lower), 1.0, lower, out)


def add_gram(out: Floats, rows: Floats, weight: float) -> None:
    """out += weight · rowsᵀ rows, in the lower triangle."""
    _run("dsyrk", "U", "N", len(out), len(rows), weight, rows, 1.0, out)


def factor(matrix: Floats) -> bool:
    """Replace the lower triangle by its Cholesky factor. False if the matrix is not positive definite."""
    failed = ctypes.c_int()
    _run("dpotrf", "U", len(matrix), matrix, failed)
    return not failed.value


def factor_upper(matrix: Floats) -> bool:
    """`factor` for the upper triangle, which becomes U with Uᵀ U = matrix. The rest becomes zero."""
    failed = ctypes.c_int()
    _run("dpotrf", "L", len(matrix), matrix, failed)
    if len(matrix) > 1:
        _run("dlaset", "U", len(matrix) - 1, len(matrix) - 1, 0.0, 0.0, matrix[1:, :-1])
    return not failed.value


def invert_from_upper(upper: Floats) -> None:
    """Replace the result of `factor_upper` by the upper triangle of the matrix's inverse."""
    _run("dpotri", "L", len(upper), upper, ctypes.c_int())


def _run(name: str, *arguments: str | int | float | ctypes.c_int | Floats) -> None:
    """Call a routine as Fortran would: all by reference, and each matrix followed by its leading dimension."""
    passed: list[Any] = []
    for argument in arguments:
        if isinstance(argument, str):
            passed.append(argument.encode())
        elif isinstance(argument, ctypes.c_int):
            passed.append(ctypes.byref(argument))
        elif isinstance(argument, int):
            passed.append(ctypes.byref(ctypes.c_int(argument)))
        elif isinstance(argument, float):
            passed.append(ctypes.byref(ctypes.c_double(argument)))
        else:
            assert argument.strides[1] == argument.itemsize or argument.shape[1] <= 1 or not argument.size, (
                "not row-major"
            )
            # NumPy may give any stride to an array of one row or none, and BLAS refuses a short one.
            stride = max(argument.strides[0] // argument.itemsize, argument.shape[1], 1)
            passed += [argument.ctypes.data, ctypes.byref(ctypes.c_int(stride))]
    _routine(name, len(passed))(*passed)


@cache
def _routine(name: str, arguments: int) -> Any:
    library = "lapack" if name in _LAPACK_ROUTINES else "blas"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


class _ThreadLimit:
    """The limit on BLAS threads is one for the whole process. The first user sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users: list[int] = []  # the id of each one's thread
        self._controller: Any = None  # made on first use, as it inspects every loaded library
        self._limit: Any = None

    def acquire(self, user: int) -> None:
        with self._lock:
            if not self._users:
                if self._controller is None:
                    self._controller = ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users.append(user)

    def release(self, user: int) -> None:
        with self._lock:
            if user in self._users:
                self._users.remove(user)
                if not self._users:
                    self._limit.restore_original_limits()

    def after_fork(self) -> None:
        """A child has only the thread that forked, so the others would never lift the limit."""
        self._lock = threading.Lock()
        for user in [user for user in self._users if user != threading.get_ident()]:
            self.release(user)


_limit = _ThreadLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.after_fork)


@contextmanager
def single_thread(wanted: bool = True) -> Iterator[None]:
    """Keep BLAS to one thread, if `wanted`. Its idle threads spin, which starves our own."""
    if not wanted:
        yield
        return
    user = threading.get_ident()
    _limit.acquire(user)
    try:
        yield
    finally:
        _limit.release(user)
