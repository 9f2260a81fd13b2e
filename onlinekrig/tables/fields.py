"""The spec's key `fields`: where a record holds what a model knows by another name.

A path such as "object.dust.pm10" leads through objects and lists. It needs no quoting: the record's own keys
show which of its dots divide it, so "SDS0X1.PM2.5" finds the key "PM2.5", and a column may be named like a path.
"""

import re
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import islice
from typing import Any

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.tables.style import Column, Wanted, matched
from onlinekrig.tables.table import Table

NOISE = "noise"  # an optional column: the variance of that reading's error
MESSAGE_ID = "message_id"  # tells equal messages apart
SENSOR = "sensor"  # in `fields` it stands for the column of ids, whatever that is called
_LONGEST_PATH = 200  # characters; this also bounds the depth of a search
_MOST_PATHS = 16  # for one name
_SUGGESTED_PATHS = 200  # of a record, among which a likely one is looked for
_INDEX = re.compile(r"\[(-?[0-9]{1,9})\](?:\.|$)|(-?[0-9]{1,9})(?:\.|$|(?=\[))|\[(-?[0-9]{1,9})\](?=\[)")
_ABSENT: Any = object()  # unlike null, which says that nothing was measured


class Fields:
    """Gives records and tables the model's own names. `given` has a path, or several to try in turn, for some.

    A name whose paths are all absent is read under that name itself, so that exports and clients need not know
    the paths. But `noise` never is, and nor is a response in a record that has any of the other paths: there a
    key of that name is the device's, and may well be a raw value.
    """

    def __init__(
        self,
        given: Mapping[str, str | Sequence[str]],
        factors: Sequence[str] = (),
        responses: Sequence[str] = (),
        sensor: str | None = None,
    ) -> None:
        sensor = sensor or SENSOR
        known = list(dict.fromkeys([*factors, *responses, sensor, NOISE, MESSAGE_ID]))
        self.paths: dict[str, tuple[str, ...]] = {}
        for name, paths in given.items():
            own_name = sensor if name == SENSOR and name not in known else name
            if own_name not in known:
                raise InputError(f"fields: {unknown_name('factor, response or key', name, known)}")
            if own_name in self.paths:
                raise InputError(f"fields: {SENSOR} and {sensor} are the same; give only one")
            self.paths[own_name] = _checked_paths(name, paths)
        self._responses = frozenset(responses)
        # A key `noise` that holds a response or a factor, say in decibels, is no variance as well.
        is_used = any(NOISE in paths for paths in self.paths.values())
        self._hides_noise = NOISE not in (*factors, *responses, sensor) and (NOISE in self.paths or is_used)

    def __bool__(self) -> bool:
        return bool(self.paths)

    def only(self, names: Collection[str]) -> "Fields":
        """These fields, for records that hold no more than `names`."""
        narrowed = copy(self)
        narrowed.paths = {name: paths for name, paths in self.paths.items() if name in names}
        return narrowed

    def of_record(self, record: dict[str, Any]) -> dict[str, Any]:
        """The record with a key for each name that it holds. Its other keys stay, so that errors can list them."""
        if not self.paths:
            return record
        found = {}
        has_paths = False
        for name, paths in self.paths.items():
            for path in paths:
                value = _at(record, path)
                if value is not _ABSENT:
                    found[name] = value
                    has_paths = has_paths or path != name
                    if value is not None and value != "":
                        break
        named = dict(record)
        if has_paths:
            for name in self._responses.intersection(self.paths):
                named.pop(name, None)
        if self._hides_noise:
            named[NOISE] = None
        return named | found

    def as_sent(self, record: dict[str, Any]) -> dict[str, Any]:
        """A record from which `of_record` gives this one."""
        unmapped = {name: value for name, value in record.items() if name not in self.paths}
        return unmapped | {paths[0]: record[name] for name, paths in self.paths.items() if name in record}

    def in_header(self, wanted: Wanted) -> dict[str, Column]:
        """The wanted columns, also by the names that they may have in a table."""
        by_path = {path: wanted[name] for name, paths in self.paths.items() if name in wanted for path in paths}
        return by_path | dict(wanted)

    def of_table(self, table: Table, wanted: Wanted) -> Table:
        """The table with a column for each name that it holds. Paths are matched as loosely as names are."""
        if not self.paths:
            return table
        names = list(table.names)
        for spelling, index in matched(table.names, self.in_header(wanted), table.origin.source).items():
            names[index] = spelling
        changed = [*self.paths, NOISE] if self._hides_noise else list(self.paths)
        paths = [path for each in self.paths.values() for path in each]
        used = {
            name: cells
            for name, cells in zip(names, table.columns, strict=True)
            if name and (name in changed or any(path.startswith(name) for path in paths))
        }
        # Where records became columns, None also stands for a key that was absent.
        rows = zip(*used.values(), strict=True)
        records = [
            self.of_record({name: cell for name, cell in zip(used, row, strict=True) if cell is not None})
            for row in rows
        ]
        in_header = self.of_record(dict.fromkeys(used))
        columns = [(name, cells) for name, cells in zip(names, table.columns, strict=True) if name not in changed]
        for name in dict.fromkeys(changed):
            if name in in_header or any(name in record for record in records):
                columns.append((name, [record.get(name) for record in records]))
        return replace(table, names=[name for name, _ in columns], columns=[cells for _, cells in columns])

    def lacks(self, name: str, record: Mapping[str, Any]) -> InputError:
        """The error for a record without `name`, which suggests where it may be."""
        if name not in self.paths:
            error = unknown_name("key", name, record)
            is_nested = any(isinstance(value, dict) for value in record.values())
            return InputError(f"{error}; if it is nested, give its path under fields") if is_nested else error
        present = [path for path in islice(_paths_in(record), _SUGGESTED_PATHS) if path not in (*self.paths, NOISE)]
        first, *others = self.paths[name]
        if name in record:
            return InputError(f"fields.{name}: {first!r} is empty")
        tried = f"; nor is there {' or '.join(map(repr, others))}" if others else ""
        return InputError(f"fields.{name}: {unknown_name('key', first, present)}{tried}")

    def missing_column(self, name: str, table: Table) -> InputError:
        """The error for a table without `name`."""
        if name not in self.paths:
            return table.lacks(name)
        first_row = {key: next(iter(cells), None) for key, cells in zip(table.names, table.columns, strict=True) if key}
        return InputError(f"{table.origin.source}: {self.lacks(name, first_row)}")


