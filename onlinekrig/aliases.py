"""Names for what the public functions accept and return.

pandas, polars and xarray load slowly and polars is optional, so their objects are described here by
what they offer rather than by their classes.
"""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike


class Frame(Protocol):
    """A pandas or polars data frame, or an xarray object."""

    def __getitem__(self, name: Any, /) -> Any: ...


class DaskClient(Protocol):
    """A `distributed.Client`."""

    def submit(self, *arguments: Any, **options: Any) -> Any: ...


Columns: TypeAlias = Mapping[str, Any]
"""An array, or one value for all rows, under the name of each column."""

Records: TypeAlias = Sequence[Mapping[str, Any]]
"""A mapping from names to values for each row."""

Table: TypeAlias = ArrayLike | Columns | Records | Frame
"""Rows with one column for each factor or response: in their order if it is an array, else by name."""

Duration: TypeAlias = str | timedelta | np.timedelta64
"""A span of time, such as "90s", "6h" or "7d"."""

Level: TypeAlias = str | int | float | bool
"""One value of a categorical factor."""

PathLike: TypeAlias = str | Path
"""The path of a file or a folder."""
