"""Noticing that a tile's files were lost or damaged since they were written."""

import hashlib
import math
import os
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Ints
from onlinekrig.maps.location import Location
from onlinekrig.maps.map_store import MapStore, Trailing
from onlinekrig.maps.private_rows import PrivateRows
from onlinekrig.maps.tiling import Tiling

_NAME = "seals"
_ALWAYS_READ_NODES = 1 << 20  # so small a map is checked byte by byte at each update, in milliseconds


class Seal(NamedTuple):
    """What a tile's files were like when they were written. Zero stands for a tile that never was."""

    stamp: int  # of their sizes and times, which is quick to check
    checksum: int  # of their bytes, which a copied store keeps


@dataclass(frozen=True)
class TileFiles:
    """The files of a store's tiles: one for each array. Tiles are numbered in C order."""

    location: Location
    tiles: tuple[int, ...]  # how many lie along each dimension
    trailing: dict[str, int]  # by array, its dimensions beyond the grid's

    @classmethod
    def of(cls, location: Location, tiling: Tiling, arrays: Mapping[str, Trailing]) -> "TileFiles":
        return cls(location, tiling.tiles, {name: len(trailing) for name, trailing in arrays.items()})

    def names(self, tile: int) -> list[str]:
        key = "/".join(map(str, np.unravel_index(tile, self.tiles)))
        return [f"{name}/c/{key}{'/0' * count}" for name, count in self.trailing.items()]

    def seal(self, tile: int) -> Seal:
        """An object store keeps what it has acknowledged whole, so it needs none."""
        return Seal(self.stamp(tile), self.checksum(tile)) if self.location.is_local else Seal(0, 0)

    def stamp(self, tile: int) -> int:
        found = []
        for name in self.names(tile):
            with suppress(FileNotFoundError):
                status = os.stat(f"{self.location.url}/{name}")
                found.append((name, status.st_size, status.st_mtime_ns))
        return _digest(found)

    def checksum(self, tile: int) -> int:
        contents = map(self.location.read, self.names(tile))
        return _digest([None if content is None else (len(content), zlib.crc32(content)) for content in contents])


class Seals:
    """The stored seal of each tile. They outlive a ledger, as the files do."""

    def __init__(self, store: MapStore, files: TileFiles, tiling: Tiling) -> None:
        self.files = files
        self._is_small = math.prod(tiling.shape) <= _ALWAYS_READ_NODES
        self._table = PrivateRows(store, _NAME, (math.prod(files.tiles), len(Seal._fields)), ("tile", "seal"))

    def enter(self, seals: Mapping[int, Seal]) -> None:
        if seals and self.files.location.is_local:
            self._table.rows[list(seals)] = list(seals.values())
            self._table.save(np.array(list(seals)))

    def broken(self) -> Ints:
        """The tiles that are not as they were sealed, or never were."""
        files = self.files
        if not files.location.is_local:
            present = {name for array in files.trailing for name in files.location.files_under(array)}
            return np.flatnonzero([not present.issuperset(files.names(tile)) for tile in range(len(self._table.rows))])
        broken = []
        touched = {}  # as by copying the store; their new stamps spare the next update from reading them
        for tile, (stamp, checksum) in enumerate(self._table.rows.tolist()):
            stamp_now = files.stamp(tile)
            if stamp_now == stamp and not self._is_small:
                continue
            if files.checksum(tile) != checksum:
                broken.append(tile)
            elif stamp_now != stamp:
                touched[tile] = Seal(stamp_now, checksum)
        self.enter(touched)
        return np.array(broken, int)

    def discard(self, tiles: Ints) -> None:
        """Remove what is left of broken tiles, as zarr may read a file before it writes it."""
        if self.files.location.is_local:
            for tile in tiles.tolist():
                for name in self.files.names(tile):
                    Path(self.files.location.url, name).unlink(missing_ok=True)


def _digest(described: object) -> int:
    """An int64 that is never zero."""
    return int.from_bytes(hashlib.blake2b(repr(described).encode(), digest_size=8).digest(), signed=True) | 1
