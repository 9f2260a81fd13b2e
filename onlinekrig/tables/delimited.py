"""Tables of text: CSV and its kin, GSLIB and Campbell TOA5."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from onlinekrig.errors import InputError
from onlinekrig.tables import numbers, rows
from onlinekrig.tables.style import SEPARATORS, Bounds, Style, Wanted, folded
from onlinekrig.tables.table import Origin, Table

HEAD_CHARACTERS = 1 << 18


class Layout(NamedTuple):
    names: list[str]
    separator: str = ","
    lines: int = 0  # before the first row
    skipped: tuple[int, ...] = ()  # those of them that hold titles or units
    station: str | None = None


def split(lines: Iterable[str], separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """(first line, cells) of each row. A `csv.Error` has that line as its last argument."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(str(error), line) from None


def layout_of(text: str, wanted: Wanted, style: Style) -> Layout:
    """From the beginning of a file."""
    head = list(islice(io.StringIO(text[:HEAD_CHARACTERS], newline=""), rows.HEAD_ROWS))
    if text.lstrip().startswith(('"TOA5"', "TOA5,", "TOA5;", "TOA5\t")):
        return _toa5(head)
    if gslib := _gslib(text[:HEAD_CHARACTERS].splitlines(), wanted):
        return gslib
    declared = re.match(r'"?sep=([,;\t|])"?\s*$', head[0]) if head else None
    given = declared[1] if declared else SEPARATORS.get(style.separator or "")
    present = [mark for mark in "\t;,| " if any(mark in line for line in head)]
    if declared:
        head[0] = "\n"
    best: tuple[tuple[float, ...], Layout] = ((-1,), Layout([]))
    for separator in [given] if given in present else dict.fromkeys([*present, ","]):
        found = _filled_rows(head, separator)
        if not found:
            continue
        at, score = rows.find_header([cells for _, cells in found], wanted)
        names = rows.names_of(found[at][1])
        if separator == " " and names[0] == "#":  # as NumPy writes it
            del names[0]
        below = [cells for _, cells in found[at + 1 : at + 21]]
        fitting = sum(not rows.misfit(cells, names) for cells in below) / len(below) if below else 1
        is_split = len(names) > 1 and (separator != " " or fitting > 0.5)
        rank = (score, is_split, fitting if is_split else separator in (",", given), -found[at][0])
        if rank > best[0]:
            last = at
            while last < at + 2 and last + 1 < len(found):
                if not rows.is_units(found[last + 1][1], names, wanted, found[-1][1]):
                    break
                last += 1
            end = found[last][0] + sum(cell.count("\n") for cell in found[last][1])
            skipped = tuple(line for line, _ in found[: last + 1] if line != found[at][0])
            best = rank, Layout(names, separator, end, skipped)
    lone_commas = len(best[1].names) == 1 and style.decimal == "comma"
    return best[1]._replace(separator=";") if lone_commas else best[1]


def _filled_rows(head: Sequence[str], separator: str) -> list[tuple[int, list[str]]]:
    found = []
    with suppress(csv.Error):
        for line, cells in split(head, separator, strict=False):
            if rows.filled(cells):
                found.append((line, cells))
    return found


def _toa5(head: Sequence[str]) -> Layout:
    separator = "".join(head).lstrip().replace('"', "")[4:5]
    separator = separator if separator in (";", "\t") else ","
    found = _filled_rows(head, separator)[:4]
    if len(found) < 2:
        return Layout([], lines=len(head))
    about = found[0][1]
    header = [line for line, cells in found if line <= found[0][0] + 3 and not numbers.readings(cells[-1])]
    end = max(found[1][0], *header)
    return Layout(rows.names_of(found[1][1]), separator, end, (), about[1] if len(about) > 1 else "")


def _gslib(lines: Sequence[str], wanted: Wanted) -> Layout | None:
    """A title, the number of columns, and a line with the name of each."""
    counts = re.fullmatch(r"\s*([1-9]\d{0,3})(?:\s+[-+.\deE]+)*\s*", lines[1]) if len(lines) > 2 else None
    if not counts or len(lines) < (end := 2 + int(counts[1])):
        return None
    names = [line.strip() for line in lines[2:end]]
    if any(name.lower() in numbers.MISSING or numbers.readings(name.split()[0]) for name in names):
        return None
    if len(names) == 1 and folded(lines[0]) in map(folded, wanted):
        return None
    first = next((line.split() for line in lines[end:] if line.strip()), names)
    return Layout(names, " ", end) if len(first) == len(names) else None


def read_delimited(text: str, source: str, wanted: Wanted, style: Style, bounds: Bounds) -> Table:
    layout, origin = layout_of(text, wanted, style), Origin(source, [])
    if not layout.names:
        raise InputError(f"{source} has no header and no rows")
    origin.skipped(layout.skipped, "of titles or units")
    # StringIO would take four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    below = split(islice(lines, layout.lines, None), layout.separator)
    try:
        table = rows.gather(((line + layout.lines, c) for line, c in below), layout.names, origin, wanted, bounds)
    except csv.Error as error:
        raise InputError(f"{source}, line {error.args[1] + layout.lines} is not valid CSV: {error.args[0]}") from None
    table.separator, table.station = layout.separator, layout.station
    return table
