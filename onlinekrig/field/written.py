"""Numbers that are written with more than digits: clock times, durations, degrees, and numbers with a unit.

A column has one form, which is DURATION (read as seconds), DEGREES, or a unit such as "%" or "mg/l".
"""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import time, timedelta
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.field.columns import QUOTED_LENGTH, is_missing, is_number

DURATION = "a clock time or a duration"
DEGREES = "degrees"
IF_A_LEVEL = "; if it is a level, declare this column among the categories"

_TO_PLAIN = str.maketrans(
    {"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "º": "°", "˚": "°", "％": "%", "μ": "µ"}
    | dict.fromkeys("′’‘´", "'")
    | dict.fromkeys("″”“", '"')
)
_DECIMAL = r"\d+(?:[.,]\d+)?"
_CLOCK = re.compile(
    r"(?P<sign>-)?(?:(?P<days>-?\d+)(?: days?,? \+?|d |\.(?=\d\d:\d\d:)))?(?P<hours>\d+)"
    r"(?::(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?(?P<fraction>[.,]\d+)?)? ?(?:(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
_ISO_DURATION = re.compile(
    rf"P(?:({_DECIMAL})W)?(?:({_DECIMAL})D)?(?:T(?:({_DECIMAL})H)?(?:({_DECIMAL})M)?(?:({_DECIMAL})S)?)?"
)
_ISO_SECONDS = (604_800, 86_400, 3600, 60, 1)
_SECONDS_IN = {
    word: seconds
    for words, seconds in [
        ("ns", 1e-9),
        ("us µs", 1e-6),
        ("ms msec", 1e-3),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
        ("wk week weeks", 604_800),
    ]
    for word in words.split()
}
_DURATION_PART = re.compile(rf"({_DECIMAL}) ?([A-Za-zµ]+)\.?,? ?")
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? ?(?P<sign>[-+])?(?P<degrees>{_DECIMAL})"
    rf"(?:(?: ?(?:°|deg|d) ?|[ :-])(?P<minutes>{_DECIMAL})(?:(?: ?['m] ?|[ :-])(?P<seconds>{_DECIMAL}))?)?"
    r""" ?(?:°|deg(?:rees?)?|''|'|"|(?<=\d)[ms](?=.?$))? ?(?P<after>[NSEW])?"""
)
_WITH_UNIT = re.compile(
    r"(?P<number>[-+]?(?:\d[\d.,]*|\.\d+)(?:[eE][-+]?\d+)?) ?"
    r"(?P<unit>(?:[%‰]|° ?[CFK]|[^\W\d_]+[23]?)(?:[/·]\w+| [^\W\d_]+(?:-\d)?)*)"
)
_NAMES_A_PLACE = re.compile(r"(?<![a-z])(?:lat|lon|lng|long|latitude|longitude)(?![a-z])", re.IGNORECASE)
_NAMES_WATTS_OR_NEWTONS = re.compile("power|watt|force|load|thrust|conduct", re.IGNORECASE)
_BEGINS_AS_NUMBER = re.compile(r"[-+~<>≤≥≈$€£( ]*\.?\d")
_LABEL = re.compile(r"\d+[A-Za-z]{1,2}")  # as 1A or 2nd
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}(?!\d)")  # 1,234 reads two ways


def plain(text: str) -> str:
    """The text without outer spaces and typographic signs."""
    return text.translate(_TO_PLAIN).strip()


def with_unit(text: str) -> re.Match[str] | None:
    """The groups "number" and "unit" of a plain text such as "12.5 mg/l"."""
    return _WITH_UNIT.fullmatch(text) if len(text) <= QUOTED_LENGTH else None


def _number(text: str | None) -> float:
    return float((text or "0").replace(",", "."))


def clock_seconds(text: str) -> float | None:
    """Seconds from "1:30", which is hours and minutes, from "1:30:05", "1:30 pm", or "1:30.5", which is minutes."""
    found = _CLOCK.fullmatch(text)
    if not found or not (found["minutes"] or found["half"]):
        return None
    hours, minutes, fraction = int(found["hours"]), _number(found["minutes"]), _number(found["fraction"])
    if found["half"]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (found["half"].lower() == "p")
    if found["fraction"] and not found["seconds"]:
        total = 60 * hours + minutes + fraction
    else:
        total = 3600 * hours + 60 * minutes + _number(found["seconds"]) + fraction
    days = 86_400 * _number(found["days"])
    if found["sign"]:  # Python writes -1 day, 23:00:00 for minus one hour
        return total - days if "day" in text else -total - days
    return total + days


def _duration(text: str) -> float | None:
    clock = clock_seconds(text)
    if clock is not None:
        return clock
    sign, text = (-1, text[1:]) if text.startswith("-") else (1, text)
    iso = _ISO_DURATION.fullmatch(text)
    if iso and any(iso.groups()):
        return sign * sum(_number(part) * seconds for part, seconds in zip(iso.groups(), _ISO_SECONDS, strict=True))
    parts = _DURATION_PART.findall(text)
    if not parts or _DURATION_PART.sub("", text) or _GROUPED.search(text):
        return None
    units = [unit.lower() if len(unit) > 2 else unit for _, unit in parts]  # S is siemens, and mS too
    if not all(unit in _SECONDS_IN for unit in units):
        return None
    return sign * sum(_number(part[0]) * _SECONDS_IN[unit] for part, unit in zip(parts, units, strict=True))


