"""A table's cells as they were found, and where each row came from."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.tables.style import Wanted, matched


@dataclass
class Origin:
    source: str
    lines: Sequence[int]  # of each row
    unit: str = "line"
    notes: list[str] = field(default_factory=list)  # what was skipped or looks doubtful

    def at(self, row: int, column: str | None = None) -> str:
        return f"{self.source}, {self.unit} {self.lines[row]}" + (f", column {column}" if column else "")

    def listed(self, lines: Sequence[int]) -> str:
        more = f" and {len(lines) - 10:,} more" if len(lines) > 10 else ""
        return f"{self.unit}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:10]))}{more}"

    def skipped(self, lines: Sequence[int], why: str) -> None:
        if len(lines):
            rows = "1 row" if len(lines) == 1 else f"{len(lines):,} rows"
            self.notes.append(f"{self.source}: skipped {rows} {why} ({self.listed(lines)})")

    @contextmanager
    def located(self) -> Iterator[None]:
        """Restate a refusal of "row N", which counts records from 0, by the file's own lines."""
        try:
            yield
        except InputError as error:
            found = re.match(r"row (\d+): ", str(error))
            if not found or int(found[1]) >= len(self.lines):
                raise
            raise InputError(f"{self.at(int(found[1]))}: {str(error)[found.end() :]}") from None


@dataclass
class Table:
    origin: Origin
    names: list[str]
    columns: list[Sequence[Any]]  # text, or numbers and None from a format that has them
    separator: str = ""
    station: str | None = None  # of a TOA5 file

    def select(self, wanted: Wanted) -> dict[str, Sequence[Any]]:
        """The wanted columns that are there."""
        found = {name: self.columns[at] for name, at in matched(self.names, wanted, self.origin.source).items()}
        if self.station is not None:
            for name, column in wanted.items():
                if column.is_clock and "TIMESTAMP" in self.names:
                    found.setdefault(name, self.columns[self.names.index("TIMESTAMP")])
                elif column.kind == "sensor":
                    found.setdefault(name, [self.station] * len(self.origin.lines))
        return found

    def lacks(self, name: str) -> InputError:
        damaged = any("\ufffd" in each for each in self.names)
        hint = "; the header is not UTF-8, so give its encoding, as in --encoding cp1252" * damaged
        return InputError(f"{self.origin.source}: {unknown_name('column', name, filter(None, self.names))}{hint}")
