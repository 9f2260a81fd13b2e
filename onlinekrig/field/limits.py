"""Readings that only say on which side of a limit they lie, as laboratories write them: "<0.5" or ">200"."""

import math
import re
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field import written
from onlinekrig.field.columns import QUOTED_LENGTH, as_array, as_numbers, is_missing, is_number

BELOW, MEASURED, ABOVE = -1, 0, 1

NO_LIMIT = "gives no limit that can be read; write the side and the number alone, as in <0.5, ND (0.5) or >200"
"""What to say after a quoted text that speaks of a limit and is none."""

_LONGEST = 80  # characters; no limit takes more, and so no pattern below can be slow
_SIGNS = {BELOW: "<", ABOVE: ">"}

_LESS = r"(?:=<|[<＜]=?|[≤⩽≦]|less\s+than|below)"
_MORE = r"(?:=>|[>＞]=?|[≥⩾≧]|(?:more|greater)\s+than|above)"
_NOT_DETECTED = r"(?:n\.?\s?[dnq]\.?|b\.?d\.?l\.?|bl[dq]|blo[dq]|b[qr]l|no[nt][-\s]?detect(?:ed|able)?)"
_LIMIT_NAME = r"(?:[lu]?l\.?o\.?[dqr]\.?|[mi]?d\.?l\.?|[mp]?[qr]l|(?:detection|reporting|quantification)\s+limit)"
# Without a sign of its own: "ND-0.5" is a range, and "-0.5 U" is a result below the blank, not a limit.
_UNSIGNED = r"(?P<number>[.,]?\d[^()\[\]]*?)"
_AFTER_WORDS = rf"\s*[:=@]?\s*[(\[]?\s*(?:{_LESS}\s*)?{_UNSIGNED}\s*[)\]]?"
_REMARK = rf"(?:\s*[(\[]?(?:{_NOT_DETECTED}|{_LIMIT_NAME}|(?-i:UJ?))[)\]]?)?"

# Tried in this order. The letters U (undetected) and J (estimated, but measured) are the US EPA's qualifiers.
_FORMS = [
    (side, re.compile(pattern, re.IGNORECASE))
    for side, pattern in [
        (BELOW, rf"(?:{_NOT_DETECTED}|{_LESS}\s*{_LIMIT_NAME}){_AFTER_WORDS}"),
        (ABOVE, rf"{_MORE}\s*{_LIMIT_NAME}\s*[:=@]?\s*[(\[]?\s*(?:{_MORE}\s*)?{_UNSIGNED}\s*[)\]]?"),
        (BELOW, rf"{_LESS}\s*(?P<number>.+?){_REMARK}"),
        (ABOVE, rf"{_MORE}\s*(?P<number>.+)"),
        (BELOW, rf"{_UNSIGNED}\s*[(\[]?(?-i:UJ?|ND)[)\]]?"),  # a small u would be a unit's prefix
        (MEASURED, rf"{_UNSIGNED}\s*(?-i:J)"),
    ]
]
_MENTION = re.compile(rf"{_LESS}|{_MORE}|(?:{_NOT_DETECTED}|{_LIMIT_NAME}|tntc)(?![a-z])", re.IGNORECASE)
_QUALIFIED = re.compile(r"[-+−]?[.,]?\d.*(?:UJ?|ND)[)\]]?")


def split_limit(text: str) -> tuple[int, str]:
    """BELOW, ABOVE or MEASURED, and the text without what says so. Whether that is a number is left to the caller."""
    if len(text) <= _LONGEST:
        for side, form in _FORMS:
            if found := form.fullmatch(text.strip()):
                return side, found["number"]
    return MEASURED, text


def speaks_of_limit(text: str) -> bool:
    """Whether a text is meant as a reading beyond a limit, also if it lacks the number, as "ND" and "<LOQ" do."""
    text = text.strip()
    if len(text) > _LONGEST or text.lower() == "<na>":  # that is how pandas writes a gap
        return False
    return bool(_MENTION.match(text) or _QUALIFIED.fullmatch(text))


def with_side(value: float, side: int) -> float | str:
    """A limit as text, such as "<0.5", and a measured value as it is."""
    return value if side == MEASURED else f"{_SIGNS[side]}{float(value)!r}"


def with_sides(values: Floats, sides: Ints) -> Array:
    """(n,) values as `as_readings` reads them back: as they are, or as objects if any is a limit."""
    if not sides.any():
        return values
    return np.array(list(map(with_side, values.tolist(), sides.tolist())), object)


def has_qualifier(text: str) -> bool:
    """Whether a laboratory's sign or letters stand by the number, which are then no unit."""
    return speaks_of_limit(text) or split_limit(text.upper())[1].strip() != text.upper().strip()


def as_readings(values: Any, what: str) -> tuple[Floats, Ints | None]:
    """As `as_numbers`, but a limit gives its number. Also the side of each value, or None if none is a limit."""
    array = as_array(values, what)
    if array.dtype.kind != "O":
        return as_numbers(array, what), None
    if array.ndim == 1 and all(isinstance(value, str) or is_missing(value) for value in array):
        worded = [value for value in array if isinstance(value, str) and not is_number(value)]
        if worded and not any(map(has_qualifier, worded)) and (form := written.form_of(array, what)):
            return written.as_numbers_in(form, array, what, takes_plain=False), None
    numbers = array.copy()
    sides = np.zeros(array.shape, np.int64)
    for at, value in np.ndenumerate(array):
        if isinstance(value, str) and not is_number(value):
            side, rest = split_limit(value)
            if is_number(rest) and math.isfinite(float(rest)):
                sides[at], numbers[at] = side, rest
            elif speaks_of_limit(value):
                row = f"row {at[0]}: " if at else ""
                raise InputError(f"{row}{what} = {value[:QUOTED_LENGTH]!r} {NO_LIMIT}")
    return as_numbers(numbers, what), sides if sides.any() else None
