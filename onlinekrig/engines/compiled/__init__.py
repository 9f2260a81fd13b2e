"""Serial numba kernels that release the GIL. Each compiles, or loads from the cache, at its first call."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

from onlinekrig.engines.compiler_notice import CompilerNotice
from onlinekrig.engines.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRIES: list[Any] = []  # of the modules imported so far

event.register("numba:compile", CompilerNotice())


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It may allocate."""
    kernel = numba.njit(nogil=True, error_model="numpy", _nrt=True, no_cfunc_wrapper=True)(function)
    kernel._cache = KernelCache(function)
    ENTRIES.append(kernel)
    return kernel  # type: ignore[no-any-return]


def inner(function: Function) -> Function:
    """Compile a function that only kernels call: no allocation, no reference counts."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)  # type: ignore[no-any-return]


def inlined(function: Function) -> Function:
    """As `inner`, but always written into its callers. A call would copy every field of the arrays that it takes."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(error_model="numpy", **options)(function)  # type: ignore[no-any-return]
