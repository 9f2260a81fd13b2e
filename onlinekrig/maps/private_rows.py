"""A table of integers in a map's store, for bookkeeping that may be lost at the cost of some work."""

from contextlib import suppress

import numpy as np

from onlinekrig.arrays import Ints
from onlinekrig.maps.location import PRIVATE
from onlinekrig.maps.map_store import CODEC, UNREADABLE, MapStore

_CHUNK_ROWS = 1 << 14  # saving a row rewrites only its chunk


class PrivateRows:
    """`rows` is the table in memory. One that is missing, damaged or has another `signature` starts as zeros."""

    def __init__(
        self, store: MapStore, name: str, shape: tuple[int, int], dims: tuple[str, str], signature: str | None = None
    ) -> None:
        self._location = store.location
        self._name = f"{PRIVATE}/{name}"
        with suppress(*UNREADABLE):
            self._array = store.location.array(self._name)
            if self._array.attrs.get("signature") == signature and self._array.shape == shape:
                self.rows: Ints = self._array[:]
                return
        self.rows = np.zeros(shape, np.int64)
        self._array = store.group.create_array(
            self._name,
            shape=shape,
            chunks=(min(shape[0], _CHUNK_ROWS), shape[1]),
            dtype="int64",
            fill_value=0,
            compressors=CODEC,
            dimension_names=dims,
            attributes={} if signature is None else {"signature": signature},
            overwrite=True,
        )
        self._location.sync_tree(self._name)  # or a power cut could bring the old table back

    def save(self, changed: Ints, durably: bool = False) -> None:
        """Store the rows with these numbers."""
        chunks = np.unique(changed // _CHUNK_ROWS).tolist()
        for chunk in chunks:
            rows = slice(chunk * _CHUNK_ROWS, (chunk + 1) * _CHUNK_ROWS)
            self._array[rows] = self.rows[rows]
        if durably:
            self._location.sync([f"{self._name}/c/{chunk}/0" for chunk in chunks])
