"""Where a map is stored, and the same few file operations for a folder and for an object store."""

import errno
import os
import shutil
import uuid
from collections.abc import Container, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import LocalStore

from onlinekrig.aliases import PathLike
from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.files import sync

FACTOR_KEY = "onlinekrig_factor"  # the attribute with a factor's own name, if no folder can have that
METADATA = "zarr.json"  # describes the group or the array in whose folder it lies
PRIVATE = "_onlinekrig"  # a subgroup for bookkeeping, which xarray passes over
RUNS_NAME = "runs"
RUNS = f"{PRIVATE}/{RUNS_NAME}"  # says which run may write, so it outlives an overwrite
SYNC_THREADS = 8  # they wait for the disk, which takes several files in one go
_DISCARDED = f"{RUNS}/discarded"  # what an overwrite has cleared away, until it is removed
# zarr may leave an empty chunk unwritten, and some file systems cannot sync.
_NOTHING_TO_SYNC = (errno.ENOENT, errno.EINVAL, errno.ENOTSUP)


class _Folder(LocalStore):
    """zarr looks for metadata dozens of times as it makes a map. A thread for each look costs more than the look."""

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is not None or not key.endswith(METADATA):
            return await super().get(key, prototype, byte_range)
        try:
            return (prototype or default_buffer_prototype()).buffer.from_bytes((self.root / key).read_bytes())
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not (self.root / key).exists():
            await super().set_if_not_exists(key, value)


