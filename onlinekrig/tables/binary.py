"""Workbooks and Parquet files. Both are compressed, so their full size is checked before they are read."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import date, time, timedelta
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.extras import require
from onlinekrig.tables import number_formats, preamble, rows, unnamed
from onlinekrig.tables.rows import Header, NumberedRow
from onlinekrig.tables.style import Bounds, Style, Wanted, folded, matched
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.text import excerpt

# The bytes with which each kind of file begins.
XLSX = b"PK\x03\x04"
PARQUET = b"PAR1\x15"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"

_QUOTED_ERROR_CHARACTERS = 200  # a library's message may quote the file at any length


class _SheetHead(NamedTuple):
    """The first rows of a sheet that are not blank, and the header among them."""

    title: str
    rows: list[NumberedRow]
    header: Header


class _SheetReader:
    """Gives the rows of sheets, and counts their cells against the limit.

    The count includes the empty cells that one far cell implies, which a tiny file can have by the million.
    """

    def __init__(self, source: str, bounds: Bounds, by_format: bool) -> None:
        self._source = source
        self._bounds = bounds
        self._by_format = by_format  # whether a cell's format may make a limit of it; looking is slower
        self._cells = 0

    def rows_of(self, sheet: Any) -> Iterator[tuple[int, list[Any]]]:
        """Each row's number, from 1, and its cells."""
        sheet.reset_dimensions()  # some programs state them wrongly
        for line, cells in enumerate(sheet.iter_rows(values_only=not self._by_format), 1):
            self._cells += len(cells)
            self._bounds.check(self._source, cells=self._cells)
            if self._by_format:
                cells = [number_formats.as_shown(cell.value, cell.number_format) for cell in cells]
            yield line, [_plain(cell) for cell in cells]


def read_xlsx(raw: bytes, source: str, wanted: Wanted, style: Style, bounds: Bounds) -> Table:
    """The sheet that is named, or else the first that has most of the wanted columns."""
    import openpyxl  # slow to load, and most tables are text

    with _refusing_damage(source, "xlsx workbook"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:  # it never unpacks more than the sizes stated
            bounds.check(f"{source}, unpacked,", size=sum(member.file_size for member in archive.infolist()))
            new_reader = partial(_SheetReader, source, bounds, by_format=number_formats.may_show_limits(archive))
        with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)) as book:
            sheets = _candidate_sheets(book, source, style)
            heads = _heads(sheets, new_reader(), wanted)
            if not heads:
                raise InputError(f"{source} has no header and no rows")
            best = max(heads, key=lambda head: head.header.wanted_names)
            origin = Origin(source, [], unit="row")
            if len(heads) > 1:
                origin.notes.append(
                    f"{source}: read the sheet {best.title!r}; {style.option('sheet', 'NAME')} picks another"
                )
            best = _with_names(best, source, wanted, style)
            table = _read_sheet(new_reader().rows_of(sheets[best.title]), best, origin, wanted, bounds)
            unnamed.note_unused_names(origin.notes, source, table.names, style)
            preamble.empty_codes(table, preamble.declared_codes(table.preamble, table.names, " "), wanted)
            return table


def _with_names(head: _SheetHead, source: str, wanted: Wanted, style: Style) -> _SheetHead:
    """The head with the user's names as its header, if they are needed. A sheet without any names is refused."""
    names = rows.names_of(head.rows[head.header.row].cells)
    if not unnamed.overrides(style, names, wanted):
        if wanted and not head.header.wanted_names and wanted.keys().isdisjoint(names):
            unnamed.check_has_header(head.rows, source, style)
        return head
    first = min(unnamed.first_of_data(head.rows), len(head.rows) - 1)
    header = NumberedRow(head.rows[first].line - 1, unnamed.given_names(head.rows, source, wanted, style))
    return head._replace(rows=[*head.rows[:first], header, *head.rows[first:]], header=head.header._replace(row=first))


