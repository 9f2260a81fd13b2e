"""Suggestions with no more digits than a person can set, which still meet the constraints."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.region import Region
from onlinekrig.design.space import DesignSpace, Params, Range
from onlinekrig.design.trials import Trial
from onlinekrig.errors import InputError

SHEET_DIGITS = 4  # a thousandth of a range or finer, which few results can tell apart
_MOST_DIGITS = 15  # that a spreadsheet keeps
_MOST_ADDED = 5  # digits, to meet a constraint or to differ from an earlier trial
_FARTHEST_STEPS = 20  # that a factor may move to mend a constraint


class Shortener:
    """Rounds the free continuous factors to `digits` digits of their range, or of their value on a log scale."""

    def __init__(self, plan: StudyPlan, digits: int | None) -> None:
        if digits is not None and not (isinstance(digits, int | np.integer) and 1 <= digits <= _MOST_DIGITS):
            raise InputError(f"digits must be a whole number from 1 to {_MOST_DIGITS}, not {digits!r}")
        self._plan = plan
        self._digits = digits
        space = plan.space
        columns = np.flatnonzero(space.continuous & space.free).tolist()
        self._ranges = {space.names[column]: space.ranges[column] for column in columns}
        self._grids: dict[int, Region | None] = {}
        self._done: dict[tuple[object, ...], Params] = {}  # so that replicates within a batch stay alike

    def shortened(self, params: Params, trials: Sequence[Trial]) -> Params:
        """The params with as few digits as will do. A candidate or a replicate stays as it is."""
        plan = self._plan
        if self._digits is None or plan.candidates:
            return params
        taken = [trial.params for trial in trials if trial.status != "withdrawn"]
        settings = tuple(params.values())
        if settings not in self._done:
            self._done[settings] = params if params in taken else self._shortest(params, self._digits, taken)
        return dict(self._done[settings])

    def _shortest(self, params: Params, fewest: int, taken: Sequence[Params]) -> Params:
        for digits in range(fewest, fewest + _MOST_ADDED + 1):
            short = params | {name: _rounded(factor, params[name], digits) for name, factor in self._ranges.items()}
            if not self._holds(short):
                short = self._mended(params, short, digits)
            if self._holds(short) and short not in taken:
                return short
        return params

    def _holds(self, params: Params) -> bool:
        return bool(self._plan.region.holds(self._plan.space.encode([params]))[0])

    def _mended(self, params: Params, short: Params, digits: int) -> Params:
        """`short` with its constrained factors moved to the nearest round numbers that do, if there are such."""
        if digits not in self._grids:
            self._grids[digits] = self._grid(digits)
        grid = self._grids[digits]
        if grid is None:
            return short
        for point in grid.snapped(grid.space.encode([params])):
            moved = {name: value for name, value in grid.space.decode(point).items() if name in self._ranges}
            gaps = [abs(moved[name] - params[name]) * 10.0 ** _decimals(self._ranges[name], digits) for name in moved]
            if max(gaps, default=0) <= _FARTHEST_STEPS:
                return short | moved
        return short

    def _grid(self, digits: int) -> Region | None:
        """The region of the constrained factors, in steps of their last digit. None if no such point is allowed."""
        plan = self._plan
        names = [name for name, column in zip(plan.space.names, plan.region.normals.T, strict=True) if column.any()]
        factors = {name: plan.space.factors[name] for name in names}
        with suppress(InputError):
            for name in self._ranges.keys() & factors.keys():
                factor = self._ranges[name]
                decimals = _decimals(factor, digits)
                low = round(factor.low, decimals)
                step = float(f"1e{-decimals}")
                factors[name] = Range(low if low >= factor.low else round(low + step, decimals), factor.high, step=step)
            grid = Region(DesignSpace(factors), plan.constraints)
            held = {name: value for name, value in plan.space.held.items() if name in factors}
            return grid.holding(held) if held else grid
        return None


def _decimals(factor: Range, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(factor.high - factor.low) + 1e-9)  # 0.3 - 0.2 is just below 0.1


def _rounded(factor: Range, value: float, digits: int) -> float:
    """A round number within the range, or else its end."""
    decimals = _decimals(factor, digits)
    if factor.log:
        decimals = max(decimals, digits - 1 - math.floor(math.log10(value)))
    return float(min(max(round(value, decimals) + 0.0, factor.low), factor.high))  # adding zero mends -0.0
