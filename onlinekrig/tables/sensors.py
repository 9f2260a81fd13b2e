"""Tables whose places stand in another table, that of the sensors' positions.

A wide table has a column for each sensor. A long one has a column that names the sensor of each row.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import label
from onlinekrig.tables.style import Column, Style, Wanted, folded, matched
from onlinekrig.tables.table import Table
from onlinekrig.tables.values import Values, check_no_gaps

_LISTED_CHARACTERS = 400  # of the names in one note
_SENSOR_NAMES = Column("text", words=("NA",))  # a sensor may well be called NA
ID_COLUMN = Column("sensor")  # of each reading's instrument: text as it is written, so that 007 is not 7


def lengthened(table: Table, sensors: Collection[str], sensor: str, responses: Sequence[str], wanted: Wanted) -> Table:
    """A wide table made long, with the sensors' names in the column `sensor`. Any other is returned as it is."""
    if len(responses) != 1 or not sensors:
        return table
    (response,) = responses
    shared = table.select(wanted)  # what holds for all of a row's readings, such as the time
    if response in shared:
        return table
    sensor_columns = matched(table.names, [name for name in sensors if name not in wanted], table.origin.source)
    if not sensor_columns:
        return table
    shared.pop(sensor, None)
    _note_unplaced(table, sensor_columns, wanted)

    row_count = len(table.origin.lines)
    columns = {name: [cell for cell in cells for _ in sensor_columns] for name, cells in shared.items()}
    columns[sensor] = list(sensor_columns) * row_count
    columns[response] = [table.columns[index][row] for row in range(row_count) for index in sensor_columns.values()]
    origin = replace(table.origin, lines=[line for line in table.origin.lines for _ in sensor_columns])
    return Table(origin=origin, names=list(columns), columns=list(columns.values()), separator=table.separator)


def _note_unplaced(table: Table, sensor_columns: dict[str, int], wanted: Wanted) -> None:
    """Note the columns of a wide table that are neither wanted nor a known sensor's."""
    origin = table.origin
    used = {*sensor_columns.values(), *matched(table.names, wanted, origin.source).values()}
    unused = [name for index, name in enumerate(table.names) if name and index not in used]
    if unused:
        listed = ", ".join(unused)[:_LISTED_CHARACTERS]
        origin.notes.append(f"{origin.source}: no position is known for {listed}; not used")


class Positions:
    """A table with a row for each sensor: its name, and some of the factors.

    The names are in the column `sensor`, or "sensor", or else in the first that is no factor. `column` is
    that column's name, and `rows` has the row of each sensor.
    """

    def __init__(self, table: Table, factors: Wanted, style: Style, sensor: str | None = None) -> None:
        self.source = table.origin.source
        self._factors = Values(factors, style).read(table)
        if not self._factors:
            raise table.lacks(next(iter(factors)))
        candidates = table.other_names(factors) or table.names
        self.column = next((name for name in candidates if folded(name) == "sensor"), candidates[0])
        if sensor is not None and folded(sensor) in map(folded, candidates):
            self.column = sensor
        names = Values({self.column: _SENSOR_NAMES}, style).read(table)[self.column]
        self.rows: dict[str, int] = {}
        for row, name in enumerate(names):
            if name is None or name in self.rows:
                raise InputError(f"{table.origin.at(row, self.column)}: each sensor needs a name of its own")
            self.rows[name] = row
        check_no_gaps(self._factors, table.origin)

    def placed(self, columns: Mapping[str, Array], table: Table) -> dict[str, Array]:
        """The `columns` that were read from a long `table`, and the factors that they lack, by each row's sensor."""
        if self.column not in columns:
            raise InputError(
                f"{table.lacks(self.column)}; nor is there one response, with a column for each sensor of {self.source}"
            )
        own_rows = []
        for row, name in enumerate(columns[self.column]):
            own_row = self.rows.get(label(name))
            if own_row is None:
                raise InputError(f"{table.origin.at(row)}: {unknown_name('sensor', name or '', self.rows)}")
            own_rows.append(own_row)
        index = np.array(own_rows, int)
        return {name: values[index] for name, values in self._factors.items()} | dict(columns)
