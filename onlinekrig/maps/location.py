"""Where a map is stored, and the same few file operations for a folder and for an object store."""

import errno
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zarr

from onlinekrig.aliases import PathLike
from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.files import sync

FACTOR_KEY = "onlinekrig_factor"  # the attribute with a factor's own name, if no folder can have that
METADATA = "zarr.json"  # describes the group or the array in whose folder it lies
PRIVATE = "_onlinekrig"  # a subgroup for bookkeeping, which xarray passes over
RUNS_NAME = "runs"
RUNS = f"{PRIVATE}/{RUNS_NAME}"  # says which run may write, so it outlives an overwrite
# zarr may leave an empty chunk unwritten, and some file systems cannot sync.
_NOTHING_TO_SYNC = (errno.ENOENT, errno.EINVAL, errno.ENOTSUP)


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

    def group(self) -> Any:
        """The map's zarr group, open for writing."""
        return zarr.open_group(self.url, mode="r+", zarr_format=3, use_consolidated=False, **self.arguments)

    def array(self, name: str) -> Any:
        """A zarr array of the map, open for writing."""
        array = zarr.open_array(self.url, path=name, mode="r+", zarr_format=3, **self.arguments)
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
        """The names of all files in a folder and below it."""
        if self.is_local:
            paths = Path(self.url, folder).rglob("*")
            return [path.relative_to(self.url).as_posix() for path in paths if path.is_file()]
        with self._remote(folder) as (system, key):
            return [folder + found.removeprefix(key) for found in system.find(key)]

    def sync(self, names: Iterable[str]) -> None:
        """Make files, and the folders that lead to them, outlast a power cut. An object store has done so already."""
        if not self.is_local:
            return
        files = [Path(name) for name in names]
        for path in [*files, *{folder for file in files for folder in file.parents}]:
            try:
                sync(self.url / path)
            except OSError as error:
                if error.errno not in _NOTHING_TO_SYNC:
                    raise

    def sync_tree(self, folder: str) -> None:
        """`sync` all files in a folder and below it."""
        if self.is_local:
            self.sync(self.files_under(folder))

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
        """Remove everything in a folder except the entries named in `but`."""
        for name in set(self.entries(folder)) - but:
            if self.is_local:
                _remove(Path(self.url, folder, name))
            else:
                with self._remote(f"{folder}/{name}".lstrip("/")) as (system, key):
                    system.rm(key, recursive=True)

    @contextmanager
    def _remote(self, name: str) -> Iterator[tuple[Any, str]]:
        """The fsspec file system, and the key of `name` in it. Any failure becomes an InputError."""
        import fsspec  # slow to load, and a map on disk does not need it

        try:
            system, root = fsspec.core.url_to_fs(self.url, **self.options)
            yield system, f"{root}/{name}".rstrip("/")
        except Exception as error:  # each kind of store has errors of its own, for keys, buckets and hosts
            raise InputError(f"cannot use {self.url}: {error}") from None


def _remove(path: Path) -> None:
    """Remove a file or a whole folder, without following a link."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()
