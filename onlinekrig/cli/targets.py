"""The rows of --at: where to predict, and what else the file holds, which is written back beside the results."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Bools
from onlinekrig.cli.results import beside_points, write_table
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.extras import require
from onlinekrig.field.east_north import east_and_north_of
from onlinekrig.geo import crs as systems
from onlinekrig.geo.vector_output import is_vector_name, write_features
from onlinekrig.geo.vectors import UnknownLayer, vector_format
from onlinekrig.stream.state import State
from onlinekrig.tables import formats, reading
from onlinekrig.tables.point_files import AXES, PointFile
from onlinekrig.tables.style import Bounds, Column, Style, Wanted, folded, matched
from onlinekrig.tables.table import Origin, Table
from onlinekrig.tables.text import UNDECODED
from onlinekrig.tables.writing import unguarded

_KEPT_PREFIX = "input_"  # for a column of --at that has the name of a result


@dataclass(frozen=True)
class Targets:
    """The points of --at, and what is written back with their results."""

    state: State
    points: dict[str, Array]  # the factors of the rows that can be predicted, in the model's CRS
    origin: Origin  # of those rows
    usable: Bools  # which of all rows they are
    others: list[tuple[str, Sequence[Any]]]  # the names and cells of the columns that are no factors
    file: PointFile | None = None
    axes: Sequence[str] = ()  # the factors that the file's geometry gave

    @classmethod
    def read(cls, at: str, state: State, wanted: Wanted, style: Style) -> "Targets":
        """The wanted columns of a table or a GIS file. A gap is refused, but for a feature without geometry."""
        file, axes = None, ()
        if vector_format(at):
            file = _point_file(at, style)
            axes = _axes_from_geometry(file, state)
            table = file.table(systems.crs_of(state) if axes else None, axes or AXES)
        else:
            table = _whole_table(at, wanted, replace(style, sheet=None))  # --sheet is for the observations
        used = set(matched(table.names, wanted, at).values())
        others = [
            column for index, column in enumerate(zip(table.names, table.columns, strict=True)) if index not in used
        ]
        usable = np.ones(len(table.origin.lines), bool)
        if file is not None and axes:
            usable = ~np.isnan(file.places[:, 0])
            table = _only_rows(table, usable)
        points = reading.points_of(table, wanted, style)
        return cls(state, points, table.origin, usable, others, file, axes)

    def check(self, out: Path | None = None) -> None:
        """Refuse points that do not suit the model, and an `out` that they cannot be written to."""
        with self.origin.located():
            space, x = self.state.space.encode(self.points)
        systems.check_points(self.state, x, f" of {self.origin.source}")
        systems.warn_if_swapped(self.state, dict(zip(space.names, x.T, strict=True)), f" of {self.origin.source}")
        if is_vector_name(out):
            require("pyogrio", "geo", f"writing {out}")
            if self.file is None and east_and_north_of(self.state.space) is None:
                raise InputError(f"{out} needs factors that run east and north, such as x and y; write a .csv")

    def write(self, results: dict[str, Array], prefix: str, out: Path | None) -> None:
        """Write the factors, the results and then the other columns; or features, if the name of `out` asks."""
        factors = {name: self._for_all_rows(column) for name, column in self.points.items()}
        if self.file is not None:  # as they came, and not as they were reprojected
            factors |= dict(zip(self.axes, self.file.places.T, strict=False))
        columns = beside_points(factors, {name: self._for_all_rows(each) for name, each in results.items()}, prefix)
        if out is not None and is_vector_name(out) and self.file is not None:
            layer = self.file.layer
            added = {name: column for name, column in columns.items() if name not in factors}
            kept = _under_free_names(list(layer.typed_fields().items()), list(added))
            write_features(out, layer.shapes, kept | added, layer.crs or (self._crs if self.axes else None))
            return
        columns |= _under_free_names(self._other_texts(), list(columns))
        if out is not None and is_vector_name(out):
            east, north = (factors[name].astype(float) for name in east_and_north_of(self.state.space) or ())
            write_features(out, require("shapely", "geo", f"writing {out}").points(east, north), columns, self._crs)
        else:
            write_table({name: _with_empty_cells(column) for name, column in columns.items()}, out)

    @property
    def _crs(self) -> str | None:
        return systems.crs_of(self.state)

    def _for_all_rows(self, column: Array) -> Array:
        """A column of the usable rows, masked in the others."""
        if self.usable.all():
            return column
        whole = np.ma.array(np.zeros(len(self.usable), column.dtype), mask=True)
        whole[self.usable] = column
        return whole

    def _other_texts(self) -> list[tuple[str, Array]]:
        columns = []
        for name, cells in self.others:
            texts = [_text_of(cell) for cell in cells]
            if UNDECODED in name + "".join(texts):
                message = f"{self.origin.source}: the column {name!r} is not UTF-8, so letters are lost; see --encoding"
                warnings.warn(message, KrigingWarning, stacklevel=2)
            if name or any(texts):
                columns.append((name or "unnamed", np.array(texts, object)))
        return columns


def _point_file(at: str, style: Style) -> PointFile:
    """--sheet may be meant for the observations alone."""
    try:
        return PointFile.read(at, style)
    except UnknownLayer:
        return PointFile.read(at, replace(style, sheet=None))


def _axes_from_geometry(file: PointFile, state: State) -> Any:
    """The factors that a file's geometry gives: east and north, unless only its fields are sure to suit the model."""
    pair = east_and_north_of(state.space)
    if pair is None or systems.crs_of(state):
        return pair or ()
    names = set(map(folded, pair))
    if names != set(AXES) and names <= set(map(folded, file.layer.fields)):
        return ()
    observed = (state.readings.all().x[:, state.space.index(name)] for name in pair)
    if file.layer.crs and systems.is_geographic(file.layer.crs) and not systems.could_be_degrees(*observed):
        raise InputError(
            f"{file.source} is in degrees of longitude and latitude, but the observations are not, and have no CRS "
            "to reproject it to; give theirs with --crs"
        )
    return pair


