"""Which trial a told row is about, if any. Its settings may be rounded, and its id may be another table's."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.bench.told_rows import Row
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.rounding import Box, digits_of
from onlinekrig.design.settings.space import Params
from onlinekrig.design.trials import Trial, with_status
from onlinekrig.errors import InputError
from onlinekrig.field.columns import is_number
from onlinekrig.tables.text import excerpt

_SHEET_PRECISION = 1e-13  # relative; a spreadsheet keeps 15 digits
_SHORT_DIGITS = 4  # a number with no more is copied as it stands
_NEAR = 0.05  # of a range; so far may a dial be from what was asked
_CHANCE_AT_AN_END = 0.5  # that two runs share an end of a range, as designs favour the ends
# How rarely earlier data may agree with a trial by luck.
_UNLIKELY = 0.02  # in one row, for it to speak for its table
_UNMISTAKABLE = 0.005  # in any row of a table, for that row to need no others


class Recognizer:
    """Compares the rows of one table with the trials as they stood before it."""

    def __init__(self, plan: StudyPlan, trials: Sequence[Trial], rows: Sequence[Row]) -> None:
        self._plan = plan
        self._space = plan.space
        self._trials = list(trials)
        self._rows = rows

    def is_complete(self, row: Row) -> bool:
        return len(row.stated) == len(self._space.names)

    def numbered(self, row: Row) -> Trial | None:
        """The trial that has the row's id as its own."""
        if row.id is None or not is_number(row.id):
            return None
        number = float(row.id)
        return self._trials[int(number)] if number.is_integer() and 0 <= number < len(self._trials) else None

    def earlier(self, row: Row) -> list[Trial]:
        """The trials that came with the row's id in earlier data."""
        return self._by_earlier_id.get(row.id, [])

    def own_trial(self, row: Row, insists: bool) -> Trial | None:
        """The trial that a row names by its id, or None for a row that only its settings can place.

        A row with every factor may be from a table with ids of its own, unless the user `insists`.
        """
        trial = self.numbered(row)
        if row.id is not None and not self.is_complete(row):
            return self._named_by(row)
        if trial is None or (self._was_imported(row) and not self._repeats(row, trial)):
            return None
        if insists or self._chance_of_agreeing(row, trial) * len(self._rows) <= _UNMISTAKABLE:
            return trial
        if not self._is_own_sheet:
            return None
        return trial if self._resembles(row, trial) or self._has_only_own_ids else None

    def _named_by(self, row: Row) -> Trial:
        """The trial of a row that lacks some factor, so that its id must be known."""
        trial = self.numbered(row)
        if trial is not None and row.stated and self._has_complete_rows and not self._is_own_sheet:
            problem = "the table seems to have ids of its own"
        elif trial is not None:
            return trial
        elif len(self.earlier(row)) == 1:
            return self.earlier(row)[0]
        else:
            problem = (
                f"the study has {'several results' if self.earlier(row) else 'no trial'} with id {excerpt(row.id)}"
            )
        lacking = ", ".join(name for name in self._space.names if name not in row.stated)
        raise InputError(f"{problem}; as earlier data, the row lacks {lacking}")

    @cached_property
    def _has_complete_rows(self) -> bool:
        return any(row.id is not None and self.is_complete(row) for row in self._rows)

    def at_settings(self, row: Row, params: Params) -> list[Trial]:
        """The trials that a row without a trial's id may be about: those at its params, then those that round to it."""
        if row.misfits:
            return [trial for trial in self._trials if same(trial.params, params)]
        inside = self._rounding_to(params)
        exact = [trial for trial in self._aside + inside if same(trial.params, params)]
        if row.id is None:
            is_trusted = self._mostly_rounds_to_trials or self._is_no_accident(params)
        else:  # an id of another table does not name a run that was asked for, unless the settings prove it
            is_trusted = self._is_no_accident(params)
            exact = [trial for trial in exact if is_trusted or trial.asked_at is None]
            exact = [trial for trial in exact if trial.earlier_id in (None, row.id)]
        is_late_assay = row.result is not None and row.result["status"] == "pending"
        rounded = [trial for trial in inside if trial.asked_at is not None or is_late_assay] if is_trusted else []
        return exact + [trial for trial in rounded if not same(trial.params, params)]

    def candidate_for(self, params: Params) -> Params:
        """The one candidate that rounds to the params, or else the params.

        0.3 stands for a candidate of 1/3, which nobody writes in full, but not for one of 0.32.
        """
        candidates = self._plan.candidates
        if not candidates:
            return params
        found = Box.around(self._space, params).find(self._plan.candidate_points)
        if not len(found):
            found = Box.around(self._space, params, coarse=True).find(self._plan.candidate_points)
            if len(found) == 1 and not _differs_only_in_long_numbers(candidates[found[0]], params):
                return params
        return dict(candidates[found[0]]) if len(found) == 1 else params

    def changed_factors(self, params: Params, trial: Trial) -> list[str]:
        """The factors in which the params are not the trial's, even allowing for rounding."""
        if trial.id not in self._placed:
            return [name for name in params if params[name] != trial.params[name]]
        agrees = Box.around(self._space, params).agrees(self._points[trial.id])
        return [name for name, is_same in zip(self._space.names, agrees, strict=True) if not is_same]

    @cached_property
    def _by_earlier_id(self) -> dict[str | None, list[Trial]]:
        found: dict[str | None, list[Trial]] = {}
        for trial in self._trials:
            if trial.earlier_id is not None:
                found.setdefault(trial.earlier_id, []).append(trial)
        return found

    @cached_property
    def _placed(self) -> set[int]:
        """The ids of the trials whose params the space can encode."""
        placed = {trial.id for trial in self._trials}
        for trial in with_status(self._trials, "aside", "withdrawn"):
            try:
                self._space.checked(trial.params)
            except InputError:
                placed.remove(trial.id)
        return placed

    @cached_property
    def _aside(self) -> list[Trial]:
        return [trial for trial in self._trials if trial.id not in self._placed]

    @cached_property
    def _points(self) -> Floats:
        """(n, d) where each trial lies, with NaN for one that has no place."""
        points = np.full((len(self._trials), len(self._space.names)), np.nan)
        ids = sorted(self._placed)
        points[ids] = self._plan.points_of([self._trials[each] for each in ids])
        return points

    def _rounding_to(self, params: Params) -> list[Trial]:
        return [self._trials[each] for each in Box.around(self._space, params).find(self._points)]

    def _was_imported(self, row: Row) -> bool:
        params = row.stated if row.misfits else self.candidate_for(row.stated)
        return any(same(trial.params, params) for trial in self.earlier(row))

    def _repeats(self, row: Row, trial: Trial) -> bool:
        """Whether the trial has the row's value already."""
        value = None if row.result is None else row.result["value"]
        return value is not None and trial.value is not None and is_same(value, trial.value)

    @cached_property
    def _is_own_sheet(self) -> bool:
        """Whether most of the rows that have an id and every factor resemble the trial of that id."""
        pairs = [(row, self.numbered(row)) for row in self._rows if row.id is not None and self.is_complete(row)]
        votes = [trial is not None and self._resembles(row, trial) for row, trial in pairs]
        # Runs that were added at the foot of a sheet do not count against it, if the others leave no doubt.
        known = [(row, trial) for row, trial in pairs if trial is not None]
        luck = math.prod(self._chance_of_agreeing(row, trial) for row, trial in known)
        return 2 * sum(votes) > len(votes) or (sum(votes) == len(known) and luck <= _UNMISTAKABLE) or self._is_proven

    @cached_property
    def _is_proven(self) -> bool:
        """Whether half of the rows are their trials beyond doubt."""
        pairs = [(row, self.numbered(row)) for row in self._rows if row.id is not None]
        chances = [1.0 if trial is None else self._chance_of_agreeing(row, trial) for row, trial in pairs]
        return 2 * sum(chance * len(chances) <= _UNMISTAKABLE for chance in chances) >= len(chances)

    @cached_property
    def _has_only_own_ids(self) -> bool:
        """Whether each id in the table is a trial's, and occurs once."""
        named = [self.numbered(row) for row in self._rows if row.id is not None]
        counts = Counter(None if trial is None else trial.id for trial in named)
        return None not in counts and max(counts.values()) == 1

    def _resembles(self, row: Row, trial: Trial) -> bool:
        stated = row.stated if row.misfits else self.candidate_for(row.stated)
        if same(trial.params, stated) or self._chance_of_agreeing(row, trial) <= _UNLIKELY:
            return True
        if trial.id not in self._placed:
            return False
        params = self._fitting(row, trial)
        gaps = np.abs(self._space.encode([params])[0] - self._points[trial.id])
        # The same value under the same id, with one factor changed, corrects a slip in that factor.
        return bool((gaps <= _NEAR).all()) or (
            self._repeats(row, trial) and len(self.changed_factors(params, trial)) < 2
        )

    def _fitting(self, row: Row, trial: Trial) -> Params:
        """The trial's params, changed as far as the row says and the space allows."""
        return trial.params | {name: value for name, value in row.stated.items() if name not in row.misfits}

    def _chance_of_agreeing(self, row: Row, trial: Trial) -> float:
        """About how often an unrelated run would share as much with the trial as the row does."""
        if trial.id not in self._placed:
            return 1.0
        box = Box.around(self._space, self._fitting(row, trial))
        is_stated = np.array([name in row.stated and name not in row.misfits for name in self._space.names])
        agrees = box.agrees(self._points[trial.id]) & is_stated
        return min(float(self._chances(box)[agrees].prod()) * math.comb(len(agrees), int(agrees.sum())), 1.0)

    def _is_no_accident(self, params: Params) -> bool:
        """Whether hardly any unrelated table would have a row that a trial rounds to so closely."""
        chance = float(self._chances(Box.around(self._space, params)).prod())
        return chance * self._asked_count * len(self._rows) <= _UNMISTAKABLE

    @cached_property
    def _asked_count(self) -> int:
        return sum(trial.asked_at is not None for trial in self._trials)

    @cached_property
    def _mostly_rounds_to_trials(self) -> bool:
        rows = [row for row in self._rows if row.id is None and self.is_complete(row) and not row.misfits]
        return 2 * sum(bool(self._rounding_to(row.stated)) for row in rows) >= len(rows)

    def _chances(self, box: Box) -> Floats:
        """(d,) the chance that an unrelated run lies in the box, factor by factor."""
        at_an_end = self._space.continuous & ((box.low <= 0) | (box.high >= 1))
        return np.asarray(np.where(at_an_end, _CHANCE_AT_AN_END, np.maximum(box.high - box.low, self._least_chances)))

    @cached_property
    def _least_chances(self) -> Floats:
        """(d,) one over the number of settings, or zero for a factor that can have any."""
        if self._plan.candidates:
            counts = [len(np.unique(column)) for column in self._plan.candidate_points.T]
        else:
            counts = [self._space.setting_count(column) for column in range(len(self._space.names))]
        return np.array([1 / count if count else 0.0 for count in counts])


def _differs_only_in_long_numbers(original: Params, params: Params) -> bool:
    digits = [digits_of(value) for name, value in original.items() if value != params[name]]
    return all(first - last >= _SHORT_DIGITS for first, last in digits)


def is_same(first: Any, second: Any) -> bool:
    """Whether two values are equal, but for the digits that a spreadsheet drops."""
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_SHEET_PRECISION)
    return bool(first == second)


def same(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether the second mapping has the same value for each name of the first."""
    return all(name in second and is_same(value, second[name]) for name, value in first.items())
