"""How a table of text is laid out, and its lines made ready to be split."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from onlinekrig.tables.preamble import Code

LABVIEW_OPENING = "LabVIEW Measurement"


class Layout(NamedTuple):
    """How a table of text is laid out. It has no names if no header was found."""

    names: list[str]
    separator: str = ","  # a space stands for any run of spaces and tabs
    lines: int = 0  # before the first row
    skipped: tuple[int, ...] = ()  # those of them that hold titles or units
    station: str | None = None  # of a TOA5 file
    preamble: tuple[str, ...] = ()  # the lines above the header
    units: tuple[str, ...] = ()  # for each name, if the table has rows of units
    codes: tuple[Code, ...] = ()  # declared to stand for no data
    stray: str = ""  # other separators, which trail the lines
    field_width: int = 0  # if the fields are all so wide, and may touch
    fewest_fields: int = 0  # of a row that lacks only its remarks; 0 if unknown
    omits_fields: bool = False  # whether its rows habitually end at their last value


def tidied(lines: Iterable[str], layout: Layout) -> Iterable[str]:
    """The lines without stray separators at their ends, and with spaces between fields that touch."""
    if layout.stray:
        lines = without_stray(lines, layout.stray)
    if layout.field_width:
        lines = (_spaced(line, layout.field_width, len(layout.names)) for line in lines)
    if layout.preamble and layout.preamble[0].startswith(LABVIEW_OPENING):  # it may head each segment anew
        keys = {line.split(layout.separator)[0] for line in layout.preamble if line[:1].isalpha() or line[:1] == "*"}
        lines = ("#\n" if line.split(layout.separator, 1)[0].strip() in keys else line for line in lines)
    return lines


def without_stray(lines: Iterable[str], stray: str) -> Iterator[str]:
    """The lines without any of these characters at their ends."""
    return (line.rstrip(f"{stray} \r\n") + "\n" for line in lines)


def _spaced(line: str, width: int, count: int) -> str:
    if len(line.rstrip()) != width * count or len(line.split()) == count:
        return line
    return " ".join(line[start : start + width] for start in range(0, width * count, width))
