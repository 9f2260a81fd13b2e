"""Serial numba kernels that release the GIL, and where their machine code is cached."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])


def _cache_folder() -> str | None:
    """A writable folder named after the kernels' source, as numba misses edits to callees."""
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parents[1] / "field" / "profile_table.py"]
    name = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    for root in (os.environ.get("NUMBA_CACHE_DIR"), user_cache_path("onlinekrig")):
        if root:
            try:
                folder = Path(root, f"kernels-{name}")
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return str(folder)
    return None


CACHE_FOLDER = _cache_folder()


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It may allocate."""
    config: Any = numba.config
    outer, config.CACHE_DIR = config.CACHE_DIR, CACHE_FOLDER or ""
    try:
        options = {"cache": CACHE_FOLDER is not None, "_nrt": True, "no_cfunc_wrapper": True}
        return numba.njit(nogil=True, error_model="numpy", **options)(function)  # type: ignore[no-any-return]
    finally:
        config.CACHE_DIR = outer


def inner(function: Function) -> Function:
    """Compile a function that only kernels call: no allocation, no reference counts."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)  # type: ignore[no-any-return]


def inlined(function: Function) -> Function:
    """As `inner`, but always written into its callers. A call would copy every field of the arrays that it takes."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(error_model="numpy", **options)(function)  # type: ignore[no-any-return]