def _degrees(text: str) -> float | None:
    found = _ANGLE.fullmatch(text)
    if not found:
        return None
    marks = [mark for mark in found.group("before", "after", "sign") if mark]
    parts = [_number(part) for part in found.group("degrees", "minutes", "seconds") if part]
    if len(marks) > 1 or any(part >= 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        return None
    if len(parts) == 1 and re.search("""['"ms]""", text.replace("degrees", "")):  # feet, inches, metres or seconds
        return None
    size = sum(part / 60**place for place, part in enumerate(parts))
    mark = marks[0] if marks else "+"
    if size > {"N": 90, "S": 90, "E": 360, "W": 360}.get(mark, np.inf):
        return None
    return -size if mark in "-SW" else size


def value_in(form: str, cell: Any) -> float | None:
    """What a cell is worth in a column of this form, or None if it is not of that form."""
    if isinstance(cell, timedelta | np.timedelta64 | time):
        return _seconds_of(cell) if form == DURATION else None
    if not isinstance(cell, str) or len(cell) > QUOTED_LENGTH:
        return None
    text = plain(cell)
    if form == DURATION:
        return _duration(text)
    if form == DEGREES:
        return _degrees(text)
    found = with_unit(text)
    if not found or found["unit"] != form or _GROUPED.search(found["number"]):
        return None
    number = found["number"].replace(",", ".")
    return float(number) if is_number(number) else None


def _seconds_of(cell: Any) -> float:
    if isinstance(cell, time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    try:
        return float(cell / np.timedelta64(1, "s"))
    except TypeError:
        raise InputError(f"{cell} is no fixed duration; give it in days") from None


def _form_of_cell(cell: Any, name: str) -> str | None:
    if not isinstance(cell, str):
        return DURATION if value_in(DURATION, cell) is not None else None
    text = plain(cell)
    if is_number(text) or len(text) > QUOTED_LENGTH:
        return None
    unit = with_unit(text)
    if _degrees(text) is not None:
        has_hemisphere = re.search("[NSEW]", text)
        # A letter by a whole number is more often a label, as in S1, or a unit, as in 100 W.
        is_precise = re.search(r"\d[.,: -]\d|\dd", text) and not _NAMES_WATTS_OR_NEWTONS.search(name)
        if _NAMES_A_PLACE.search(name) or re.search("°|deg", text) or (has_hemisphere and is_precise):
            return DEGREES
    if _duration(text) is not None and not (unit and unit["unit"] == "m"):  # by itself, m is metres
        return DURATION
    return unit["unit"] if unit else None


def share_a_form(one: Any, other: Any) -> bool:
    """Whether two cells are both durations, both degrees, or numbers with the same unit."""
    form = _form_of_cell(one, "")
    return form is not None and form == _form_of_cell(other, "")


def form_of(cells: Iterable[Any], name: str) -> str | None:
    """The form of a column in which most cells have one. It is None for plain numbers, and for words and labels."""
    present = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    forms = Counter(_form_of_cell(cell, name) for cell in present)
    plain_numbers = sum(is_number(cell) for cell in present if isinstance(cell, str | float | int))
    without_form = forms.pop(None, 0)
    if not forms or without_form - plain_numbers >= forms.total():
        return None
    if DEGREES in forms and forms.keys() <= {DEGREES, *"NSEW"}:
        return DEGREES
    if forms.keys() == {DURATION, "m"}:
        return DURATION
    if without_form >= forms.total() or (len(forms) > 1 and all(_LABEL.fullmatch(str(cell)) for cell in present)):
        return None
    return forms.most_common(1)[0][0]


def not_of_form(form: str) -> str:
    """What to say of a cell that is not written as its column is."""
    kind = {DURATION: DURATION, DEGREES: "an angle in degrees"}.get(form, f"a number in {form}")
    return f"is not {kind}, as this column's other values are"


def as_numbers_in(form: str, cells: Array, name: str, takes_plain: bool = True) -> Floats:
    """A column of this form as numbers, with NaN for gaps. A plain number is one that has been read already."""
    if cells.dtype.kind == "m" and form == DURATION and np.datetime_data(cells.dtype)[0] not in ("Y", "M"):
        return np.asarray(cells / np.timedelta64(1, "s"), float)
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        value = np.nan if is_missing(cell) else value_in(form, cell)
        if value is None:
            is_plain = not isinstance(cell, np.timedelta64) and is_number(cell)
            if not is_plain or not (takes_plain or float(cell) == 0):
                raise InputError(f"row {row}: {name} = {str(cell)[:QUOTED_LENGTH]!r} {not_of_form(form)}{IF_A_LEVEL}")
            value = float(cell)
        numbers[row] = value
    return numbers


def numeric_example(levels: Iterable[str]) -> str | None:
    """One of these texts, if most of them begin as numbers do."""
    distinct = list(dict.fromkeys(levels))
    numeric = [level for level in distinct if _BEGINS_AS_NUMBER.match(level)]
    return numeric[0] if 2 * len(numeric) > len(distinct) else None
