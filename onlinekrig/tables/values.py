"""From a table's columns of cells to arrays of numbers, times and levels."""

import math
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.field import written
from onlinekrig.field.codes import codes_in
from onlinekrig.field.columns import is_number, label
from onlinekrig.field.limits import has_qualifier
from onlinekrig.field.times import EARLIEST_COUNT, ISO_DATE
from onlinekrig.tables import dates, flags, numbers, zones
from onlinekrig.tables.cells import CellReader, Unreadable, is_value, lines_of
from onlinekrig.tables.style import Ambiguous, Column, Style, Wanted
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.text import excerpt

# A huge sentinel may have passed through single precision, so it is matched only to that.
_INEXACT_ABOVE = 1e15
_SINGLE_PRECISION = 1e-6

# As a spreadsheet's count of days, these are the years 1995 to 2050.
_FIRST_RECENT_SERIAL = 35_000
_LAST_RECENT_SERIAL = 55_000

_LEADING_ZERO = re.compile(r"^ *0\d+ *$", re.MULTILINE)
_NAMES_A_DATE = re.compile("date|datum|time|day|fecha|yyyy|ymd", re.IGNORECASE)
_DIGITS_OF_SECONDS = 10  # 2025030423 is an hour, or the seconds from 1970 to 2034
_FEWEST_HOURS = 3  # so many counts of seconds are hardly all valid hours
_SAMPLED_CELLS = 100  # if so many are plain numbers or dates, the column has no form
_NOT_ONE_VALUE = (list, dict, tuple, bytes)


def gaps(column: Array) -> Array:
    """(n,) where a column has no value: None among objects, and NaN among numbers."""
    if column.dtype.kind == "O":
        return np.asarray(np.equal(column, np.array(None)), bool)
    return np.asarray(column != column, bool)


def check_no_gaps(columns: Mapping[str, Array], origin: Origin) -> None:
    """Refuse the first missing value, by its line."""
    for name, column in columns.items():
        missing = np.flatnonzero(gaps(column))
        if len(missing):
            raise InputError(f"{origin.at(int(missing[0]))}: {name} is missing")


