"""A workbook's number formats that show a limit. Laboratories keep "<0.5" a number, and put the sign in its format."""

import re
import zipfile
from decimal import Decimal
from functools import lru_cache
from typing import Any

from onlinekrig.field.limits import BELOW, MEASURED, split_limit

_STYLES = "xl/styles.xml"
_MARK_IN_A_FORMAT = re.compile(r'formatCode="[^"]{0,255}?(?:&lt;|&gt;|[>≤≥U]|ND)')  # a format has 255 characters
_COLOUR_OR_PADDING = re.compile(r"\[[^\]]*\]|[_*].")
_CONDITION = re.compile(r"\[[<>=]")
_NUMBER = re.compile(r"General|[#?,]*[0#?][0#?,]*(?:\.[0#?]*)?(?:E[-+]0+)?", re.IGNORECASE)
_LITERAL = re.compile(r'("[^"]*"|\\.)')


def may_show_limits(workbook: zipfile.ZipFile) -> bool:
    """Whether any format has a sign or a letter that could mark a limit."""
    if _STYLES not in workbook.namelist():
        return False
    return bool(_MARK_IN_A_FORMAT.search(workbook.read(_STYLES).decode(errors="replace")))


def as_shown(value: Any, number_format: str | None) -> Any:
    """A number that its format shows as a limit, as text. Any other cell is returned as it is."""
    # With a condition, the format hides a value that was measured, and that value is the better reading.
    if type(value) not in (int, float) or not number_format or _CONDITION.search(number_format):
        return value
    section, *others = number_format.split(";")
    shown = value
    if others and value < 0:  # the second section is for negative numbers, which it shows without their sign
        section, shown = others[0], -value
    side = _side_of(section)
    if side == MEASURED:
        return value
    # As in <1234e-3, since the table's decimal mark must not change what it means.
    exact = Decimal(repr(shown))
    exponent = int(exact.as_tuple().exponent)
    return f"{'<' if side == BELOW else '>'}{exact.scaleb(-exponent)}e{exponent}"


@lru_cache(maxsize=256)
def _side_of(section: str) -> int:
    """The side of the limit that one section of a format shows, or MEASURED if it shows none."""
    parts = _LITERAL.split(_COLOUR_OR_PADDING.sub("", section))
    codes, literals = parts[::2], parts[1::2]
    if sum(len(_NUMBER.findall(code)) for code in codes) != 1:
        return MEASURED
    parts[::2] = [_NUMBER.sub("1", code) for code in codes]
    parts[1::2] = [literal[1:].removesuffix('"') for literal in literals]
    side, number = split_limit("".join(parts))
    return side if number.strip() == "1" else MEASURED
