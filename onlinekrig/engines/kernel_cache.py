"""Where the kernels' machine code is kept, and for which processor it is made."""

import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_features
from numba.core import caching
from platformdirs import user_cache_path

PORTABLE = "ONLINEKRIG_PORTABLE_KERNELS"  # with 1, kernels are made for a class of processors, as in an image

# The levels of the x86-64 psABI, by LLVM's names, each with the features that it adds to those before it.
_X86_LEVELS = {
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}
_ANY_PROCESSOR = "generic"


def processor_classes() -> list[str]:
    """The classes into which the processors of this architecture fall."""
    return list(_X86_LEVELS) if platform.machine().lower() in ("x86_64", "amd64") else [_ANY_PROCESSOR]


def class_of(features: dict[str, bool]) -> str:
    """The highest class whose code a processor with these features can run."""
    best = _ANY_PROCESSOR
    for level, needed in _X86_LEVELS.items():
        if not all(features.get(each) for each in needed.split()):
            break
        best = level
    return best


def _choose_processor() -> None:
    """numba has one target for a whole process, so it is changed only on request, and never over the user's own."""
    if os.environ.get(PORTABLE) == "1" and "NUMBA_CPU_NAME" not in os.environ:
        os.environ.update(NUMBA_CPU_NAME=class_of(get_host_cpu_features()), NUMBA_CPU_FEATURES="")
        numba.config.reload_config()


def _candidate_folders() -> list[Path]:
    """They are named after the kernels' source, as numba misses edits to callees."""
    here = Path(__file__).parent
    sources = [*sorted((here / "compiled").glob("*.py")), here.parent / "field" / "profile_table.py"]
    name = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    roots = (os.environ.get("NUMBA_CACHE_DIR"), user_cache_path("onlinekrig"))
    return [Path(root, f"kernels-{name}") for root in roots if root]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _cache_class(folder: Path) -> Any:
    """numba's cache, in this folder. Left alone, numba ignores a folder that it cannot write."""

    class Locator(caching.UserProvidedCacheLocator):  # type: ignore[misc]
        @classmethod
        def from_function(cls, function: Any, source: str) -> Any:
            locator = cls(function, source)
            locator.path = str(folder / cls.get_suitable_cache_subpath(source))
            return locator

        def get_cache_path(self) -> Any:
            return self.path

    implementation = type("Implementation", (caching.CompileResultCacheImpl,), {"_locator_classes": [Locator]})
    return type("Cache", (caching.FunctionCache,), {"_impl_class": implementation})


_choose_processor()
_FOLDERS = _candidate_folders()
_CACHE_CLASSES = {folder: _cache_class(folder) for folder in _FOLDERS}
CACHE_FOLDER = next((folder for folder in _FOLDERS if _is_writable(folder)), None)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One kernel's cache. It reads from every folder up to the first writable one, and writes to that."""

    is_numba_started = False  # its first kernel, even from the cache, costs a process a third of a second

    def __init__(self, function: Any) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        KernelCache.is_numba_started = True
        for folder, cache in _CACHE_CLASSES.items():
            with suppress(OSError):  # a folder that cannot be read holds nothing
                if (found := cache(self._function).load_overload(signature, context)) is not None:
                    return found
            if folder == CACHE_FOLDER:
                break
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if CACHE_FOLDER is not None:
            with suppress(OSError):  # a full disk costs the next process a wait, but not this one its answer
                _CACHE_CLASSES[CACHE_FOLDER](self._function).save_overload(signature, compiled)
