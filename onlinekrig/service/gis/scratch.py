"""Files that last as long as something refers to them."""

import shutil
import uuid
import weakref
from collections import deque
from contextlib import suppress
from pathlib import Path

_OWN_NAMES = "[0-9a-f]" * 32  # as a glob; nothing else in the folder is ever removed


class Scratch:
    """A path for a file or a folder, which is removed once nothing refers to this object."""

    def __init__(self, path: Path) -> None:
        self.path = path


class ScratchFolder:
    """Hands out `Scratch` paths. What an earlier run left in the folder goes with the first sweep."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unused: deque[Path] = deque()  # not removed at once, as the event loop may drop the last reference
        self._unused.extend(folder.glob(_OWN_NAMES))

    def new(self) -> Scratch:
        self.sweep()
        self._folder.mkdir(exist_ok=True)
        scratch = Scratch(self._folder / uuid.uuid4().hex)
        weakref.finalize(scratch, self._unused.append, scratch.path)
        return scratch

    def sweep(self) -> None:
        """Remove what is no longer used."""
        with suppress(IndexError):
            while path := self._unused.popleft():
                shutil.rmtree(path, ignore_errors=True)
                with suppress(OSError):
                    path.unlink()
