"""Suggestions with no more digits than a person can set, which still meet the constraints."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.constraint_text import parse_constraint
from onlinekrig.design.settings.snapping import Rules, nudged
from onlinekrig.design.settings.space import DesignSpace, Params, Range
from onlinekrig.design.trials import Trial
from onlinekrig.errors import InputError

SHEET_DIGITS = 4  # a thousandth of a range or finer, which few results can tell apart
_MOST_DIGITS = 15  # that a spreadsheet keeps
_MOST_ADDED = 5  # digits, to meet a constraint or to differ from an earlier trial
_BALANCE_DIGITS = 12  # enough to meet an equality but for round-off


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
        plan = self._plan
        for digits in range(fewest, fewest + _MOST_ADDED + 1):
            for short in self._attempts(params, digits):
                holds = plan.region.holds(plan.space.encode([short]))[0] and plan.space.contains(short)
                if holds and short not in taken:
                    return short
        return params

    def _attempts(self, params: Params, digits: int) -> Iterator[Params]:
        """Short forms of the params, the plainest first. They may break a constraint."""
        short = params | {name: _rounded(factor, params[name], digits) for name, factor in self._ranges.items()}
        yield short
        region = self._plan.region
        tied = [name for name in self._ranges if region.tied[region.space.names.index(name)]]
        if tied:
            yield short | self._nudged(params, tied, digits)
            yield short | self._balance(short, tied)

    def _nudged(self, params: Params, tied: list[str], digits: int) -> Params:
        """Round values for the tied factors, with a few last digits moved to meet the constraints."""
        plan = self._plan
        try:
            grid = {name: _in_steps(self._ranges[name], digits) for name in tied}
        except InputError:  # the range is too narrow, or too far from zero, for such steps
            return {}
        space = DesignSpace(plan.space.factors | grid)
        normals, bounds, equal = zip(*(parse_constraint(text, space) for text in plan.constraints), strict=True)
        space.free = np.isin(space.names, tied)
        (space.held_point,) = wanted = space.encode([params])
        moved = space.decode(nudged(Rules(space, np.array(normals), np.array(bounds), np.array(equal)), wanted)[0])
        return {name: float(moved[name]) for name in tied}

    def _balance(self, short: Params, tied: list[str]) -> Params:
        """Longer values for as few factors as make the equalities hold, like the water that makes up a recipe."""
        region = self._plan.region
        space = region.space
        (point,) = space.encode([short])
        normals = region.normals[region.equal]
        columns: list[int] = []
        for column in sorted(map(space.names.index, tied), key=lambda each: abs(point[each] - 0.5)):  # by their room
            if len(normals) and np.linalg.matrix_rank(normals[:, [*columns, column]]) > len(columns):
                columns.append(column)
        if not columns:
            return {}
        point[columns] += np.linalg.lstsq(normals[:, columns], region.bounds[region.equal] - normals @ point)[0]
        exact = space.decode(point)
        names = [space.names[column] for column in columns]
        return {name: _rounded(self._ranges[name], exact[name], _BALANCE_DIGITS) for name in names}


def _in_steps(factor: Range, digits: int) -> Range:
    """The round numbers of a linear range."""
    decimals = _decimals(factor, digits)
    step = float(f"1e{-decimals}")
    low = round(factor.low, decimals)
    return Range(low if low >= factor.low else round(low + step, decimals), factor.high, step=step)


def _decimals(factor: Range, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(factor.high - factor.low) + 1e-9)  # 0.3 - 0.2 is just below 0.1


def _rounded(factor: Range, value: float, digits: int) -> float:
    """A round number within the range, or else its end."""
    decimals = _decimals(factor, digits)
    if factor.log:
        decimals = max(decimals, digits - 1 - math.floor(math.log10(value)))
    return float(min(max(round(value, decimals) + 0.0, factor.low), factor.high))  # adding zero mends -0.0
