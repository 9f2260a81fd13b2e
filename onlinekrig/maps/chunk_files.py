"""Writing a region of a map's array. A whole chunk on disk goes straight to its file.

zarr passes each chunk through an event loop and two further threads, which costs several times what
compressing and writing it do. The file holds the same either way.
"""

import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Blosc
from zarr.codecs import BloscCodec, BytesCodec

from onlinekrig.arrays import Array
from onlinekrig.maps.location import Location
from onlinekrig.maps.map_store import CODEC
from onlinekrig.maps.tiling import Region

_COMPRESSOR = Blosc(CODEC.cname.value, CODEC.clevel, Blosc.SHUFFLE)  # each file's header says how it was packed


def write_region(location: Location, array: Any, region: Region, values: Array) -> None:
    """`array[region] = values`, for a zarr array at this location and a region over its leading dimensions."""
    position = _whole_chunk(array, region) if location.is_local and _is_plain(array) else None
    if position is None:
        array[region] = values
        return
    stored_type = array.dtype.newbyteorder("<")
    if values.shape == array.chunks:
        chunk = np.ascontiguousarray(values, stored_type)
    else:  # it overhangs the grid
        chunk = np.full(array.chunks, array.fill_value, stored_type)
        chunk[tuple(map(slice, values.shape))] = values
    _replace(Path(location.url, array.path, array.metadata.encode_chunk_key(position)), _COMPRESSOR.encode(chunk))


def _is_plain(array: Any) -> bool:
    """Whether each chunk is a file of little-endian numbers in Blosc, as in any map of ours without shards."""
    codecs = array.metadata.codecs
    return len(codecs) == 2 and codecs[0] == BytesCodec(endian="little") and isinstance(codecs[1], BloscCodec)


def _whole_chunk(array: Any, region: Region) -> tuple[int, ...] | None:
    """The position of the chunk that the region fills, if it is just one."""
    sides = [*region, *(slice(0, size) for size in array.shape[len(region) :])]
    for side, length, size in zip(sides, array.chunks, array.shape, strict=True):
        if side.start % length or side.stop != min(side.start + length, size):
            return None
    return tuple(side.start // length for side, length in zip(sides, array.chunks, strict=True))


def _replace(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one. The run syncs it later, before its ledger vouches for it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        os.replace(partial, path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
