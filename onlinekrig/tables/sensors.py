"""Tables whose places stand in another table: with a column for each sensor, or one that names it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import label
from onlinekrig.tables.style import Column, Style, Wanted, folded, matched
from onlinekrig.tables.table import Table
from onlinekrig.tables.values import Values, gaps


def lengthened(table: Table, sensors: Collection[str], sensor: str, responses: Sequence[str], wanted: Wanted) -> Table:
    """A wide table with a row for each reading. Any other table is returned as it is."""
    if len(responses) != 1 or not sensors or responses[0] in (kept := table.select(wanted)):
        return table
    places = matched(table.names, [name for name in sensors if name not in wanted], table.origin.source)
    if not places:
        return table
    kept.pop(sensor, None)
    used = {*places.values(), *matched(table.names, wanted, table.origin.source).values()}
    if unused := [name for at, name in enumerate(table.names) if name and at not in used]:
        table.origin.notes.append(
            f"{table.origin.source}: no position is known for {', '.join(unused)[:400]}; not used"
        )
    count = len(table.origin.lines)
    columns = {name: [cell for cell in cells for _ in places] for name, cells in kept.items()}
    columns[sensor] = list(places) * count
    columns[responses[0]] = [table.columns[at][row] for row in range(count) for at in places.values()]
    origin = replace(table.origin, lines=[line for line in table.origin.lines for _ in places])
    return Table(origin, list(columns), list(columns.values()), table.separator)


class Positions:
    """The sensors' names are in the column `sensor`, or else in the first that is no factor."""

    def __init__(self, table: Table, factors: Wanted, style: Style) -> None:
        self.source, self._columns = table.origin.source, Values(factors, style).read(table)
        places = matched(table.names, factors, self.source).values()
        others = [name for at, name in enumerate(table.names) if name and at not in places] or table.names
        if not self._columns:
            raise table.lacks(next(iter(factors)))
        self.column = next((name for name in others if folded(name) == "sensor"), others[0])
        names = Values({self.column: Column("text", ("NA",))}, style).read(table)[self.column]
        self.rows: dict[str, int] = {}
        for row, name in enumerate(names):
            if name is None or self.rows.setdefault(name, row) != row:
                raise InputError(f"{table.origin.at(row, self.column)}: each sensor needs a name of its own")
        for name, column in self._columns.items():
            if gaps(column).any():
                raise InputError(f"{table.origin.at(int(gaps(column).argmax()))}: {name} is missing")

    def placed(self, columns: Mapping[str, Array], table: Table) -> dict[str, Array]:
        """With the factors that `columns` leave out."""
        if self.column not in columns:
            raise InputError(
                f"{table.lacks(self.column)}; nor is there one response, with a column for each sensor of {self.source}"
            )
        for row, name in enumerate(columns[self.column]):
            if label(name) not in self.rows:
                raise InputError(f"{table.origin.at(row)}: {unknown_name('sensor', name or '', self.rows)}")
        at = np.array([self.rows[label(name)] for name in columns[self.column]], int)
        return {name: column[at] for name, column in self._columns.items()} | dict(columns)
