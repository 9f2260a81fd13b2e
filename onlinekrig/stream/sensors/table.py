"""Named columns, with an entry for each sensor, that a state's memory holds as one array."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.stream.observations.kind import Memory


@dataclass
class Table:
    """Subclasses add the columns as fields. They are views of `packed`, so write into them with `[...] =`.

    Model files store `packed`, so a new field goes at the end. Every column starts at zero.
    """

    packed: Floats  # (columns, sensors)

    @classmethod
    def read(cls, memory: Memory, key: str, sensors: int, copy: bool = False) -> Self:
        """The table under `key`, grown to so many sensors. Only a `copy` may be written to."""
        shape = (len(cls.__dataclass_fields__) - 1, sensors)
        packed = memory.get(key, np.empty((0, 0)))
        if packed.shape != shape:
            packed = grown(packed, shape)
        elif copy:
            packed = packed.copy()
        return cls(packed, *packed)


def grown(array: Floats, shape: tuple[int, int]) -> Floats:
    """A copy that is filled up with zeros."""
    larger = np.zeros(shape)
    larger[: array.shape[0], : array.shape[1]] = array
    return larger
