"""Replacing a file so that it is either whole or as it was, even after a crash."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

_KEPT_CHARACTERS = 100  # of the name in that of the temporary file, which must fit the file system's limit too


@contextmanager
def replacing(path: str | Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path`, durably, if the block ends without an error."""
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name[:_KEPT_CHARACTERS]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:  # it should name the user's file, not the temporary one
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)
    sync(target.parent)


def sync(path: Path) -> None:
    """Make a file's content durable, or the renamings in a folder. Windows cannot open a folder to do so."""
    is_posix = os.name == "posix"
    if not is_posix and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if is_posix else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
