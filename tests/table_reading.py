"""Reading a table that a test holds in memory."""

import io

from onlinekrig.tables import formats, reading
from onlinekrig.tables.style import Bounds, Style
from onlinekrig.tables.values import Values


def saved(write, **how):
    write(file := io.BytesIO(), **how)
    return file.getvalue()


def read(content, wanted, bounds=None, **style):
    raw, style = content.encode() if isinstance(content, str) else content, Style(**style)
    table = formats.parse(
        formats.unpacked(io.BytesIO(raw), "t", bounds or Bounds()), "t", wanted, style, bounds or Bounds()
    )
    records = reading.as_records(table, Values(wanted, style))
    return [{name: record[name] for name in wanted} for record in records], table.origin.notes