def _candidate_sheets(book: Any, source: str, style: Style) -> dict[str, Any]:
    """All the sheets by title, or only the one that the user named."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    candidates = {
        title: sheet for title, sheet in sheets.items() if style.sheet is None or folded(title) == folded(style.sheet)
    }
    if not candidates:
        raise InputError(f"{source}: {unknown_name('sheet', style.sheet, sheets)}")
    return candidates


def _heads(sheets: dict[str, Any], reader: _SheetReader, wanted: Wanted) -> list[_SheetHead]:
    """The head of each sheet that has anything in its first rows."""
    heads = []
    for title, sheet in sheets.items():
        first_rows = islice(reader.rows_of(sheet), rows.HEAD_ROWS)
        found = [NumberedRow(line, cells) for line, cells in first_rows if rows.filled(cells)]
        if found:
            header = rows.find_header([row.cells for row in found], wanted)
            heads.append(_SheetHead(title=title, rows=found, header=header))
    return heads


def _read_sheet(
    sheet: Iterator[tuple[int, list[Any]]], head: _SheetHead, origin: Origin, wanted: Wanted, bounds: Bounds
) -> Table:
    """The table below a sheet's header, and below a row of units if one follows it."""
    header_row, *below_header = head.rows[head.header.row :]
    names = rows.names_of(header_row.cells)
    skipped = [row.line for row in head.rows[: head.header.row]]
    lines_before_data = header_row.line
    units: tuple[str, ...] = ()
    if below_header and rows.is_units(below_header[0].cells, names, wanted, below=below_header[-1].cells):
        lines_before_data = below_header[0].line
        skipped.append(lines_before_data)
        units = rows.units_of([below_header[0].cells], len(names))
    origin.skipped(skipped, "of titles or units")
    data = islice(sheet, lines_before_data, None)
    # A sheet leaves out a row's last empty cells, and may hold notes beside its table.
    fitted = ((line, rows.padded(cells, len(names), blank=None)) for line, cells in data)
    table = rows.gather(fitted, names, origin, wanted, bounds)
    table.preamble = [" ".join(map(str, rows.filled(row.cells))) for row in head.rows[: head.header.row]]
    table.units = units
    return table


def read_parquet(raw: bytes, source: str, wanted: Wanted, bounds: Bounds) -> Table:
    """The wanted columns, or all if none is named. The others keep their names, and are left empty."""
    pyarrow = require("pyarrow", "parquet", "reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", "reading Parquet")
    with _refusing_damage(source, "Parquet file"):
        metadata = parquet.read_metadata(pyarrow.BufferReader(raw))
        schema = metadata.schema.to_arrow_schema()
        _check_parquet_size(metadata, source, bounds)
        leaves = [leaf for field in schema for leaf in _leaves(pyarrow, field)]
        names = [".".join(path) for path, _ in leaves]
        for name in matched(schema.names, [name for name in wanted if name not in names], source):
            inner = [each for each in names if folded(each).startswith(f"{folded(name)}.")]
            if inner:
                raise InputError(
                    f"{source}: the column {name!r} holds objects; name one of {excerpt(', '.join(inner))}"
                )
        flat = [name for name, (_, kind) in zip(names, leaves, strict=True) if not pyarrow.types.is_nested(kind)]
        # As dictionaries, so that a long text that is repeated is held once.
        file = parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=flat)
        indices = set(matched(names, wanted, source).values()) if wanted else range(len(names))
        empty = [None] * metadata.num_rows
        columns: list[Any] = [empty for _ in names]
        for index in indices:
            if pyarrow.types.is_nested(leaves[index][1]):
                raise InputError(f"{source}: the column {excerpt(names[index])!r} holds lists or objects")
            columns[index] = _parquet_cells(pyarrow, file, leaves[index][0])
    return Table(Origin(source, range(1, metadata.num_rows + 1), unit="row"), names, columns)


def _leaves(pyarrow: Any, field: Any) -> list[tuple[tuple[str, ...], Any]]:
    """The path and type of a column or, for a struct, of each field in it."""
    if not pyarrow.types.is_struct(field.type):
        return [((field.name,), field.type)]
    return [((field.name, *path), kind) for inner in field.type for path, kind in _leaves(pyarrow, inner)]


def _check_parquet_size(metadata: Any, source: str, bounds: Bounds) -> None:
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    bounds.check(
        f"{source}, unpacked,",
        size=sum(chunk.total_uncompressed_size for chunk in chunks),
        rows=metadata.num_rows,
        cells=sum(chunk.num_values for chunk in chunks),
    )


def _parquet_cells(pyarrow: Any, file: Any, path: tuple[str, ...]) -> list[Any]:
    cells: list[Any] = []
    table = file.read([".".join(path)], use_threads=False)
    for _ in path[1:]:
        table = table.flatten()
    for chunk in table.column(0).chunks:
        if pyarrow.types.is_dictionary(chunk.type):
            levels = [_plain(level) for level in chunk.dictionary.to_pylist()]
            cells += [None if code is None else levels[code] for code in chunk.indices.to_pylist()]
        else:
            cells += map(_plain, chunk.to_pylist())
    return cells


def _plain(cell: Any) -> Any:
    """A typed cell as text or a number: times become ISO 8601, and spans become seconds."""
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, Decimal):
        return float(cell)
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    return cell


@contextmanager
def _refusing_damage(source: str, kind: str) -> Iterator[None]:
    """Turn a library's failure into an InputError that names the file, and silence its warnings."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
            yield
    except InputError:
        raise
    except Exception as error:  # for a damaged file these libraries raise nearly anything
        raise InputError(f"{source} is not a readable {kind}: {str(error)[:_QUOTED_ERROR_CHARACTERS]}") from None
