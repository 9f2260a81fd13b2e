"""A table's cells as they were found, and where each row came from."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.tables import split_dates
from onlinekrig.tables.style import Wanted, matched
from onlinekrig.tables.text import UNDECODED

_LISTED_LINES = 10  # in one message
_TOA5_CLOCK = "TIMESTAMP"


@dataclass
class Origin:
    """Where a table's rows stand in its source, so that messages can point at them."""

    source: str
    lines: Sequence[int]  # of each row
    unit: str = "line"  # what `lines` count: lines of text, rows of a sheet, or records
    notes: list[str] = field(default_factory=list)  # what was skipped or looks doubtful
    crs: str | None = None  # of the columns x and y, if they are the geometry of a GIS file
    names: Sequence[str] = ()  # of all the columns in the source, wanted or not
    zone: str | None = None  # the time zone that the header states, if the model has none

    def at(self, row: int, column: str | None = None) -> str:
        """The place of a row, counted from 0, as in "air.csv, line 7, column pm10"."""
        place = f"{self.source}, {self.unit} {self.lines[row]}"
        return f"{place}, column {column}" if column else place

    def listed(self, lines: Sequence[int]) -> str:
        """The first few of some lines, as in "lines 3, 4"."""
        unit = f"{self.unit}s" if len(lines) > 1 else self.unit
        text = f"{unit} {', '.join(map(str, lines[:_LISTED_LINES]))}"
        if len(lines) > _LISTED_LINES:
            text += f" and {len(lines) - _LISTED_LINES:,} more"
        return text

    def skipped(self, lines: Sequence[int], why: str) -> None:
        """Note that some lines, if any, were skipped. `why` follows the word "rows"."""
        if len(lines):
            rows = "1 row" if len(lines) == 1 else f"{len(lines):,} rows"
            self.notes.append(f"{self.source}: skipped {rows} {why} ({self.listed(lines)})")

    @contextmanager
    def located(self) -> Iterator[None]:
        """Restate a refusal of "row N", which counts records from 0, by the file's own lines."""
        try:
            yield
        except InputError as error:
            found = re.fullmatch(r"row (?P<row>\d+): (?P<reason>.*)", str(error), re.DOTALL)
            if not found or int(found["row"]) >= len(self.lines):
                raise
            raise InputError(f"{self.at(int(found['row']))}: {found['reason']}") from None


@dataclass
class Table:
    """Columns of raw cells under the names of the header. An unnamed column has the name ""."""

    origin: Origin
    names: list[str]
    columns: list[Sequence[Any]]  # text, or numbers and None from a format that has them
    separator: str = ""  # of a table of text; it is a hint at the decimal mark
    station: str | None = None  # of a TOA5 file, and None for any other
    preamble: Sequence[str] = ()  # the lines above the header
    units: Sequence[str] = ()  # what stands below each name in rows of units; empty if there are none

    def __post_init__(self) -> None:
        self.origin.names = self.names

    def select(self, wanted: Wanted) -> dict[str, Sequence[Any]]:
        """The wanted columns that are there. A TOA5 file also supplies the time factor and the sensor."""
        indices = matched(self.names, wanted, self.origin.source)
        found = {name: self.columns[index] for name, index in indices.items()}
        found |= split_dates.joined(self.names, self.columns, wanted, indices)
        if self.station is not None:
            for name, column in wanted.items():
                if column.is_clock and _TOA5_CLOCK in self.names:
                    found.setdefault(name, self.columns[self.names.index(_TOA5_CLOCK)])
                elif column.kind == "sensor":
                    found.setdefault(name, [self.station] * len(self.origin.lines))
        return found

    def other_names(self, wanted: Collection[str]) -> list[str]:
        """The names of the columns that none of the wanted names matches."""
        used = set(matched(self.names, wanted, self.origin.source).values())
        return [name for index, name in enumerate(self.names) if name and index not in used]

    def lacks(self, name: str) -> InputError:
        """The error for a column that is not there, with a suggestion."""
        message = f"{self.origin.source}: {unknown_name('column', name, filter(None, self.names))}"
        if any(UNDECODED in present for present in self.names):
            message += "; the header is not UTF-8, so give its encoding, as in --encoding cp1252"
        whole = next((each for each in self.names if "," in each and each.split(",")[0].strip() == name), None)
        if whole:
            message += f"; in a list of names, put one with a comma in double quotes: '\"{whole}\"'"
        return InputError(message)
