"""A map in zarr: its arrays, coordinates and attributes. docs/formats.md describes the layout."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.geo.names import for_folder, renamed
from onlinekrig.maps.crs import named_east_and_north, spatial_factors
from onlinekrig.maps.location import FACTOR_KEY, METADATA, PRIVATE, RUNS_NAME, Location
from onlinekrig.maps.nodes import Nodes
from onlinekrig.maps.tiling import Region, Tiling
from onlinekrig.status import STATUS_TYPE, Status
from onlinekrig.version import __version__

FORMAT = 2
LEDGER_NAME = "ledger"  # among the private arrays
CONVENTIONS = "CF-1.11"
CODEC = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")  # the fastest, so that writing keeps up with kriging
UNREADABLE = (FileNotFoundError, KeyError, ValueError, RuntimeError)  # what zarr raises for a lost or torn file

_ZARR_MARKERS = {METADATA, ".zgroup", ".zarray"}  # one of them tops any zarr store, of version 3 or 2
_COORDINATE_CHUNK = 1 << 20  # values; an axis can be too long for one chunk
_BYTES_CHUNK = 1 << 26  # a model file can be, too
_MICROSECONDS = 1e6  # in a second
_TIME_ATTRIBUTES = {
    "standard_name": "time",
    "units": "microseconds since 1970-01-01",
    "calendar": "proleptic_gregorian",
}

Trailing: TypeAlias = dict[str, list[Any]]
"""The dimensions of an array that follow the grid's, such as `response`, each with its labels."""


class StoreExistsError(InputError, FileExistsError):
    """Something is already where a map was to go."""


