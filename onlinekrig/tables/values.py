"""From cells to numbers, times and levels. What could mean two things is refused, never guessed."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.field.columns import label
from onlinekrig.tables import dates, numbers
from onlinekrig.tables.style import Ambiguous, Column, Style, Wanted
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.writing import unguarded

SENTINELS = frozenset([-999, -999.25, -999.9, -999.99, -7999, -9999, -9999.9, -32768, -99999, -999999, 9999, 99999])
HUGE = 1e30
_CODE = re.compile(r"^ *0\d+ *$", re.MULTILINE)
_DAY = re.compile(r"\n *(\d\d?[-/.]\d\d?[-/.]\d{2,4})")
_WORDS = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf, "infinity": math.inf, "-infinity": -math.inf}


class _Unreadable(Exception):
    pass


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a time, as those of titles, headers and units are not."""
    if not isinstance(cell, str):
        return cell is not None
    return bool(numbers.readings(cell) or dates.ISO.match(cell.strip()) or dates.readings(cell))


def gaps(column: Array) -> Array:
    return np.asarray(column != column if column.dtype.kind != "O" else np.equal(column, np.array(None)), bool)


class Values:
    """Reads the wanted columns of one table, whole or in parts. It remembers what each part has proven."""

    def __init__(self, wanted: Wanted, style: Style) -> None:
        self.wanted, self.style = wanted, style
        self._marks: dict[str, set[str]] = defaultdict(set)
        self._orders: dict[str, set[str]] = defaultdict(set)
        self._separator = ""
        self._given = {text.lower() for text in style.missing}
        self._absent = numbers.MISSING | self._given
        self._sentinels = [found["point"] for text in style.missing if "point" in (found := numbers.readings(text))]

    def learn(self, table: Table) -> None:
        """Take note of the cells that show a column's decimal mark or order of dates."""
        self._separator = table.separator
        for name, cells in table.select(self.wanted).items():
            if self.wanted[name].kind not in ("text", "sensor"):
                texts = [cell for cell in cells if type(cell) is str]
                lines = numbers.plain("\n".join(texts))
                self._marks[name] |= numbers.proven_marks(lines)
                for day in set(_DAY.findall(f"\n{lines}")):
                    if len(found := dates.readings(day)) == 1:
                        self._orders[name] |= set(found)

    def read(self, table: Table, faults: dict[int, str] | None = None) -> dict[str, Array]:
        """Floats with NaN, or objects with None. A bad cell is refused, or noted by row in `faults`."""
        self.learn(table)
        return {
            name: self._column(name, cells, table.origin, faults) for name, cells in table.select(self.wanted).items()
        }

    def _column(self, name: str, cells: Sequence[Any], origin: Origin, faults: dict[int, str] | None) -> Array:
        column = self.wanted[name]
        kind: str = "text" if column.kind == "sensor" else column.kind
        hint = ""
        if column.is_clock and self.style.dates == "excel":
            kind = "time"
        if kind in ("any", "number"):
            if (quick := self._quick(name, cells)) is not None:
                if kind == "any" and (codes := self._codes(name, cells, quick, origin)) is not None:
                    return codes
                return self._screened(name, quick, origin)
            if kind == "any":
                kind = self._kind(cells)
                hint = "; if it is a level, declare this column among the categories" * (kind == "number")
        convert = {"number": self._number, "time": self._time, "text": self._text}[kind]
        known: dict[Any, Any] = {}
        found: list[Any] = []
        for row, cell in enumerate(cells):
            try:
                if isinstance(cell, list | dict | tuple | bytes):
                    raise _Unreadable("must be one value, not a list or an object")
                if type(cell) is not str:
                    found.append(None if cell is None or cell != cell else convert(name, cell, column))
                else:
                    found.append(known[cell] if cell in known else known.setdefault(cell, convert(name, cell, column)))
            except Ambiguous as doubt:
                raise Ambiguous(f"{origin.at(row, name)}: {str(cell)[:80]!r} {doubt}") from None
            except _Unreadable as fault:
                reason = f"{str(cell)[:80]!r} {fault}{hint}"
                if faults is None:
                    raise InputError(f"{origin.at(row, name)}: {reason}") from None
                faults.setdefault(row, f"{name} = {reason}")
                found.append(None)
        if kind != "number":
            return np.array(found, object)
        values = self._screened(name, np.array([None if type(v) is str else v for v in found], float), origin)
        if not any(type(v) is str for v in found):
            return values
        both = zip(found, values.tolist(), strict=True)
        return np.array([word if type(word) is str else v if v == v else None for word, v in both], object)

    def _quick(self, name: str, cells: Sequence[Any]) -> Floats | None:
        """A column that is plain throughout."""
        if (values := _floats(cells)) is None:
            return None
        text = "\n".join([cell for cell in cells if type(cell) is str])
        if "_" in text or (self._mark(name, "point") != "point" and numbers.TWO_WAYS.search(text)):
            return None
        return values

    def _codes(self, name: str, cells: Sequence[Any], values: Floats, origin: Origin) -> Array | None:
        """Digits such as 007 stay as they are written, since they may be levels."""
        if not (values == np.floor(values)).all() or not (code := _CODE.search("\n".join(map(str, cells)))):
            return None
        origin.notes.append(
            f"{origin.source}: {name} holds {code[0].strip()[:80]}, which counts as a number "
            "unless the column is declared among the categories"
        )
        absent = gaps(self._screened(name, values, origin))
        return np.array([None if gone else label(c).strip() for c, gone in zip(cells, absent, strict=True)], object)

    def _kind(self, cells: Sequence[Any]) -> str:
        """One number makes a column numeric, so that a slip cannot turn it into a category."""
        for cell in dict.fromkeys(cell for cell in cells if isinstance(cell, str | float | int)):
            if cell == cell and str(cell).strip().lower() not in self._absent and is_value(cell):
                return "time" if isinstance(cell, str) and not numbers.readings(cell) else "number"
        return "text"

    def _mark(self, name: str, written: str) -> str | None:
        """The decimal mark for a cell like 1,234, which is `written` with a comma."""
        own, given = self._marks[name], self.style.decimal
        if given or own:
            return _settled(own, given)
        others = set().union(*self._marks.values())
        usual = written == "point" and not others and self._separator != ";"
        return written if usual or others == {written} else None

    def _number(self, name: str, cell: Any, column: Column) -> float | str | None:
        if not isinstance(cell, str):
            try:
                return float(cell)
            except (TypeError, OverflowError):
                raise _Unreadable("is not a number") from None
        word = cell.strip().lower()
        if word in self._absent:
            return None
        if word in column.words:
            return word
        found = numbers.readings(cell)
        if not found:
            if word in _WORDS:
                return _WORDS[word]
            if "\ufffd" in word:
                raise _Unreadable(self._undecoded())
            raise _Unreadable(f"is not a number; if it marks a gap, give {self.style.option('missing', 'TEXT')}")
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        if mark := self._mark(name, "comma" if "," in cell else "point"):
            return found[mark]
        options = self.style.option("decimal", "point", "comma")
        advice = "the column's other numbers contradict the option" if self.style.decimal else f"give {options}"
        raise Ambiguous(f"may be {found['point']:g} or {found['comma']:g}; {advice}")

    def _time(self, name: str, cell: Any, column: Column) -> str | float | None:
        text, given = str(cell).strip(), self.style.dates
        if dates.ISO.fullmatch(text) and text not in self._given:
            return text
        if text.lower() in self._absent:
            return None
        if not isinstance(cell, str) or numbers.readings(text):
            return self._counted_time(self._number(name, cell, column))
        found = dates.readings(text)
        if not found:
            if dates.ISO.match(text):  # a rarer form of the standard, for the model to judge
                return text
            raise _Unreadable("is not a date or time; write it like 2025-03-04 15:30")
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        proven = self._orders[name] & set(found)
        dotted = re.match(r"\d\d?\.\d\d?\.\d{4}", text) and not proven and not given  # nobody puts the month first
        if (order := "dmy" if dotted else _settled(proven, given)) in found:
            return found[order]
        advice = "the column contradicts the option" if given else f"give {self.style.option('dates', *found)}"
        raise Ambiguous(f"may be {' or '.join(dict.fromkeys(each[:10] for each in found.values()))}; {advice}")

    def _counted_time(self, count: Any) -> str | float | None:
        """A number among times is seconds since 1970, unless it looks like something else."""
        if count in self._sentinels:
            return None
        if self.style.dates == "excel":
            if not 61 <= count < 2_958_465:
                raise _Unreadable("is not a spreadsheet's count of days")
            return dates.from_serial(count)
        if 20_000 <= count <= 80_000:
            raise Ambiguous(f"looks like a spreadsheet's count of days; give {self.style.option('dates', 'excel')}")
        if 19_000_000 < count < 22_000_000 and count % 1 == 0:
            digits = str(int(count))
            if found := dates.readings(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}"):
                return found["ymd"]
        return float(count)

    def _text(self, name: str, cell: Any, column: Column) -> str | None:
        text = unguarded(label(cell))
        if text in column.words:
            return text
        text = unicodedata.normalize("NFC", text.strip(" \t\r\n\0\u00a0\u200b"))
        if text not in column.words and (
            text in ("", "NA", "NaN", "NAN", "nan", "#N/A") or text.lower() in self._given
        ):
            return None
        if "\ufffd" in text:
            raise Ambiguous(self._undecoded())
        return text

    def _undecoded(self) -> str:
        return (
            f"is not {self.style.encoding or 'UTF-8'} text; "
            f"give the file's encoding, as in {self.style.option('encoding', 'cp1252')}"
        )

    def _screened(self, name: str, values: Floats, origin: Origin) -> Floats:
        """Without the sentinels that were named, and with a note on any likely one that was not."""
        for sentinel in self._sentinels:  # a huge one may have passed through single precision
            values[np.isclose(values, sentinel, rtol=1e-6 * (abs(sentinel) > 1e15), atol=0)] = np.nan
        present = values[np.isfinite(values)]
        if not len(present):
            return values
        low, high = float(present.min()), float(present.max())
        for end in dict.fromkeys([low, high]):
            if end in SENTINELS or abs(end) >= HUGE or abs(end) == 1e21:
                rest = present[present != end]
                if not len(rest) or np.abs(rest - end).min() > abs(end) / 10:
                    lines = origin.listed([origin.lines[row] for row in np.flatnonzero(values == end).tolist()])
                    origin.notes.append(
                        f"{origin.source}: {name} is {end:.7g} in {lines}; if that marks a gap, "
                        f"give {self.style.option('missing', f'{end:.7g}')}"
                    )
        if self.wanted[name].is_clock and low > 35_000 and high < 55_000:
            origin.notes.append(
                f"{origin.source}: if {name} is a spreadsheet's count of days, "
                f"give {self.style.option('dates', 'excel')}"
            )
        return values


def _settled(proven: set[str], given: str | None) -> str | None:
    if given:
        return given if given in proven or not proven else None
    return next(iter(proven)) if len(proven) == 1 else None


def _floats(cells: Sequence[Any]) -> Floats | None:
    with suppress(ValueError, TypeError, OverflowError):
        return np.fromiter(map(float, cells), float, len(cells))
    with suppress(ValueError, TypeError, OverflowError):
        return np.fromiter((math.nan if c in ("", "NA", None) else float(c) for c in cells), float, len(cells))
    return None


def records_of(columns: Mapping[str, Array], count: int) -> list[dict[str, Any]]:
    """Plain values, with None for the missing."""
    lists = [np.where(gaps(column), np.array(None), column).tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in (zip(*lists, strict=True) if lists else [()] * count)]
