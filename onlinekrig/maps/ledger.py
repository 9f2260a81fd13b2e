"""A map's ledger: which patches are current, and which observations each rests on."""

from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.maps.location import PRIVATE
from onlinekrig.maps.map_store import CODEC, LEDGER_NAME, MapStore

STRUCK_OUT = 0  # the fingerprint of a patch that has to be computed

_NAME = f"{PRIVATE}/{LEDGER_NAME}"
_CHUNK_ROWS = 1 << 14  # entering a patch rewrites only its chunk


class Ledger:
    """A row for each patch: a fingerprint of the observations that it rests on, then its record.

    A record is `width` floats that say how far the patch's searches reached. `signature` stands for
    all else that the map depends on; a stored ledger with another signature is started afresh.

    A patch is struck out before it is rewritten and entered after, so a crash leaves it stale.
    """

    def __init__(self, store: MapStore, signature: str, patches: int, width: int) -> None:
        self.array = _stored_array(store, signature)
        if self.array is not None:
            self.rows: Ints = self.array[:]
            return
        columns = 1 + width
        self.rows = np.zeros((patches, columns), np.int64)  # all struck out
        self.array = store.group.create_array(
            _NAME,
            shape=self.rows.shape,
            chunks=(min(patches, _CHUNK_ROWS), columns),
            dtype="int64",
            fill_value=STRUCK_OUT,
            compressors=CODEC,
            dimension_names=["patch", "field"],
            attributes={"signature": signature},
            overwrite=True,
        )

    @property
    def fingerprints(self) -> Ints:
        """(patches,) a view of the fingerprints."""
        return self.rows[:, 0]

    @property
    def records(self) -> Floats:
        """(patches, width) a view of the records, whose bits are stored as integers."""
        return self.rows[:, 1:].view(float)

    def enter(self, patches: Ints, fingerprints: Ints | int, records: Floats | None = None) -> None:
        """Set the rows of some patches, and store them. The fingerprint STRUCK_OUT makes them stale."""
        self.fingerprints[patches] = fingerprints
        if records is not None:
            self.records[patches] = records
        for chunk in np.unique(patches // _CHUNK_ROWS).tolist():
            rows = slice(chunk * _CHUNK_ROWS, (chunk + 1) * _CHUNK_ROWS)
            self.array[rows] = self.rows[rows]


def _stored_array(store: MapStore, signature: str) -> Any:
    """The ledger's zarr array, or None if it is missing, damaged or has another signature."""
    try:
        array = store.location.array(_NAME)
    except (FileNotFoundError, ValueError):
        return None
    return array if array.attrs.get("signature") == signature else None
