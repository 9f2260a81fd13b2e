"""Reading and writing tables."""

from collections.abc import Mapping, Sequence
from typing import IO

import pandas as pd

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError, unknown_name


def read_columns(source: str, names: Sequence[str]) -> dict[str, Array]:
    try:
        frame = pd.read_csv(source, float_precision="round_trip")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {source}: {getattr(error, 'strerror', None) or error}") from None
    for name in names:
        if name not in frame:
            raise InputError(f"{source}: {unknown_name('column', name, frame.columns)}")
    return {name: frame[name].to_numpy() for name in names}


def read_table(source: str) -> dict[str, Array]:
    """Every named column, as the text of its cells: only the caller knows whether "007" is a number."""
    try:
        cells = pd.read_csv(source, header=None, dtype=str, keep_default_na=False).fillna("").to_numpy(object)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {source}: {getattr(error, 'strerror', None) or str(error).strip()}") from None
    names = [name.strip() for name in cells[0]]
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{source}: the header names {repeated[0][:80]!r} more than once")
    return {name: column for name, column in zip(names, cells[1:].T, strict=True) if name}


def write_csv(columns: Mapping[str, Array], file: IO[str], header: bool = True) -> None:
    pd.DataFrame(columns).to_csv(file, index=False, header=header, lineterminator="\n")