class MapStore:
    """The client's side of a map. Workers write tiles; only the client writes anything else."""

    def __init__(self, location: Location, group: Any) -> None:
        self.location = location
        self.group = group

    @classmethod
    def existing(
        cls, location: Location, overwrite: bool, update: bool, layout: str | None = None
    ) -> "MapStore | None":
        """The map to update, or None if a new one may be written. Raises if neither is allowed.

        `layout` is a digest of the grid and the layers, which a map to update must share.
        """
        if overwrite and update:
            raise InputError("ask to overwrite or to update, not both")
        entries = location.entries()
        if entries in ([], [PRIVATE]):  # nothing, or only a run's claim
            return None
        if _ZARR_MARKERS.isdisjoint(entries):
            raise StoreExistsError(f"{location.url} exists and is not a zarr store, so it is left alone")
        if overwrite:
            return None
        if not update:
            raise StoreExistsError(f"{location.url} exists; ask to overwrite it, or to update it")
        group = _group_to_update(location)
        if "layout" not in group.attrs:  # its creation was cut short
            return None
        if layout is not None and layout != group.attrs["layout"]:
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
        arrays: dict[str, Trailing],
        responses: tuple[str, ...],
        layout: str,
    ) -> "MapStore":
        """Replace whatever is at `location` by a map with its coordinates, and with every node pending."""
        store = cls(location, _emptied_group(location))
        for name, values in _coordinates(nodes).items():
            store._write_coordinate(nodes, name, values)
        if nodes.crs:
            store.group.create_array("crs", shape=(), dtype="int32", dimension_names=[], attributes=nodes.crs.mapping)
        for dim, labels in _trailing_dimensions(arrays).items():
            store._write_labels(dim, labels)
        for name, trailing in arrays.items():
            store._create_values(name, nodes, tiling, trailing, responses)
        store.group.create_group(PRIVATE)
        location.sync_tree("")
        # Last, because the layout marks the creation as finished.
        store.describe(layout=layout, tiling=[tiling.patch, tiling.chunk, tiling.tile])
        return store

    def migrate(self, nodes: Nodes, tiling: Tiling, arrays: dict[str, Trailing], responses: tuple[str, ...]) -> None:
        """Bring a map of format 1 to the present format. If it is cut short, the next run repeats it.

        Its flags are bytes, which cannot say whether a mean rests on the variance. So every node is due again.
        """
        if self.group.attrs["onlinekrig_format"] == FORMAT:
            return
        self.describe(complete=False)
        self.drop(LEDGER_NAME)
        self._create_values("status", nodes, tiling, arrays["status"], responses)
        self.location.sync_tree("status")
        self.describe(onlinekrig_format=FORMAT)

    def update_coordinates(self, nodes: Nodes, arrays: dict[str, Trailing]) -> None:
        """Rewrite those that are not as they should be: a fixed factor that has changed, or one that was damaged."""
        for name, values in _coordinates(nodes).items():
            if not self._holds(stored_name(nodes, name), *_stored_coordinate(nodes, name, values)):
                self.mark_incomplete()
                self._write_coordinate(nodes, name, values)
                self.location.sync_tree(stored_name(nodes, name))
        for dim, labels in _trailing_dimensions(arrays).items():
            if not self._holds(dim, np.array(labels, object), {}):
                self._write_labels(dim, labels)
                self.location.sync_tree(dim)

    def _holds(self, name: str, values: Array, attributes: dict[str, str]) -> bool:
        with suppress(*UNREADABLE):
            array = self.location.array(name)
            return np.array_equal(array[...], values) and attributes.items() <= dict(array.attrs).items()
        return False

    def _write_coordinate(self, nodes: Nodes, name: str, values: Floats) -> None:
        """Write a factor's values along its dimension, or its one fixed value."""
        stored, attributes = _stored_coordinate(nodes, name, values)
        folder = stored_name(nodes, name)
        array = self.group.create_array(
            folder,
            shape=stored.shape,
            chunks=tuple(min(size, _COORDINATE_CHUNK) for size in stored.shape),
            dtype=str if stored.dtype == object else stored.dtype,
            dimension_names=[folder] if stored.ndim == 1 else [],
            attributes={"long_name": name} | attributes | ({} if folder == name else {FACTOR_KEY: name}),
            overwrite=True,
        )
        array[...] = stored

    def _write_labels(self, dim: str, labels: list[Any]) -> None:
        """Write the coordinate of a trailing dimension: names of responses, or numbers of realizations."""
        label_type: Any = type(labels[0])
        array = self.group.create_array(
            dim, shape=(len(labels),), dtype=label_type, dimension_names=[dim], overwrite=True
        )
        array[:] = np.array(labels, object if label_type is str else label_type)

    def _create_values(
        self, name: str, nodes: Nodes, tiling: Tiling, trailing: Trailing, responses: tuple[str, ...]
    ) -> None:
        """Create one of the arrays that the workers fill. Its trailing dimensions are never split."""
        trailing_shape = tuple(map(len, trailing.values()))
        is_status = name == "status"
        self.group.create_array(
            name,
            shape=tiling.shape + trailing_shape,
            chunks=tiling.chunk + trailing_shape,
            shards=None if tiling.tile == tiling.chunk else tiling.tile + trailing_shape,
            dtype=STATUS_TYPE if is_status else "float64",
            fill_value=int(Status.PENDING) if is_status else np.nan,
            compressors=CODEC,
            dimension_names=[*(stored_name(nodes, dim) for dim in nodes.axes), *trailing],
            attributes=_descriptive_attributes(name, responses) | _linking_attributes(nodes),
            overwrite=True,
        )

    def describe(self, **attributes: Any) -> None:
        """Set some of the map's attributes, and keep the others."""
        as_stored = json.loads(json.dumps(attributes))  # tuples become lists, as when they are read back
        self.group = self.group.update_attributes(as_stored)
        self.location.sync([METADATA])

    def mark_incomplete(self) -> None:
        """Call it before any value changes."""
        if self.group.attrs["complete"]:
            self.describe(complete=False)

    def consolidate(self) -> None:
        """Gather the metadata, or plain `xarray.open_zarr` warns. `describe` drops it again."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            zarr.consolidate_metadata(self.group.store, self.group.path, zarr_format=3)
        self.location.sync([METADATA])

    def put_bytes(self, name: str, data: bytes) -> None:
        """Keep a file in the store, such as the model, for the workers to fetch with `get_bytes`."""
        array = self.group.create_array(
            f"{PRIVATE}/{name}",
            shape=(len(data),),
            chunks=(min(len(data), _BYTES_CHUNK),),
            dtype="uint8",
            compressors=None,
            overwrite=True,
        )
        array[:] = np.frombuffer(data, np.uint8)

    def drop(self, name: str) -> None:
        """Remove a private array, such as one that `put_bytes` kept, if it is there."""
        with suppress(KeyError):
            del self.group[f"{PRIVATE}/{name}"]


def check_names(nodes: Nodes, arrays: dict[str, Trailing]) -> None:
    """Refuse a factor that has the name of another part of the store."""
    reserved = {METADATA, PRIVATE, *arrays, *_trailing_dimensions(arrays)}
    if nodes.crs:
        reserved.add("crs")
    for name in (*nodes.axes, *nodes.fixed):
        if name in reserved or stored_name(nodes, name) in reserved:
            raise InputError(f"a map cannot have a factor named {name!r}; rename it")


def get_bytes(location: Location, name: str) -> bytes:
    """The file that `MapStore.put_bytes` kept under a name."""
    return bytes(location.array(f"{PRIVATE}/{name}")[:].tobytes())


def read_region(arrays: Mapping[str, Any], region: Region) -> dict[str, Array]:
    """The values that each of some zarr arrays holds in a region."""
    return {name: np.ascontiguousarray(array[region]) for name, array in arrays.items()}


def stored_name(nodes: Nodes, factor: str) -> str:
    """The name of a factor's coordinate, which is a folder of the store."""
    return renamed([*nodes.axes, *nodes.fixed], for_folder).get(factor, factor)


