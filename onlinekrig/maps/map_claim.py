"""One run at a time writes a map, and the tasks of earlier runs cannot.

The store names the current run, and a task writes only while that is its own. On disk, locks also
refuse a second run and make the check and the write one step. Object stores have no locks, so
there the latest run takes over.
"""

import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import zarr
from filelock import FileLock, Timeout

from onlinekrig.errors import InputError
from onlinekrig.maps.location import METADATA, RUNS, Location

if sys.platform != "win32":
    import fcntl

_CURRENT = f"{RUNS}/current"  # the file that names the current run
_NO_RUN = b"none"
_PATIENCE = 60.0  # seconds to wait for a tile that is being written
_RETRY_PAUSE = 0.002  # seconds; short, since a write takes milliseconds


@dataclass(frozen=True)
class Claim:
    """A run's right to write the map at `location`. Each task carries a copy."""

    location: Location
    name: str  # unique to the run

    @property
    def holds(self) -> bool:
        """Whether the store still names this run."""
        return self.location.read(_CURRENT) == self.name.encode()

    def check(self) -> None:
        """Raise an error that says why, unless the claim holds."""
        current = self.location.read(_CURRENT)
        if current is None:
            raise InputError(
                f"{self.location.url} was removed, or a worker cannot see it; all workers need it at that same address"
            )
        if current != self.name.encode():
            raise InputError(f"another run has taken over {self.location.url}")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Check the claim, and on disk keep any other run from taking over until the block ends."""
        with _write_lock(self.location, exclusive=False):
            self.check()
            yield


@contextmanager
def claimed(location: Location) -> Iterator[Claim]:
    """Make a new run the current one for the length of the block."""
    claim = Claim(location, uuid.uuid4().hex)
    with _run_lock(location):
        with _write_lock(location, exclusive=True):
            location.write(_CURRENT, claim.name.encode())
        try:
            _hide_runs_folder(location)
            yield claim
        finally:
            _release(claim)
            location.remove_discarded()


def _release(claim: Claim) -> None:
    """Shut out the run's leftover tasks. A failure is harmless, as the next claim shuts them out too."""
    with suppress(OSError, InputError), _write_lock(claim.location, exclusive=True):
        if claim.holds:
            claim.location.write(_CURRENT, _NO_RUN)


def _hide_runs_folder(location: Location) -> None:
    """Describe the folder as an array: zarr warns of stray files in a group, but not in an array's folder."""
    if location.read(f"{RUNS}/{METADATA}") is None:
        in_memory: dict[str, zarr.core.buffer.Buffer] = {}
        zarr.create_array(in_memory, shape=(1,), dtype="uint8", dimension_names=["run"])
        location.write(f"{RUNS}/{METADATA}", in_memory[METADATA].to_bytes())


@contextmanager
def _run_lock(location: Location) -> Iterator[None]:
    """Refuse a second run on disk.

    The system drops the lock of a process that dies, so a killed run leaves nothing to clear.
    """
    with ExitStack() as stack:
        if location.is_local:
            folder = Path(location.url, RUNS)
            folder.mkdir(parents=True, exist_ok=True)
            try:
                with suppress(NotImplementedError):  # a file system without locks
                    stack.enter_context(FileLock(folder / "run.lock", timeout=0))
            except Timeout:
                raise InputError(f"another run is writing {location.url}; wait for it to end") from None
        yield


@contextmanager
def _write_lock(location: Location, exclusive: bool) -> Iterator[None]:
    """Tasks share this lock while they write. A run needs it exclusively to change whose turn it is."""
    with ExitStack() as stack:
        if location.is_local and sys.platform != "win32":
            with suppress(OSError):  # no store, which the claim's check reports, or no locks
                file = stack.enter_context(Path(location.url, RUNS, "write.lock").open("a+b"))
                if exclusive:
                    _lock_exclusively(file, location)
                else:
                    fcntl.flock(file, fcntl.LOCK_SH)
                stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
        yield


def _lock_exclusively(file: IO[bytes], location: Location) -> None:
    """Wait for the writes under way. `flock` has no timeout, so this polls."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        if time.monotonic() > deadline:
            raise InputError(f"a worker of an earlier run is stuck writing {location.url}; stop it")
        time.sleep(_RETRY_PAUSE)
