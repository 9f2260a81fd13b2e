"""The ids that users give their sensors, and the numbers that stand for them in a batch."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from onlinekrig.arrays import Array, Ints
from onlinekrig.errors import InputError
from onlinekrig.field.columns import QUOTED_LENGTH, as_array, is_missing, is_named, label, named_columns

NO_SENSOR = -1  # the number for a reading that names none
NO_SENSOR_COLUMN = "this model tells no sensors apart; make it with sensor=..."

# A model remembers every id for good, so these bound what a faulty sender can make it hold.
MAX_SENSORS = 100_000
MAX_ID_CHARACTERS = 200

SensorId: TypeAlias = str | int | float


class SensorNames(tuple[SensorId, ...]):
    """The ids that a model has met, each as it was first given. As with categories, 3, 3.0 and "3" are one."""

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {label(name): number for number, name in enumerate(self)}

    def number_of(self, given: Any) -> int:
        """The position of an id, or NO_SENSOR if it is not among them."""
        return self._numbers.get(label(given), NO_SENSOR)

    def extended(self, new: Iterable[SensorId]) -> "SensorNames":
        return SensorNames((*self, *new))

    def encode(self, given: Any, count: int, column: str) -> tuple["SensorNames", Ints]:
        """These names with any new ones, and the numbers of `count` readings' ids. One id may stand for all."""
        ids = as_array(given, column)
        if ids.shape not in ((), (count,)):
            raise InputError(f"{column} has shape {ids.shape}, but {count} points need one id or {(count,)}")
        known = self._numbers
        new: dict[str, int] = {}
        new_names = []
        numbers = []
        for row, value in enumerate(np.atleast_1d(ids)[:count].tolist()):
            text = value if type(value) is str else label(value)
            number = known.get(text, new.get(text))
            if number is None and (is_missing(value) or text == ""):
                number = NO_SENSOR
            elif number is None:
                new_names.append(_checked(value, row, column))
                number = new[text] = len(self) + len(new)
                if number >= MAX_SENSORS:
                    raise InputError(f"row {row}: a model tells at most {MAX_SENSORS:,} values of {column} apart")
            numbers.append(number)
        names = self.extended(new_names) if new_names else self
        return names, np.array(numbers * count if ids.ndim == 0 else numbers, np.int64)

    def decode(self, numbers: Ints) -> Array:
        """The ids as objects, with None for NO_SENSOR."""
        return np.array([None if number < 0 else self[number] for number in numbers.tolist()], object)


def _checked(value: Any, row: int, column: str) -> SensorId:
    """A new id as plain text or a plain number, which JSON can hold."""
    if isinstance(value, np.generic):
        value = value.item()
    quoted = f"row {row}: {column} = {str(value)[:QUOTED_LENGTH]!r}"
    if isinstance(value, bool) or not isinstance(value, str | int | float) or value in (np.inf, -np.inf):
        raise InputError(f"{quoted} is no sensor id; give text or a finite number")
    if len(label(value)) > MAX_ID_CHARACTERS:
        raise InputError(f"{quoted} is longer than the {MAX_ID_CHARACTERS} characters that a sensor id may have")
    # A column of whole numbers turns into floats as soon as one is missing.
    return int(value) if isinstance(value, float) and value.is_integer() else value


def column_in(at: Any, y: Any, column: str) -> Array:
    """The column of ids, from the table of points or else from that of the responses."""
    problems = []
    for table in filter(is_named, (at, y)):
        try:
            return named_columns(table, [column])[0]
        except InputError as error:
            problems.append(str(error))
    problem = problems[0] if problems else "the readings have no named columns"
    raise InputError(f"{problem}; give each reading's sensor in the column {column!r}, or as sensor=...")
