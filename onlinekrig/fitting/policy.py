"""When the parameters are due to be estimated again."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field import times

_CLIP = 2.5  # a score beyond this counts as this, so that no one outlier decides
NORMAL_LEVEL = 0.9776  # the mean of min(z², 2.5²) for a standard normal z
_RATIO = 2.0  # the change in variance that the test is tuned to
STALE = "the innovations do not match the parameters"


def level_of(scores: Floats) -> float:
    """What the test expects of new scores, given a fit's own. Heavy tails lower it."""
    squares = np.minimum(np.abs(scores[np.isfinite(scores)]), _CLIP) ** 2
    return float((squares.sum() + 50 * NORMAL_LEVEL) / (len(squares) + 50))


@dataclass(frozen=True)
class Watch:
    """What has happened since the last fit."""

    fitted_rows: int = 0
    older_rows: int = 0  # held then, but from before the last change of regime
    since: int = 0  # the id at which that regime began
    fitted_at: float = 0.0  # by the clock
    level: float = NORMAL_LEVEL  # the mean clipped squared score on the rows of that fit
    arrived: int = 0
    revised: int = 0  # rows corrected or forgotten
    too_narrow: float = 0.0  # two CUSUM statistics, in log-likelihood units
    too_wide: float = 0.0
    peak: float = 0.0
    changed_at: int = 0  # the id from which the statistic that peaked had been rising
    rising_from: tuple[int, int] = (0, 0)
    needed: str = ""  # why the parameters cannot serve the data as they are

    def after(self, scores: Floats, first_id: int, rows: int) -> "Watch":
        """With `rows` more observations, whose ids begin at `first_id`."""
        scores = scores[~np.isnan(scores)]
        statistics, rising = [self.too_narrow, self.too_wide], list(self.rising_from)
        peak, changed_at = self.peak, self.changed_at
        if len(scores):
            squares = np.minimum(np.abs(scores), _CLIP) ** 2 * (NORMAL_LEVEL / self.level)
            for side, ratio in enumerate((_RATIO, 1 / _RATIO)):
                walk = statistics[side] + np.cumsum(squares * ((1 - 1 / ratio) / 2) - math.log(ratio) / 2)
                path = walk - np.minimum.accumulate(np.minimum(walk, 0))
                top, resting = int(path.argmax()), np.flatnonzero(path == 0)
                ids = first_id + (resting + 1) * rows // len(scores)
                if path[top] > peak:
                    peak, changed_at = (float(path[top]), int(ids[resting < top].max(initial=rising[side])))
                statistics[side], rising[side] = float(path[-1]), int(ids.max(initial=rising[side]))
        return replace(
            self,
            arrived=self.arrived + rows,
            too_narrow=statistics[0],
            too_wide=statistics[1],
            peak=peak,
            changed_at=changed_at,
            rising_from=(rising[0], rising[1]),
        )

    def after_revising(self, rows: int) -> "Watch":
        return replace(self, revised=self.revised + rows)


@dataclass(frozen=True)
class RefitPolicy:
    """A refit is due when the data have grown by the factor `growth`, when `every` (seconds or a
    duration) has passed and something has changed, or when the evidence in the innovations that
    the parameters are stale passes `evidence`, a log-likelihood ratio. None turns a rule off.
    """

    growth: float | None = 1.5
    every: Any = None
    evidence: float | None = 12.0

    def __post_init__(self) -> None:
        if times.is_duration(self.every):
            object.__setattr__(self, "every", times.seconds(self.every))
        for name, least in (("growth", 1), ("every", 0), ("evidence", 0)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and least < value < math.inf):
                raise InputError(f"the refit policy's {name} must be a number above {least}, not {value!r}")

    def reason(self, watch: Watch, rows: int, now: float) -> str:
        """Why a refit is due for a model that holds `rows` rows; empty if it is not."""
        if not watch.arrived and not watch.revised:
            return ""
        # Rows of an earlier regime leave a window first, so the present one grows even then.
        grown = min(watch.fitted_rows + watch.arrived, rows) if watch.older_rows else rows
        if self.growth and grown >= self.growth * watch.fitted_rows:
            return (
                f"the data {'since the last change ' * bool(watch.older_rows)}grew from {watch.fitted_rows} to "
                f"{grown} rows"
            )
        if self.growth and watch.revised > (1 - 1 / self.growth) * watch.fitted_rows:
            return f"{watch.revised} rows were corrected or forgotten"
        # A refit costs O(n), so waiting for a share of new rows keeps the cost of a row flat.
        if self.evidence and watch.peak > self.evidence and watch.arrived >= watch.fitted_rows // 50:
            return STALE
        if self.every and now - watch.fitted_at >= self.every:
            return f"{self.every:g} seconds have passed"
        return ""
