"""From one cell to a number, a time or a level. What could mean two things is refused, never guessed."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from onlinekrig.field import limits, written
from onlinekrig.field.columns import label
from onlinekrig.field.times import NOW
from onlinekrig.tables import dates, numbers
from onlinekrig.tables.style import Ambiguous, Column, Style
from onlinekrig.tables.text import UNDECODED
from onlinekrig.tables.writing import unguarded

_INFINITIES = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf, "infinity": math.inf, "-infinity": -math.inf}
_MISSING_LEVELS = ("", "NA", "NaN", "NAN", "nan", "#N/A")  # fewer than for numbers: "None" or "-" may be a level
_PADDING = " \t\r\n\0\u00a0\u200b"
_DAY_IN_DIGITS = re.compile(r"\n *(\d\d?[-/.]\d\d?[-/.]\d{2,4})")  # at the start of a line
_DAY_WITH_DOTS = re.compile(r"\d\d?\.\d\d?\.\d{4}")
_BEYOND_A_NUMBER = re.compile(r"[^-+\d.,eE\s]")  # a column without such a character holds no limit
_UNIT_AT_END = re.compile(r"(?<=\d) ?(?:[%‰°]|[^\W\d_])[^\d\n]{0,20}$", re.MULTILINE)
_SAMPLED_CHARACTERS = 2000  # of a column, which show whether it has units
_ISO_DAY_LENGTH = len("2025-03-04")

# A spreadsheet's count of days is right from 1 March 1900, after a leap day that never was, until the year 9999.
_FIRST_SERIAL = 61
_LAST_SERIAL = 2_958_465
# As days these are 1954 to 2119. As seconds they would all be on 1 January 1970.
_FIRST_LIKELY_SERIAL = 20_000
_LAST_LIKELY_SERIAL = 80_000
# Dates written as 20250304, from 1900 to 2199.
_FIRST_COMPACT_DATE = 19_000_000
_LAST_COMPACT_DATE = 22_000_000


class Unreadable(Exception):
    """A cell is not of its column's kind. The message follows the quoted cell, as in "is not a number"."""


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a time, as those of titles, headers and units are not."""
    if not isinstance(cell, str):
        return cell is not None
    return bool(numbers.readings(cell) or dates.ISO.match(cell.strip()) or dates.readings(cell))


class CellReader:
    """Reads cells by the user's options, and by what other cells have proven about the table.

    `number`, `time` and `text` take the column's name, the cell and how the column is wanted. They
    return None for a gap, and raise Unreadable or Ambiguous with a message that lacks the place.
    """

    def __init__(self, style: Style) -> None:
        self.style = style
        self.separator = ""  # the table's; where it is a semicolon, decimal commas are likely
        self._proven_marks: dict[str, set[str]] = defaultdict(set)
        self._proven_orders: dict[str, set[str]] = defaultdict(set)
        self._gaps_by_column: dict[str, set[str]] = {}

    def _named_gaps(self, name: str) -> set[str]:
        if name not in self._gaps_by_column:
            self._gaps_by_column[name] = {text.lower() for text in self.style.missing_in(name)}
        return self._gaps_by_column[name]

    def sentinels(self, name: str) -> list[float]:
        """The numbers that the user has named as gaps in this column."""
        named = map(numbers.readings, self._named_gaps(name))
        return [found["point"] for found in named if "point" in found]

    def learn(self, name: str, cells: Sequence[Any], column: Column) -> None:
        """Take note of the cells that prove a column's decimal mark, or its order of day and month."""
        lines = numbers.plain(lines_of(cells))
        if column.takes_limits and _BEYOND_A_NUMBER.search(lines):
            worded = set(filter(_BEYOND_A_NUMBER.search, lines.split("\n")))
            lines = "\n".join([lines, *(limits.split_limit(cell)[1] for cell in worded)])
        if _UNIT_AT_END.search(lines, 0, _SAMPLED_CHARACTERS):
            lines = _UNIT_AT_END.sub("", lines)
        self._proven_marks[name] |= numbers.proven_marks(lines)
        for day in set(_DAY_IN_DIGITS.findall(f"\n{lines}")):
            orders = dates.readings(day)
            if len(orders) == 1:
                self._proven_orders[name].update(orders)

    def is_gap(self, name: str, cell: Any) -> bool:
        """Whether a cell marks a missing number or time."""
        word = str(cell).strip().lower()
        return word in numbers.MISSING or word in self._named_gaps(name)

    def decimal_mark(self, name: str, held: str) -> str | None:
        """The decimal mark for a cell that reads two ways, or None if nothing settles it.

        `held` is the mark that the cell holds: "comma" for 1,234 and "point" for 1.234.
        """
        own = self._proven_marks[name]
        if self.style.decimal or own:
            return _settled(own, self.style.decimal)
        of_other_columns = set().union(*self._proven_marks.values())
        if of_other_columns == {held}:
            return held
        if held == "point" and not of_other_columns and self.separator != ";":
            return held
        return None

    def number(self, name: str, cell: Any, column: Column) -> float | str | None:
        """A number, one of the column's words that may stand for one, or a limit in the form "<0.5"."""
        if not isinstance(cell, str):
            try:
                return float(cell)
            except (TypeError, OverflowError):
                raise Unreadable("is not a number") from None
        word = cell.strip().lower()
        if self.is_gap(name, word):
            return None
        if word in column.words:
            return word
        if column.takes_now and NOW.fullmatch(cell):
            return cell
        by_mark = numbers.readings(cell)
        if by_mark:
            return self._chosen_number(name, cell, by_mark)
        if word in _INFINITIES:
            return _INFINITIES[word]
        if UNDECODED in word:
            raise Unreadable(self._undecoded())
        return self._qualified_number(name, cell, column)

    def _qualified_number(self, name: str, cell: str, column: Column) -> float | str:
        """What a laboratory's sign or letters make of a number. Any other text is refused."""
        side, digits = limits.split_limit(cell)
        by_mark = numbers.readings(digits)
        if by_mark and column.takes_limits:
            return limits.with_side(self._chosen_number(name, digits, by_mark), side)
        if not limits.speaks_of_limit(cell):
            raise Unreadable(f"is not a number; if it marks a gap, give {self.style.option('missing', 'TEXT')}")
        if column.takes_limits:
            raise Unreadable(limits.NO_LIMIT)
        raise Unreadable("is not a number, and only the response of a model can be a limit")

    def _chosen_number(self, name: str, cell: str, by_mark: dict[str, float]) -> float:
        """The one reading of a cell, or the right one of two for a cell such as 1,234."""
        if len(set(by_mark.values())) == 1:
            return next(iter(by_mark.values()))
        mark = self.decimal_mark(name, held="comma" if "," in cell else "point")
        if mark is not None:
            return by_mark[mark]
        if self.style.decimal:
            advice = "the column's other numbers contradict the option"
        else:
            advice = f"give {self.style.option('decimal', 'point', 'comma')}"
        raise Ambiguous(f"may be {by_mark['point']:g} or {by_mark['comma']:g}; {advice}")

    def in_form(self, name: str, cell: Any, column: Column) -> float | str | None:
        """A cell of a column that has a form: as a number, or for a factor as text, whose form the model keeps."""
        assert column.form is not None
        if not isinstance(cell, str) or self.is_gap(name, cell) or numbers.readings(cell):
            return self.number(name, cell, column)
        text = written.plain(cell)
        found = written.with_unit(text)
        if found and re.search("[.,]", found["number"]) and (by_mark := numbers.readings(found["number"])):
            number = np.format_float_positional(self._chosen_number(name, found["number"], by_mark), trim="0")
            text = number + text[found.end("number") :]
        value = written.value_in(column.form, text)
        if value is None:
            if column.takes_now and NOW.fullmatch(cell):
                return cell
            raise Unreadable(self._undecoded() if UNDECODED in text else written.not_of_form(column.form))
        if value in self.sentinels(name):
            return None
        return text if column.kind == "any" and column.form != written.DEGREES else value

    def time(self, name: str, cell: Any, column: Column) -> str | float | None:
        """A time as ISO 8601 text, or as seconds since 1970."""
        text = str(cell).strip()
        if dates.ISO.fullmatch(text) and text not in self._named_gaps(name):
            return text
        if self.is_gap(name, text):
            return None
        if column.takes_now and NOW.fullmatch(text):
            return text
        if not isinstance(cell, str) or numbers.readings(text):
            return self._counted_time(name, self.number(name, cell, column))
        by_order = dates.readings(text)
        if not by_order:
            # A rarer form of the standard is for the model to judge, but am and pm are none.
            if dates.ISO.match(text) and not text.lower().endswith("m"):
                return text
            raise Unreadable("is not a date or time; write it like 2025-03-04 15:30")
        if len(set(by_order.values())) == 1:
            return next(iter(by_order.values()))
        return self._doubtful_time(name, text, by_order)

    def _doubtful_time(self, name: str, text: str, by_order: dict[str, str]) -> str:
        """Choose among the readings of a cell such as 03/04/2025."""
        given = self.style.dates
        proven = self._proven_orders[name] & set(by_order)
        order = _settled(proven, given)
        if not proven and not given and _DAY_WITH_DOTS.match(text):
            order = "dmy"  # with dots, nobody puts the month first
        if order in by_order:
            return by_order[order]
        days = dict.fromkeys(time[:_ISO_DAY_LENGTH] for time in by_order.values())
        advice = "the column contradicts the option" if given else f"give {self.style.option('dates', *by_order)}"
        raise Ambiguous(f"may be {' or '.join(days)}; {advice}")

    def _counted_time(self, name: str, count: Any) -> str | float | None:
        """A number among times is seconds since 1970, unless it looks like something else."""
        if count in self.sentinels(name):
            return None
        if self.style.dates == "excel":
            if not _FIRST_SERIAL <= count < _LAST_SERIAL:
                raise Unreadable("is not a spreadsheet's count of days")
            return dates.from_serial(count)
        if _FIRST_LIKELY_SERIAL <= count <= _LAST_LIKELY_SERIAL:
            raise Ambiguous(f"looks like a spreadsheet's count of days; give {self.style.option('dates', 'excel')}")
        if _FIRST_COMPACT_DATE < count < _LAST_COMPACT_DATE and count % 1 == 0:
            digits = str(int(count))
            by_order = dates.readings(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}")
            if by_order:
                return by_order["ymd"]
        return float(count)

    def text(self, name: str, cell: Any, column: Column) -> str | None:
        """A level. One that the column knows is kept as it is, even if it has spaces around it or reads "NA"."""
        text = unguarded(label(cell))
        if text in column.words:
            return text
        text = unicodedata.normalize("NFC", text.strip(_PADDING))
        is_gap = text in _MISSING_LEVELS or text.lower() in self._named_gaps(name)
        if is_gap and text not in column.words:
            return None
        if UNDECODED in text:
            raise Ambiguous(self._undecoded())
        return text

    def _undecoded(self) -> str:
        """What to say of a cell whose bytes did not decode."""
        return (
            f"is not {self.style.encoding or 'UTF-8'} text; "
            f"give the file's encoding, as in {self.style.option('encoding', 'cp1252')}"
        )


def lines_of(cells: Sequence[Any]) -> str:
    """The cells that are text, one on each line, so that one search covers a whole column."""
    return "\n".join([cell for cell in cells if type(cell) is str])


def _settled(proven: set[str], given: str | None) -> str | None:
    """The user's choice, unless the cells prove only others. Without one, the only choice that they prove."""
    if given:
        return given if given in proven or not proven else None
    return next(iter(proven)) if len(proven) == 1 else None
