"""Workbooks and Parquet files. Both are compressed, so their full size is checked before they are read."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import date, time, timedelta
from decimal import Decimal
from itertools import chain, islice
from typing import Any

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.extras import require
from onlinekrig.tables import rows
from onlinekrig.tables.style import Bounds, Style, Wanted, folded, matched
from onlinekrig.tables.table import Origin, Table

XLSX, PARQUET, OLD_EXCEL = b"PK\x03\x04", b"PAR1\x15", b"\xd0\xcf\x11\xe0"


@contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
            yield
    except InputError:
        raise
    except Exception as error:  # for a damaged file these libraries raise nearly anything
        raise InputError(f"{source} is not a readable {kind}: {str(error)[:200]}") from None


def _plain(cell: Any) -> Any:
    if isinstance(cell, date | time):
        return cell.isoformat()
    return float(cell) if isinstance(cell, Decimal) else cell.total_seconds() if isinstance(cell, timedelta) else cell


def read_xlsx(raw: bytes, source: str, wanted: Wanted, style: Style, bounds: Bounds) -> Table:
    """The sheet that is named, or else the first that has most of the wanted columns."""
    import openpyxl

    with _reading(source, "xlsx workbook"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:  # it never unpacks more than the sizes stated
            bounds.check(f"{source}, unpacked,", size=sum(member.file_size for member in archive.infolist()))
        with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            titles = [title for title in sheets if style.sheet is None or folded(title) == folded(style.sheet)]
            if not titles:
                raise InputError(f"{source}: {unknown_name('sheet', style.sheet, sheets)}")
            heads, seen = {}, [0]
            for title in titles:
                first = islice(_rows(sheets[title], source, bounds, seen), rows.HEAD_ROWS)
                if head := [(line, cells) for line, cells in first if rows.filled(cells)]:
                    heads[title] = head, *rows.find_header([cells for _, cells in head], wanted)
            if not heads:
                raise InputError(f"{source} has no header and no rows")
            title = max(heads, key=lambda each: heads[each][2])
            (head, at, _), origin = heads[title], Origin(source, [], "row")
            if len(heads) > 1:
                origin.notes.append(
                    f"{source}: read the sheet {title!r}; {style.option('sheet', 'NAME')} picks another"
                )
            names = rows.names_of(head[at][1])
            units = [line for line, cells in head[at + 1 : at + 2] if rows.is_units(cells, names, wanted, head[-1][1])]
            origin.skipped([line for line, _ in head[:at]] + units, "of titles or units")
            below = islice(_rows(sheets[title], source, bounds, [0]), max([head[at][0], *units]), None)
            fitted = ((line, list(islice(chain(cells, [None] * len(names)), len(names)))) for line, cells in below)
            return rows.gather(fitted, names, origin, wanted, bounds)


def _rows(sheet: Any, source: str, bounds: Bounds, seen: list[int]) -> Iterator[tuple[int, list[Any]]]:
    """`seen` counts cells, with the empty ones that a far cell implies."""
    sheet.reset_dimensions()  # some programs state them wrongly
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        seen[0] += len(cells)
        bounds.check(source, cells=seen[0])
        yield line, [_plain(cell) for cell in cells]


def read_parquet(raw: bytes, source: str, wanted: Wanted, bounds: Bounds) -> Table:
    """Columns that are not wanted are left empty."""
    pyarrow, parquet = (require(name, "parquet", "reading Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    with _reading(source, "Parquet file"):
        about = parquet.read_metadata(pyarrow.BufferReader(raw))
        schema = about.schema.to_arrow_schema()
        groups = [about.row_group(at) for at in range(about.num_row_groups)]
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        size, cells = sum(chunk.total_uncompressed_size for chunk in chunks), sum(chunk.num_values for chunk in chunks)
        bounds.check(f"{source}, unpacked,", size, about.num_rows, cells)
        # As dictionaries, so that a long text that is repeated is held once.
        file = parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=schema.names)
        places = set(matched(schema.names, wanted, source).values()) if wanted else range(len(schema.names))
        columns: list[Any] = [[None] * about.num_rows] * len(schema.names)
        for at in places:
            if pyarrow.types.is_nested(schema.types[at]):
                raise InputError(f"{source}: the column {schema.names[at][:80]!r} holds lists or objects")
            columns[at] = []
            for part in file.read([schema.names[at]], use_threads=False).column(0).chunks:
                if pyarrow.types.is_dictionary(part.type):
                    levels = [_plain(level) for level in part.dictionary.to_pylist()]
                    columns[at] += [None if code is None else levels[code] for code in part.indices.to_pylist()]
                else:
                    columns[at] += map(_plain, part.to_pylist())
    return Table(Origin(source, range(1, about.num_rows + 1), "row"), list(schema.names), columns)