def records_of(columns: Mapping[str, Array], count: int) -> list[dict[str, Any]]:
    """The `count` rows as dictionaries of plain values, with None for the missing."""
    if not columns:
        return [{} for _ in range(count)]
    lists = [np.where(gaps(column), np.array(None), column).tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


class Values:
    """Reads the wanted columns of one table, whole or in parts. It remembers what each part has proven."""

    def __init__(self, wanted: Wanted, style: Style) -> None:
        self.wanted = wanted
        self.style = style
        self._reader = CellReader(style)
        self._forms: dict[str, str] = {}
        self._compact: set[str] = set()  # the columns of dates such as 20250304

    def learn(self, table: Table) -> None:
        """Take note of the cells that show a column's decimal mark or order of dates."""
        self._reader.separator = table.separator
        for name, cells in table.select(self.wanted).items():
            if self.wanted[name].kind not in ("text", "sensor"):
                self._reader.learn(name, cells, self.wanted[name])

    def read(self, table: Table, faults: dict[int, str] | None = None) -> dict[str, Array]:
        """The wanted columns that the table has, as floats with NaN for gaps, or objects with None.

        A response with limits is a column of objects, in which they are texts such as "<0.5".
        An unreadable cell is refused. If `faults` is given, it becomes a gap instead, and the first
        reason for each row is put there. A cell that reads two ways is always refused.
        """
        self.learn(table)
        flags.note_unused_flags(table, self.wanted)
        return {name: self._column(name, cells, table, faults) for name, cells in table.select(self.wanted).items()}

    def _column(self, name: str, cells: Sequence[Any], table: Table, faults: dict[int, str] | None) -> Array:
        origin = table.origin
        kind = self._declared_kind(self.wanted[name])
        if kind in ("any", "time"):
            cells = self._with_compact_dates(name, cells, origin)
        plain = self._plain_numbers(name, cells) if kind in ("any", "number") else None
        if plain is not None:
            self._note_plain_durations(name, origin)
            codes = self._codes(name, cells, plain, origin) if kind == "any" else None
            return self._screened(name, plain, origin) if codes is None else codes

        form = self._form(name, cells) if kind in ("any", "number") else None
        if form is not None:
            return self._in_form(name, cells, form, origin, faults)

        hint = ""
        if kind == "any":
            kind = (
                "time"
                if self.wanted[name].is_clock and _mixes_counts_and_dates(cells)
                else self._shown_kind(name, cells)
            )
            if kind == "number":
                hint = written.IF_A_LEVEL
        convert = {"number": self._reader.number, "time": self._reader.time, "text": self._reader.text}[kind]
        converted = self._cell_by_cell(name, cells, convert, origin, faults, hint)
        if self.wanted[name].takes_limits:
            flags.note_dropped_limits(name, cells, origin, self.style)
        if kind == "number":
            return self._numbers_and_words(name, converted, origin)
        found = np.array(converted, object)
        return zones.placed(found, table, name, self.wanted[name]) if kind == "time" else found

    def _with_compact_dates(self, name: str, cells: Sequence[Any], origin: Origin) -> Sequence[Any]:
        """The cells as ISO 8601, if they are all like 20250304 and that is meant as a date. A doubt is noted."""
        column = self.wanted[name]
        times: dict[str, str] = {}
        for cell in () if column.is_counted else cells:
            text = label(cell).strip()
            if text not in times and not self._reader.is_gap(name, text):
                time = dates.compact(text) if text.isdigit() else None
                if time is None:
                    return cells
                times[text] = time
        if not times:
            return cells
        first = next(iter(times))
        is_time = column.kind == "time" or column.is_clock or _NAMES_A_DATE.search(name)
        is_expected = column.kind == "time" and not self.style.in_query
        may_be_seconds = len(first) == _DIGITS_OF_SECONDS and len(times) < _FEWEST_HOURS and not is_expected
        if self.style.dates == "ymd" or name in self._compact or (is_time and not may_be_seconds):
            self._compact.add(name)
            return [times.get(label(cell).strip()) for cell in cells]
        origin.notes.append(
            f"{origin.source}: {name} is read as a number, although {first} looks like a date; "
            f"if it is one, give {self.style.option('dates', 'ymd')}"
        )
        return cells

    def _form(self, name: str, cells: Sequence[Any]) -> str | None:
        """The form of a column such as 01:30 or 10%: the one that is known, or else the one that the cells show."""
        column = self.wanted[name]
        known = column.form or self._forms.get(name)
        if known or column.words or all(map(is_value, islice(self._present(name, cells), _SAMPLED_CELLS))):
            return known
        texts = list(dict.fromkeys(self._present(name, cells)))
        worded = [text for text in texts if not numbers.readings(text)]
        if not worded or is_value(worded[0]) or (column.takes_limits and any(map(has_qualifier, worded))):
            return None
        form = written.form_of(worded + ["0"] * (len(worded) < len(texts)), name)
        if form != written.DEGREES:
            is_slip = 2 * len(worded) <= len(texts) or (column.kind == "number" and len(worded) < len(texts))
            # A served response comes in many tables, and nothing would hold them to one unit.
            if is_slip or column.is_counted or (column.kind == "number" and self.style.in_query):
                return None
            form = form or written.form_of(worded, name)
        if form is not None:
            self._forms[name] = form
        return form

    def _present(self, name: str, cells: Sequence[Any]) -> Iterator[str]:
        return (cell for cell in cells if type(cell) is str and not self._reader.is_gap(name, cell))

    def _in_form(
        self, name: str, cells: Sequence[Any], form: str, origin: Origin, faults: dict[int, str] | None
    ) -> Array:
        column = self.wanted[name]._replace(form=form)
        hint = written.IF_A_LEVEL if column.kind == "any" else ""
        converted = self._cell_by_cell(
            name, cells, lambda name, cell, _: self._reader.in_form(name, cell, column), origin, faults, hint
        )
        if any(type(item) is float for item in converted):
            self._note_plain_durations(name, origin)
        return self._numbers_and_words(name, converted, origin)

    def _note_plain_durations(self, name: str, origin: Origin) -> None:
        if self.wanted[name].form == written.DURATION:
            origin.notes.append(f"{origin.source}: {name} is a duration, so its plain numbers are read as seconds")

    def _declared_kind(self, column: Column) -> str:
        """How a column is to be read, before its cells are seen: as "any", "number", "time" or "text"."""
        if column.is_clock and self.style.dates == "excel":
            return "time"
        return "text" if column.kind == "sensor" else column.kind

    def _shown_kind(self, name: str, cells: Sequence[Any]) -> str:
        """The kind of the first cell that is a number or a time, or "text" if none is.

        One number thus makes a column numeric, so that a slip cannot turn it into a category.
        """
        for cell in dict.fromkeys(cell for cell in cells if isinstance(cell, str | float | int)):
            is_nan = cell != cell
            if not is_nan and not self._reader.is_gap(name, cell) and is_value(cell):
                return "time" if isinstance(cell, str) and not numbers.readings(cell) else "number"
        return "text"

    def _plain_numbers(self, name: str, cells: Sequence[Any]) -> Floats | None:
        """The fast path: the column through `float`, or None if that fails or might misread a cell."""
        values = _floats(cells)
        if values is None:
            return None
        lines = lines_of(cells)
        if "_" in lines:  # `float` takes 1_0 for ten
            return None
        if self._reader.decimal_mark(name, held="point") != "point" and numbers.TWO_WAYS.search(lines):
            return None
        return values

    def _codes(self, name: str, cells: Sequence[Any], values: Floats, origin: Origin) -> Array | None:
        """The column as it is written, if it holds digits such as 007, which may be levels. Otherwise None."""
        if not (values == np.floor(values)).all():
            return None
        code = _LEADING_ZERO.search("\n".join(map(str, cells)))
        if not code:
            return None
        origin.notes.append(
            f"{origin.source}: {name} holds {excerpt(code[0].strip())}, which counts as a number "
            "unless the column is declared among the categories"
        )
        missing = gaps(self._screened(name, values, origin))
        texts = [None if is_gap else label(cell).strip() for cell, is_gap in zip(cells, missing, strict=True)]
        return np.array(texts, object)

    def _cell_by_cell(
        self,
        name: str,
        cells: Sequence[Any],
        convert: Callable[[str, Any, Column], Any],
        origin: Origin,
        faults: dict[int, str] | None,
        hint: str,
    ) -> list[Any]:
        """Convert each cell, and give a refusal its place. `hint` ends the message for an unreadable cell."""
        column = self.wanted[name]
        by_text: dict[str, Any] = {}  # levels and dates repeat, and converting them is slow
        converted: list[Any] = []
        for row, cell in enumerate(cells):
            try:
                if type(cell) is str:
                    if cell not in by_text:
                        by_text[cell] = convert(name, cell, column)
                    converted.append(by_text[cell])
                elif isinstance(cell, _NOT_ONE_VALUE) and not column.is_spare:
                    raise Unreadable("must be one value, not a list or an object")
                elif cell is None or cell != cell:  # NaN
                    converted.append(None)
                else:
                    converted.append(convert(name, cell, column))
            except Ambiguous as doubt:
                raise Ambiguous(f"{origin.at(row, name)}: {excerpt(cell)!r} {doubt}") from None
            except Unreadable as fault:
                reason = f"{excerpt(cell)!r} {fault}{hint}"
                if faults is None:
                    raise InputError(f"{origin.at(row, name)}: {reason}") from None
                faults.setdefault(row, f"{name} = {reason}")
                converted.append(None)
        return converted

    def _numbers_and_words(self, name: str, converted: list[Any], origin: Origin) -> Array:
        """A numeric column as floats, or as objects if some cell is a limit, or a word that stands for a number."""
        without_words = np.array([None if type(item) is str else item for item in converted], float)
        values = self._screened(name, without_words, origin)
        word_rows = [row for row, item in enumerate(converted) if type(item) is str]
        if not word_rows:
            return values
        mixed = np.where(np.isnan(values), np.array(None), values)
        for row in word_rows:
            mixed[row] = converted[row]
        return mixed

    def _screened(self, name: str, values: Floats, origin: Origin) -> Floats:
        """Turn the sentinels that the user named into NaN, in place, and note numbers that look suspect."""
        for sentinel in self._reader.sentinels(name):
            tolerance = _SINGLE_PRECISION if abs(sentinel) > _INEXACT_ABOVE else 0.0
            values[np.isclose(values, sentinel, rtol=tolerance, atol=0)] = np.nan
        present = values[np.isfinite(values)]
        if not len(present):
            return values
        low = float(present.min())
        high = float(present.max())
        self._handle_codes(name, values, origin)
        if self.wanted[name].is_clock and low > _FIRST_RECENT_SERIAL and high < _LAST_RECENT_SERIAL:
            origin.notes.append(
                f"{origin.source}: if {name} is a spreadsheet's count of days, "
                f"give {self.style.option('dates', 'excel')}"
            )
        return values

    def _handle_codes(self, name: str, values: Floats, origin: Origin) -> None:
        """Note the missing-value codes. A response's sure ones become NaN, in place, where that is allowed."""
        is_response = self.wanted[name].takes_limits
        may_drop = is_response and self.style.drops_codes and "none" not in map(str.lower, self.style.missing_in(name))
        for code in codes_in(values, is_response):
            rows = np.flatnonzero(values == code.value)
            found = (
                f"{origin.source}: {name} is {code} in {origin.listed([origin.lines[row] for row in rows.tolist()])}"
            )
            option = self.style.option("missing", shlex.quote(f"{name}={code}"))
            if may_drop and code.is_sure:
                values[rows] = np.nan
                keep = self.style.option("missing", shlex.quote(f"{name}=none"))
                origin.notes.append(
                    f"{found}, which is left out as a missing-value code; "
                    f"give {option} to confirm, or {keep} to keep it"
                )
            else:
                everywhere = self.style.option("missing", str(code))
                origin.notes.append(f"{found}; if that marks a gap, give {everywhere}, or {option} for this column")


def _mixes_counts_and_dates(cells: Sequence[Any]) -> bool:
    """Whether some cells are ISO dates, and all numbers among the rest are large enough to count from 1970."""
    has_dates = any(isinstance(cell, str) and ISO_DATE.match(cell) for cell in cells)
    return has_dates and not any(is_number(cell) and float(cell) < EARLIEST_COUNT for cell in cells)


def _floats(cells: Sequence[Any]) -> Floats | None:
    """Every cell through `float`, or None if one fails. A second, slower try allows the commonest gaps."""
    with suppress(ValueError, TypeError, OverflowError):
        return np.fromiter(map(float, cells), float, len(cells))
    with suppress(ValueError, TypeError, OverflowError):
        with_gaps = (math.nan if cell in ("", "NA", None) else float(cell) for cell in cells)
        return np.fromiter(with_gaps, float, len(cells))
    return None
