"""The text in which a reading arrived, for the note that is kept if it is set aside."""

import io
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from onlinekrig.service.bodies import json_as_sent
from onlinekrig.service.events import to_json
from onlinekrig.tables import formats
from onlinekrig.tables.style import Style
from onlinekrig.tables.table import Origin


class Originals:
    """Finds the text of each record that `parse_records` read from a body. Nothing is done until one is asked for."""

    def __init__(self, body: bytes, style: Style, records: Sequence[Any], origin: Origin) -> None:
        self._body = body
        self._style = style
        self._records = records
        self._origin = origin

    def text_of(self, row: int) -> str:
        """A record's JSON object or its line. One from a workbook, Parquet or a wide table is written as JSON."""
        lines = self._origin.lines
        if not len(lines):
            return to_json(self._objects[row]).decode()
        if formats.is_binary(self._body) or self._records_on_line[lines[row]] > 1:
            return to_json(self._records[row]).decode()
        last = lines[row + 1] - 1 if row + 1 < len(lines) else len(self._lines)
        first, *further = self._lines[lines[row] - 1 : last]
        has_open_quote = first.count('"') % 2 == 1  # a quoted cell may hold line ends
        return "".join([first, *further] if has_open_quote else [first]).rstrip("\r\n")

    @cached_property
    def _objects(self) -> list[Any]:
        return json_as_sent(self._body, self._style)

    @cached_property
    def _lines(self) -> list[str]:
        return list(io.StringIO(formats.text_of(self._body, {}, self._style), newline=""))

    @cached_property
    def _records_on_line(self) -> Counter[int]:
        return Counter(self._origin.lines)