def _group_to_update(location: Location) -> Any:
    """The zarr group at a location, if it is a map in a format that this version knows."""
    try:
        group = location.group()
        stored_format = int(group.attrs["onlinekrig_format"])
    except (KeyError, ValueError, TypeError, FileNotFoundError):
        raise StoreExistsError(
            f"{location.url} is not a map of onlinekrig's, or is damaged; it can only be overwritten"
        ) from None
    if stored_format > FORMAT:
        raise StoreExistsError(
            f"{location.url} has format {stored_format}; this version ({__version__}) reads up to "
            f"{FORMAT}. Upgrade onlinekrig"
        )
    return group


def _emptied_group(location: Location) -> Any:
    """Mark the map as incomplete, and remove all of it but the run's claim."""
    attributes = {"onlinekrig_format": FORMAT, "complete": False, "Conventions": CONVENTIONS}
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    # First, so that a crash leaves an unfinished map and not a finished one with holes.
    location.write(METADATA, json.dumps(metadata).encode())
    location.sync([METADATA])
    location.clear("", but={METADATA, PRIVATE})
    location.clear(PRIVATE, but={RUNS_NAME})
    return location.group()


def _trailing_dimensions(arrays: dict[str, Trailing]) -> Trailing:
    """Every dimension that follows the grid's in any of the arrays."""
    return {dim: labels for trailing in arrays.values() for dim, labels in trailing.items()}


def _coordinates(nodes: Nodes) -> dict[str, Floats]:
    """The values along each dimension, and each fixed factor as a scalar."""
    return nodes.axes | {name: np.array(value) for name, value in nodes.fixed.items()}


def _stored_coordinate(nodes: Nodes, name: str, values: Floats) -> tuple[Array, dict[str, str]]:
    """A factor's values as the store holds them, and the CF attributes that say how to read them."""
    space = nodes.space
    if name in space.levels:
        return space.decode_column(name, values.ravel()).reshape(values.shape), {}
    if name in space.datetimes:
        return np.round(values * _MICROSECONDS).astype(np.int64), _TIME_ATTRIBUTES
    if nodes.crs and name in nodes.crs.axes:
        return values, nodes.crs.axes[name]
    horizontal = None if nodes.crs else named_east_and_north(spatial_factors(space))
    if horizontal and name in horizontal:  # without this GDAL does not place the pixels
        return values, {"axis": "X" if name == horizontal[0] else "Y"}
    return values, {}


def _linking_attributes(nodes: Nodes) -> dict[str, str]:
    """The CF attributes that tie an array to the scalar coordinates and to the CRS."""
    stored = [stored_name(nodes, name) for name in nodes.fixed]
    scalars = [name for name in stored if name.split() == [name]]  # blanks part the names in this list
    if nodes.crs:
        return {"coordinates": " ".join([*scalars, "crs"]), "grid_mapping": "crs"}
    if scalars:
        return {"coordinates": " ".join(scalars)}
    return {}


def _descriptive_attributes(name: str, responses: tuple[str, ...]) -> dict[str, Any]:
    """The CF attributes that say what an array holds."""
    if name == "status":
        flags = [flag for flag in Status if flag]
        return {
            "long_name": "how each value was computed",
            "flag_masks": [int(flag) for flag in flags],
            "flag_meanings": " ".join(str(flag.name).lower() for flag in flags),
        }
    subject = ", ".join(responses)
    if name == "mean":
        return {"long_name": f"kriging mean of {subject}", "ancillary_variables": "std status"}
    if name == "std":
        return {"long_name": f"kriging standard deviation of {subject}"}
    return {"long_name": f"{name} of {subject}"}