@dataclass(frozen=True)
class Location:
    """A folder or a URL. It is all that a worker needs to find the map.

    Methods take names relative to it, with "/" between folders.
    """

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)  # for fsspec

    @classmethod
    def of(cls, store: PathLike, options: Mapping[str, Any] | None = None) -> "Location":
        """The location that a user named. A path is made absolute, as workers have other working folders."""
        if not isinstance(store, str | Path):
            raise InputError(
                f"the store must be a path or a URL such as s3://bucket/map.zarr, not {type(store).__name__}"
            )
        text = str(store).removeprefix("file://")
        if "://" not in text:
            return cls(str(Path(text).expanduser().absolute()), dict(options or {}))
        if text.startswith("s3://"):
            require("s3fs", "s3", "a store on S3")
        # Others write there too, so a cached listing would go stale.
        return cls(text.rstrip("/"), {"use_listings_cache": False, **(options or {})})

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that zarr and xarray need beside the URL."""
        return {"storage_options": dict(self.options)} if self.options else {}

    @property
    def _store(self) -> Any:
        # Opening a store makes its folder, so a missing one is left for zarr to refuse.
        return _Folder(self.url) if self.is_local and Path(self.url).is_dir() else self.url

    def group(self) -> Any:
        """The map's zarr group, open for writing."""
        return zarr.open_group(self._store, mode="r+", zarr_format=3, use_consolidated=False, **self.arguments)

    def array(self, name: str) -> Any:
        """A zarr array of the map, open for writing."""
        array = zarr.open_array(self._store, path=name, mode="r+", zarr_format=3, **self.arguments)
        if not hasattr(array, "with_config"):  # an older zarr
            return array
        # Checking a chunk for being all fill would cost as much as writing it.
        return array.with_config({"write_empty_chunks": True})

    def dataset(self, **options: Any) -> Any:
        """The map as a lazy xarray Dataset. The options are those of `open_zarr`."""
        import xarray  # slow to load, and the workers never need it

        stored = xarray.open_zarr(self.url, consolidated=False, zarr_format=3, **self.arguments, **options)
        arrays = stored.variables
        # A fixed factor with a blank in its name cannot be listed in the attribute `coordinates`.
        stored = stored.set_coords([name for name in stored.data_vars if not arrays[name].dims])
        return stored.rename(
            {name: each.attrs[FACTOR_KEY] for name, each in arrays.items() if FACTOR_KEY in each.attrs}
        )

    def entries(self, folder: str = "") -> list[str]:
        """The names in a folder. A file in its place gives one nameless entry, so that it never looks vacant."""
        if self.is_local:
            path = Path(self.url, folder)
            if path.is_dir():
                return [entry.name for entry in path.iterdir()]
            return [""] if path.exists() else []
        with self._remote(folder) as (system, key), suppress(FileNotFoundError):
            return [entry.rstrip("/").rpartition("/")[2] for entry in system.ls(key, detail=False)]
        return []

    def files_under(self, folder: str) -> list[str]:
        """The names of all files in a folder and below it, but for the discarded."""
        if self.is_local:
            found = []
            for parent, folders, files in os.walk(Path(self.url, folder)):
                inside = Path(parent).relative_to(self.url)
                folders[:] = [name for name in folders if inside / name != Path(_DISCARDED)]
                found += [(inside / name).as_posix() for name in files]
            return found
        with self._remote(folder) as (system, key):
            return [folder + found.removeprefix(key) for found in system.find(key)]

    def sync(self, names: Iterable[str], linked: Container[Path] = ()) -> None:
        """Make files, and the folders that lead to them, outlast a power cut. An object store has done so already.

        The folders above a `linked` one are left out, as they have been synced since it was made.
        """
        if self.is_local:
            for path in _with_folders(names, linked):
                self._sync_one(path)

    def sync_tree(self, folder: str) -> None:
        """`sync` all files of the map in a folder and below it."""
        if self.is_local:
            with ThreadPoolExecutor(SYNC_THREADS, "sync") as pool:
                list(pool.map(self._sync_one, _with_folders(self.files_under(folder))))

    def _sync_one(self, path: Path) -> None:
        try:
            sync(self.url / path)
        except OSError as error:
            if error.errno not in _NOTHING_TO_SYNC:
                raise

    def read(self, name: str) -> bytes | None:
        """The content of a file, or None if there is none."""
        if self.is_local:
            with suppress(FileNotFoundError):
                return Path(self.url, name).read_bytes()
            return None
        with self._remote(name) as (system, key), suppress(FileNotFoundError):
            return bytes(system.cat_file(key))
        return None

    def write(self, name: str, data: bytes) -> None:
        """Replace a file atomically. Only the run that has claimed the store may call this."""
        if self.is_local:
            partial = Path(self.url, RUNS, "partial")
            partial.write_bytes(data)
            partial.replace(Path(self.url, name))
        else:
            with self._remote(name) as (system, key):
                system.pipe_file(key, data)

    def clear(self, folder: str, but: set[str]) -> None:
        """Remove everything in a folder except the entries named in `but`.

        Freeing a disk's space is slow, so there they are only moved aside, for `remove_discarded`.
        """
        for name in set(self.entries(folder)) - but:
            if self.is_local:
                _discard(Path(self.url, folder, name), Path(self.url, _DISCARDED))
            else:
                with self._remote(f"{folder}/{name}".lstrip("/")) as (system, key):
                    system.rm(key, recursive=True)

    def remove_discarded(self) -> None:
        """Free the space of what `clear` moved aside, in this run or in one that was killed."""
        if self.is_local and Path(self.url, _DISCARDED).exists():
            _remove(Path(self.url, _DISCARDED))

    @contextmanager
    def _remote(self, name: str) -> Iterator[tuple[Any, str]]:
        """The fsspec file system, and the key of `name` in it. Any failure becomes an InputError."""
        import fsspec  # slow to load, and a map on disk does not need it

        try:
            system, root = fsspec.core.url_to_fs(self.url, **self.options)
            yield system, f"{root}/{name}".rstrip("/")
        except Exception as error:  # each kind of store has errors of its own, for keys, buckets and hosts
            raise InputError(f"cannot use {self.url}: {error}") from None


def _with_folders(names: Iterable[str], linked: Container[Path] = ()) -> list[Path]:
    """Some files, and once each the folders that lead to them. Of a `linked` folder, not those above it."""
    files = [Path(name) for name in names]
    folders = {file.parent for file in files}
    return [*files, *folders.union(*(folder.parents for folder in folders if folder not in linked))]


def _discard(path: Path, discarded: Path) -> None:
    try:
        discarded.mkdir(exist_ok=True)
        path.rename(discarded / uuid.uuid4().hex)
    except OSError:  # as on a full disk
        _remove(path)


def _remove(path: Path) -> None:
    """Remove a file or a whole folder, without following a link."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()
