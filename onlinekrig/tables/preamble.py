"""What the lines above a table declare: the names of its columns, and the values that stand for no data."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from onlinekrig.tables import numbers
from onlinekrig.tables.style import Wanted, folded, matched
from onlinekrig.tables.table import Table

COMMENT_MARKS = ("#", "%", "!", "*", "//")

_LONGEST_DECLARATION = 2000  # characters
_MOST_CODES = 100
_SINGLE_PRECISION = 1e-6  # a huge code may have passed through it
_INEXACT_ABOVE = 1e15

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A format's own keyword. What follows it is a code, whatever it looks like.
_KEYWORD = re.compile(
    r"""(?:(?P<column>[^\s:#"]{1,80}):)?(?<![a-z])_?(?:bad_?flag|no_?data(?:_?value)?|missing_?value|fill_?value|"""
    r"""null_?value)s?\b["']?(?P<sign>\s*[=:])?(?P<rest>.*)""",
    re.IGNORECASE,
)
# Plain words may also count the gaps, as in "missing values: 12", so only a number that looks like a code is one.
_PHRASE = re.compile(r"(?<![a-z])(?:missing|no[ _-]?data|(?:fill|null|bad)[ _]?(?:flag|value))", re.IGNORECASE)
_LIKE_A_CODE = re.compile(
    r"(?<![\w.-])(?:-(?:\d*99\d*|3276[78])(?:\.\d+)?|9{3,}(?:\.[09]+)?|-?[\d.]+e\+?[23]\d)(?!\.?\w)"
    r"(?! (?:rows|cells|records|values|of)\b)"
)
_CODE = re.compile(rf"({_NUMBER})[fFdsL]?")  # as NetCDF's text form writes one
_NUMBERED_NAME = re.compile(r"\W*(?:name|column|col|field) *(\d{1,4}) *[=:] *([^:\r\n]+)(?::(.*))?", re.IGNORECASE)
_LISTED_NAMES = re.compile(r"\W*(?:fields|columns|column names) *[=:] *(\S.*)", re.IGNORECASE)


class Code(NamedTuple):
    """A value that is declared to stand for no data."""

    text: str
    column: str | None = None  # None for all columns


class Declared(NamedTuple):
    """Names that a preamble gives to the columns."""

    names: list[str]
    units: tuple[str, ...]
    last_line: int  # of those that give them


def is_comment(line: object) -> bool:
    """Whether a line, or the first cell of a row, begins as a comment."""
    return isinstance(line, str) and line.lstrip(' \t"').startswith(COMMENT_MARKS)


def declared_names(lines: Sequence[str]) -> Declared | None:
    """The names in lines such as Sea-Bird's "# name 0 = prDM: Pressure [db]", or in one such as "fields = x y z"."""
    numbered: dict[int, re.Match[str]] = {}
    last_line = 0
    for number, line in enumerate(lines, 1):
        line = line[:_LONGEST_DECLARATION].strip()
        if found := _NUMBERED_NAME.match(line):
            numbered[int(found[1])] = found
            last_line = number
        elif not numbered and (found := _LISTED_NAMES.match(line)):
            names = re.split(r"[,;|\t]" if re.search(r"[,;|\t]", found[1]) else " +", found[1])
            if len(names) > 1:
                return Declared([name.strip(' "') for name in names], (), number)
    if not numbered or min(numbered) > 1 or max(numbered) - min(numbered) + 1 != len(numbered):
        return None
    in_order = [numbered[index] for index in sorted(numbered)]
    units = tuple((found[3] or "").strip() for found in in_order)
    return Declared([found[2].strip() for found in in_order], units, last_line)


def declared_codes(lines: Iterable[str], names: Sequence[str], separator: str) -> tuple[Code, ...]:
    """The values that some lines declare to stand for no data in a table of these names."""
    codes: list[Code] = []
    for line in lines:
        line = line[:_LONGEST_DECLARATION]
        found = _after_keyword(line, names, separator)
        if not found and _PHRASE.search(line):
            found = [Code(text) for text in _LIKE_A_CODE.findall(line.lower())]
        codes += found
    return tuple(dict.fromkeys(codes))[:_MOST_CODES]


def _after_keyword(line: str, names: Sequence[str], separator: str) -> list[Code]:
    found = _KEYWORD.search(line) if "fl" in (low := line.lower()) or "data" in low or "value" in low else None
    if not found:
        return []
    cells = [cell.strip(' "\r\n') for cell in line.split(separator)]
    if separator != " " and len(cells) == len(names) > 2 and all(cells[2:]) and not found["sign"]:
        return [Code(cell, name) for cell, name in zip(cells[1:], names[1:], strict=True) if cell]  # one a column
    rest = found["rest"] if separator == "," else re.sub(r"(?<=\d),(?=\d)", ".", found["rest"])
    words = re.findall(r"""[^\s,;"'\[\]]+""", rest)
    texts = []
    for word in words:
        number = _CODE.fullmatch(word)
        if not number:
            break
        texts.append(number[1])
    if len(words) > len(texts) and not found["sign"]:  # a sentence, as in "nodata 0 cells"
        return []
    if len(words) == 1 and not texts and found["sign"]:
        texts = words
    column = found["column"]
    return [Code(text, None if column in ("NC_GLOBAL", "global") else column) for text in texts]


def is_code(cell: Any, name: str, codes: Iterable[Code]) -> bool:
    """Whether a cell of the column `name` is one of the codes, however its number is spelt."""
    return bool(_coded([cell], name, codes))


def _coded(cells: Iterable[Any], name: str, codes: Iterable[Code]) -> set[Any]:
    texts = {code.text for code in codes if code.column is None or folded(code.column) == folded(name)}
    if not texts:
        return set()
    values = {value for text in texts if (value := numbers.readings(text).get("point")) is not None}
    huge = [value for value in values if abs(value) > _INEXACT_ABOVE]
    found = set()
    for cell in set(cells):
        text = str(cell).strip()
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if (
            text in texts
            or value in values
            or any(math.isclose(value, each, rel_tol=_SINGLE_PRECISION) for each in huge)
        ):
            found.add(cell)
    return found


def empty_codes(table: Table, codes: Sequence[Code], wanted: Wanted) -> None:
    """Empty the cells that hold a code, in the wanted columns or else in all, and note that."""
    if not codes:
        return
    origin = table.origin
    for index in matched(table.names, wanted, origin.source).values() if wanted else range(len(table.names)):
        name, cells = table.names[index], table.columns[index]
        coded = _coded(cells, name, codes)
        if coded:
            table.columns[index] = ["" if cell in coded else cell for cell in cells]
            lines = [line for line, cell in zip(origin.lines, cells, strict=True) if cell in coded]
            shown = min(str(cell).strip() for cell in coded)
            origin.notes.append(
                f"{origin.source}: {name} is {shown} in {origin.listed(lines)}, which the file declares to be no data"
            )
