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

import zarr
from filelock import FileLock, Timeout

from onlinekrig.errors import InputError
from onlinekrig.maps.map_store import RUNS, Location

_CURRENT = f"{RUNS}/current"
_PATIENCE = 60.0  # seconds for a tile that is being written


@dataclass(frozen=True)
class Claim:
    location: Location
    name: str

    @property
    def holds(self) -> bool:
        return self.location.read(_CURRENT) == self.name.encode()

    def check(self) -> None:
        current = self.location.read(_CURRENT)
        if current is None:
            raise InputError(
                f"{self.location.url} was removed, or a worker cannot see it; all workers need it at that same address"
            )
        if current != self.name.encode():
            raise InputError(f"another run has taken over {self.location.url}")

    @contextmanager
    def writing(self) -> Iterator[None]:
        with _gate(self.location, alone=False):
            self.check()
            yield


@contextmanager
def claimed(location: Location) -> Iterator[Claim]:
    """The system drops the lock of a process that dies, so a killed run leaves nothing to clear."""
    claim = Claim(location, uuid.uuid4().hex)
    with ExitStack() as stack:
        if location.is_local:
            folder = Path(location.url, RUNS)
            folder.mkdir(parents=True, exist_ok=True)
            try:
                with suppress(NotImplementedError):  # a file system without locks
                    stack.enter_context(FileLock(folder / "run.lock", timeout=0))
            except Timeout:
                raise InputError(f"another run is writing {location.url}; wait for it to end") from None
        with _gate(location, alone=True):
            location.write(_CURRENT, claim.name.encode())
        try:
            # zarr warns of stray files in a group, but does not look into an array's folder.
            if location.read(f"{RUNS}/zarr.json") is None:
                empty: dict[str, zarr.core.buffer.Buffer] = {}
                zarr.create_array(empty, shape=(1,), dtype="uint8", dimension_names=["run"])
                location.write(f"{RUNS}/zarr.json", empty["zarr.json"].to_bytes())
            yield claim
        finally:
            with suppress(OSError, InputError), _gate(location, alone=True):  # the next claim fences tasks too
                if claim.holds:
                    location.write(_CURRENT, b"none")


@contextmanager
def _gate(location: Location, alone: bool) -> Iterator[None]:
    """Tasks share it while they write. A run needs it alone to change whose turn it is."""
    with ExitStack() as stack:
        if location.is_local and sys.platform != "win32":
            import fcntl

            deadline = time.monotonic() + _PATIENCE
            with suppress(OSError):  # no store, which the check reports, or no locks
                file = stack.enter_context(Path(location.url, RUNS, "write.lock").open("a+b"))
                while True:
                    with suppress(BlockingIOError):
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
                        stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
                        break
                    if time.monotonic() > deadline:
                        raise InputError(f"a worker of an earlier run is stuck writing {location.url}; stop it")
                    time.sleep(0.002)
        yield