def _whole_table(at: str, wanted: Wanted, style: Style) -> Table:
    """A table with the cells of every column. Some formats give only those that are asked for by name."""
    raw, name = formats.load(at, Bounds())
    table = formats.parse(raw, name, wanted, style, Bounds())
    unread = [other for other in table.other_names(wanted) if not any(table.columns[table.names.index(other)])]
    if table.separator or not unread:
        return table
    try:
        return formats.parse(raw, name, dict.fromkeys(unread, Column("text")) | dict(wanted), style, Bounds())
    except InputError as error:
        table.origin.notes.append(f"{error}, so the columns {', '.join(unread)} are left empty")
        return table


def _only_rows(table: Table, usable: Bools) -> Table:
    if usable.all():
        return table
    lines = np.asarray(table.origin.lines)
    table.origin.skipped(lines[~usable].tolist(), "without geometry, whose results stay empty")
    rows = np.flatnonzero(usable).tolist()
    origin = replace(table.origin, lines=lines[rows].tolist())
    return replace(table, origin=origin, columns=[[cells[row] for row in rows] for cells in table.columns])


def _under_free_names(columns: list[tuple[str, Array]], taken: list[str]) -> dict[str, Array]:
    """The columns by name, with a prefix where that is taken. Results keep theirs, as programs look for them."""
    used = {name.casefold() for name in taken}
    own = {name.casefold() for name, _ in columns}
    named = {}
    for name, column in columns:
        free = name
        while free.casefold() in used or (free != name and free.casefold() in own):
            free = _KEPT_PREFIX + free
        used.add(free.casefold())
        named[free] = column
    return named


def _text_of(cell: Any) -> str:
    if isinstance(cell, str):
        return unguarded(cell)  # the writer guards it again
    if isinstance(cell, list | dict):
        return json.dumps(cell, ensure_ascii=False, default=str)
    return "" if cell is None else str(cell)


def _with_empty_cells(column: Array) -> Array:
    return np.array(column.tolist(), object) if np.ma.is_masked(column) else column
