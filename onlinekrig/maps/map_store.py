"""A map in zarr, and its ledger: which patches are current, and from which observations."""

import json
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.maps.grid import Nodes, Region, Tiling
from onlinekrig.status import Status
from onlinekrig.version import __version__

FORMAT = 1
_PRIVATE = "_onlinekrig"  # a subgroup, which xarray passes over
RUNS = f"{_PRIVATE}/runs"  # says which run may write, so it outlives an overwrite
_CODEC = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")
_LEDGER_CHUNK = 1 << 14


class StoreExistsError(InputError, FileExistsError):
    """Something is already where a map was to go."""


@dataclass(frozen=True)
class Location:
    """A folder or a URL. It is all that a worker needs to find the map."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, store: Any, options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(store, str | Path):
            raise InputError(
                f"the store must be a path or a URL such as s3://bucket/map.zarr, not {type(store).__name__}"
            )
        text = str(store).removeprefix("file://")
        if "://" not in text:
            return cls(str(Path(text).expanduser().absolute()), dict(options or {}))
        if text.startswith("s3://"):
            require("s3fs", "s3", "a store on S3")
        return cls(text.rstrip("/"), {"use_listings_cache": False, **(options or {})})  # others write there too

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def arguments(self) -> dict[str, Any]:
        return {"storage_options": dict(self.options)} if self.options else {}

    def array(self, name: str) -> Any:
        array = zarr.open_array(self.url, path=name, mode="r+", zarr_format=3, **self.arguments)
        # Checking a chunk for being all fill would cost as much as writing it.
        return array.with_config({"write_empty_chunks": True}) if hasattr(array, "with_config") else array

    def entries(self, folder: str = "") -> list[str]:
        if self.is_local:
            path = Path(self.url, folder)
            return [entry.name for entry in path.iterdir()] if path.is_dir() else [""] * path.exists()
        with self._remote(folder) as (system, key), suppress(FileNotFoundError):
            listed = (entry.rstrip("/") for entry in system.ls(key, detail=False))
            return [entry.rpartition("/")[2] for entry in listed]
        return []

    def read(self, name: str) -> bytes | None:
        if self.is_local:
            with suppress(FileNotFoundError):
                return Path(self.url, name).read_bytes()
            return None
        with self._remote(name) as (system, key), suppress(FileNotFoundError):
            return bytes(system.cat_file(key))
        return None

    def write(self, name: str, data: bytes) -> None:
        """Atomically."""
        if self.is_local:
            partial = Path(self.url, RUNS, "partial")
            partial.write_bytes(data)
            partial.replace(Path(self.url, name))
        else:
            with self._remote(name) as (system, key):
                system.pipe_file(key, data)

    def clear(self, folder: str, but: set[str]) -> None:
        for name in set(self.entries(folder)) - but:
            if not self.is_local:
                with self._remote(f"{folder}/{name}".lstrip("/")) as (system, key):
                    system.rm(key, recursive=True)
            elif (path := Path(self.url, folder, name)).is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    @contextmanager
    def _remote(self, name: str) -> Iterator[tuple[Any, str]]:
        import fsspec

        try:
            system, root = fsspec.core.url_to_fs(self.url, **self.options)
            yield system, f"{root}/{name}".rstrip("/")
        except Exception as error:  # each kind of store has errors of its own, for keys, buckets and hosts
            raise InputError(f"cannot use {self.url}: {error}") from None

    def dataset(self) -> Any:
        import xarray

        return xarray.open_zarr(self.url, consolidated=False, zarr_format=3, **self.arguments)


class MapStore:
    """The client's side of a map. Workers write tiles; only the client writes the ledger."""

    def __init__(self, location: Location, group: Any) -> None:
        self.location, self.group = location, group

    @classmethod
    def existing(
        cls, location: Location, overwrite: bool, update: bool, layout: str | None = None
    ) -> "MapStore | None":
        """The map to update, or None if a new one may be written."""
        if overwrite and update:
            raise InputError("ask to overwrite or to update, not both")
        entries = location.entries()
        if entries in ([], [_PRIVATE]):
            return None
        if not {"zarr.json", ".zgroup", ".zarray"} & set(entries):
            raise StoreExistsError(f"{location.url} exists and is not a zarr store, so it is left alone")
        if overwrite:
            return None
        if not update:
            raise StoreExistsError(f"{location.url} exists; ask to overwrite it, or to update it")
        try:
            group = zarr.open_group(
                location.url, mode="r+", zarr_format=3, use_consolidated=False, **location.arguments
            )
            stored = int(group.attrs["onlinekrig_format"])  # type: ignore[arg-type]
        except (KeyError, ValueError, TypeError, FileNotFoundError):
            raise StoreExistsError(
                f"{location.url} is not a map of onlinekrig's, or is damaged; it can only be overwritten"
            ) from None
        if stored > FORMAT:
            raise StoreExistsError(
                f"{location.url} has format {stored}; this version ({__version__}) reads up to "
                f"{FORMAT}. Upgrade onlinekrig"
            )
        if "layout" not in group.attrs:  # its creation was cut short
            return None
        if layout not in (None, group.attrs["layout"]):
            raise StoreExistsError(
                f"{location.url} holds another grid, another CRS or other layers, so it cannot be updated; overwrite it"
            )
        return cls(location, group)

    @classmethod
    def create(
        cls,
        location: Location,
        nodes: Nodes,
        tiling: Tiling,
        arrays: dict[str, dict[str, list[Any]]],
        responses: tuple[str, ...],
        layout: str,
    ) -> "MapStore":
        further = {dim: values for trailing in arrays.values() for dim, values in trailing.items()}
        attributes: dict[str, Any] = {"onlinekrig_format": FORMAT, "complete": False, "Conventions": "CF-1.11"}
        # First, so that a crash leaves an unfinished map and not a finished one with holes.
        location.write(
            "zarr.json", json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()
        )
        location.clear("", but={"zarr.json", _PRIVATE})
        location.clear(_PRIVATE, but={RUNS.rpartition("/")[2]})
        group = zarr.open_group(location.url, mode="r+", zarr_format=3, use_consolidated=False, **location.arguments)
        store = cls(location, group)
        for name, values in nodes.axes.items():
            store._coordinate(nodes, name, values)
        store.write_fixed(nodes)
        links = {"coordinates": " ".join(nodes.fixed)} if nodes.fixed else {}
        if nodes.crs:
            group.create_array("crs", shape=(), dtype="int32", dimension_names=[], attributes=nodes.crs.mapping)
            links = {"coordinates": " ".join([*nodes.fixed, "crs"]), "grid_mapping": "crs"}
        for dim, labels in further.items():
            kind: Any = type(labels[0])
            group.create_array(dim, shape=(len(labels),), dtype=kind, dimension_names=[dim])[:] = np.array(
                labels, object if kind is str else kind
            )
        for name, trailing in arrays.items():
            last = tuple(map(len, trailing.values()))
            group.create_array(
                name,
                shape=tiling.shape + last,
                chunks=tiling.chunk + last,
                shards=None if tiling.tile == tiling.chunk else tiling.tile + last,
                dtype="uint8" if name == "status" else "float64",
                fill_value=int(Status.PENDING) if name == "status" else np.nan,
                compressors=_CODEC,
                dimension_names=[*nodes.axes, *trailing],
                attributes=_described(name, responses) | links,
            )
        group.create_group(_PRIVATE)
        store.describe(layout=layout, tiling=[tiling.patch, tiling.chunk, tiling.tile])
        return store

    def write_fixed(self, nodes: Nodes) -> None:
        for name, value in nodes.fixed.items():
            self._coordinate(nodes, name, np.array(value))

    def _coordinate(self, nodes: Nodes, name: str, values: Floats) -> None:
        space, attributes, stored = nodes.space, {}, values
        if name in space.levels:
            stored = space.decode_column(name, values.ravel()).reshape(values.shape)
        elif name in space.datetimes:
            stored = np.round(values * 1e6).astype(np.int64)
            attributes = {
                "standard_name": "time",
                "units": "microseconds since 1970-01-01",
                "calendar": "proleptic_gregorian",
            }
        elif nodes.crs and name in nodes.crs.axes:
            attributes = nodes.crs.axes[name]
        self.group.create_array(
            name,
            shape=stored.shape,
            chunks=tuple(min(size, 1 << 20) for size in stored.shape),
            dtype=str if stored.dtype == object else stored.dtype,
            dimension_names=[name] * stored.ndim,
            attributes={"long_name": name} | attributes,
            overwrite=True,
        )[...] = stored

    def describe(self, **attributes: Any) -> None:
        self.group = self.group.update_attributes(json.loads(json.dumps(attributes)))

    def consolidate(self) -> None:
        """Gather the metadata, or plain `xarray.open_zarr` warns. `describe` drops it again."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            zarr.consolidate_metadata(self.group.store, self.group.path, zarr_format=3)

    def put_bytes(self, name: str, data: bytes) -> None:
        self.group.create_array(
            f"{_PRIVATE}/{name}",
            shape=(len(data),),
            chunks=(min(len(data), 1 << 26),),
            dtype="uint8",
            compressors=None,
            overwrite=True,
        )[:] = np.frombuffer(data, np.uint8)

    def drop(self, name: str) -> None:
        with suppress(KeyError):
            del self.group[f"{_PRIVATE}/{name}"]


def check_names(nodes: Nodes, arrays: dict[str, dict[str, list[Any]]]) -> None:
    """Each factor becomes a folder of the store."""
    further = [dim for trailing in arrays.values() for dim in trailing]
    reserved = {*arrays, "zarr.json", _PRIVATE, *further, *(["crs"] if nodes.crs else [])}
    for name in (*nodes.axes, *nodes.fixed):
        if name in reserved or set(name) & set("/\\\0") or not name.strip(".") or name.startswith("__"):
            raise InputError(f"a map cannot have a factor named {name!r}; rename it")


def get_bytes(location: Location, name: str) -> bytes:
    return bytes(location.array(f"{_PRIVATE}/{name}")[:].tobytes())


def read_region(arrays: Mapping[str, Any], region: Region) -> dict[str, Array]:
    return {name: np.ascontiguousarray(array[region]) for name, array in arrays.items()}


class Ledger:
    """A row for each patch: a fingerprint of the observations that it rests on, then its record.

    A patch is struck out before it is rewritten and entered after, so a crash leaves it stale.
    """

    def __init__(self, store: MapStore, signature: str, patches: int, width: int) -> None:
        name = f"{_PRIVATE}/ledger"
        self.array = None
        with suppress(FileNotFoundError, ValueError):
            self.array = store.location.array(name)
        if self.array is not None and self.array.attrs.get("signature") == signature:
            self.rows: Ints = self.array[:]
        else:
            self.rows = np.zeros((patches, 1 + width), np.int64)
            self.array = store.group.create_array(
                name,
                shape=self.rows.shape,
                chunks=(min(patches, _LEDGER_CHUNK), 1 + width),
                dtype="int64",
                fill_value=0,
                compressors=_CODEC,
                dimension_names=["patch", "field"],
                attributes={"signature": signature},
                overwrite=True,
            )

    @property
    def records(self) -> Floats:
        return self.rows[:, 1:].view(float)

    def enter(self, patches: Ints, fingerprints: Ints | int, records: Floats | None = None) -> None:
        """A fingerprint of zero strikes the patches out."""
        assert self.array is not None
        self.rows[patches, 0] = fingerprints
        if records is not None:
            self.records[patches] = records
        for chunk in np.unique(patches // _LEDGER_CHUNK).tolist():
            rows = slice(chunk * _LEDGER_CHUNK, (chunk + 1) * _LEDGER_CHUNK)
            self.array[rows] = self.rows[rows]


def _described(name: str, responses: tuple[str, ...]) -> dict[str, Any]:
    subject = ", ".join(responses)
    if name == "status":
        flags = [flag for flag in Status if flag]
        return {
            "long_name": "how each value was computed",
            "flag_masks": list(map(int, flags)),
            "flag_meanings": " ".join(str(f.name).lower() for f in flags),
        }
    if name == "mean":
        return {"long_name": f"kriging mean of {subject}", "ancillary_variables": "std status"}
    return {"long_name": f"{'kriging standard deviation' if name == 'std' else name} of {subject}"}