NO_FIELDS = Fields({})


def _checked_paths(name: str, given: str | Sequence[str]) -> tuple[str, ...]:
    paths = (given,) if isinstance(given, str) else tuple(given)
    if not 0 < len(paths) <= _MOST_PATHS or not all(0 < len(path) <= _LONGEST_PATH for path in paths):
        raise InputError(
            f"fields.{name}: give a path of 1 to {_LONGEST_PATH} characters, or a list of up to {_MOST_PATHS} paths"
        )
    return paths


def _at(value: Any, path: str) -> Any:
    """What a path leads to, or _ABSENT. Of the keys that it could begin with, the longest is tried first."""
    if not path:
        return value
    if isinstance(value, dict):
        if path in value:
            return value[path]
        end = len(path)
        while (end := max(path.rfind(".", 0, end), path.rfind("[", 0, end))) > 0:
            rest = path[end:].removeprefix(".")
            if rest and path[:end] in value and (found := _at(value[path[:end]], rest)) is not _ABSENT:
                return found
    elif isinstance(value, list) and (step := _INDEX.match(path)):
        index = int(step[1] or step[2] or step[3])
        if -len(value) <= index < len(value):
            return _at(value[index], path[step.end() :])
    return _ABSENT


def _paths_in(record: Mapping[str, Any]) -> Iterator[str]:
    """The path of each value, the shallowest first. Of a list, only its first item is looked into."""
    waiting = deque(islice(record.items(), _SUGGESTED_PATHS))
    while waiting:
        path, value = waiting.popleft()
        path = path[:_LONGEST_PATH]
        if isinstance(value, dict) and value:
            waiting.extend((f"{path}.{key}", inner) for key, inner in islice(value.items(), _SUGGESTED_PATHS))
        elif isinstance(value, list) and value:
            waiting.append((f"{path}[0]", value[0]))
        else:
            yield path
