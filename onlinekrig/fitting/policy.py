"""When the parameters are due to be estimated again.

Stale parameters show in the scores (the standardized forecast errors) of new readings. Two CUSUM
tests (Page, 1954) watch them: one for a variance that has doubled, one for a variance that has halved.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from onlinekrig.aliases import Duration
from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field import times

STALE = "the innovations do not match the parameters"

_LARGEST_SCORE = 2.5  # a score beyond this counts as this, so that no one outlier decides
NORMAL_LEVEL = 0.9776  # the mean of min(z², 2.5²) for a standard normal z
_NORMAL_SCORES = 50  # a fit's level is drawn towards the normal one, as by this many normal scores
_VARIANCE_RATIO = 2.0  # the change in variance that the tests are tuned to

# A refit costs O(n), so waiting for one new row in this many keeps the cost of a row flat.
_FITTED_ROWS_PER_NEW_ROW = 50


def level_of(scores: Floats) -> float:
    """The mean clipped square to expect of new scores, given a fit's own. Heavy tails lower it."""
    squares = _clipped_squares(scores[np.isfinite(scores)])
    return float((squares.sum() + _NORMAL_SCORES * NORMAL_LEVEL) / (len(squares) + _NORMAL_SCORES))


def _clipped_squares(scores: Floats) -> Floats:
    return np.minimum(np.abs(scores), _LARGEST_SCORE) ** 2


def _cusum(start: float, squares: Floats, ratio: float) -> Floats:
    """The CUSUM statistic after each score, from `start`, for a variance that is `ratio` times the model's.

    It sums the log-likelihood ratios, and rests at zero whenever the sum would fall below that.
    """
    walk = start + np.cumsum(squares * ((1 - 1 / ratio) / 2) - math.log(ratio) / 2)
    return walk - np.minimum.accumulate(np.minimum(walk, 0))


@dataclass(frozen=True)
class Watch:
    """What has happened since the last fit. Model files store its fields."""

    fitted_rows: int = 0
    older_rows: int = 0  # held at that fit, but from before the last change of regime
    since: int = 0  # the id at which that regime began
    fitted_at: float = 0.0  # by the clock, in seconds
    level: float = NORMAL_LEVEL  # the mean clipped squared score on the rows of that fit
    arrived: int = 0  # rows observed
    revised: int = 0  # rows corrected or forgotten
    too_narrow: float = 0.0  # the CUSUM statistic for a variance that has grown, in log-likelihood units
    too_wide: float = 0.0  # and that for one that has shrunk
    peak: float = 0.0  # the most that either has reached
    changed_at: int = 0  # the id from which the statistic that peaked had been rising
    rising_from: tuple[int, int] = (0, 0)  # for each statistic, the id after it last rested at zero
    needed: str = ""  # why the parameters cannot serve the data as they are

    def after(self, scores: Floats, first_id: int, rows: int) -> "Watch":
        """The watch after `rows` more observations with these scores, whose ids begin at `first_id`."""
        scores = scores[~np.isnan(scores)]
        if not len(scores):
            return replace(self, arrived=self.arrived + rows)
        squares = _clipped_squares(scores) * (NORMAL_LEVEL / self.level)
        statistics = [self.too_narrow, self.too_wide]
        rising_from = list(self.rising_from)
        peak = self.peak
        changed_at = self.changed_at
        for side, ratio in enumerate((_VARIANCE_RATIO, 1 / _VARIANCE_RATIO)):
            path = _cusum(statistics[side], squares, ratio)
            resting = np.flatnonzero(path == 0)
            # A row may have several scores or none, so ids are assigned in proportion.
            ids_after_rest = first_id + (resting + 1) * rows // len(scores)
            top = int(path.argmax())
            if path[top] > peak:
                peak = float(path[top])
                changed_at = int(ids_after_rest[resting < top].max(initial=rising_from[side]))
            statistics[side] = float(path[-1])
            rising_from[side] = int(ids_after_rest.max(initial=rising_from[side]))
        return replace(
            self,
            arrived=self.arrived + rows,
            too_narrow=statistics[0],
            too_wide=statistics[1],
            peak=peak,
            changed_at=changed_at,
            rising_from=(rising_from[0], rising_from[1]),
        )

    def after_revising(self, rows: int) -> "Watch":
        """The watch after `rows` more rows were corrected or forgotten."""
        return replace(self, revised=self.revised + rows)


@dataclass(frozen=True)
class RefitPolicy:
    """When a model estimates its parameters again; pass it as ``Model(refit=...)``.

    A refit is due as soon as one of three rules says so, and never while nothing has changed.
    None turns a rule off. The library refits before the next ``observe`` or ``predict``, unless
    `background` is set. The service always does so in the background.

    Parameters
    ----------
    growth : float or None, default 1.5
        Refit when the number of rows has grown by this factor since the last fit, or when the share
        ``1 - 1 / growth`` of the fitted rows has been corrected or forgotten. Above 1.
    every : float, str, timedelta or None, default None
        Refit when this much time has passed on the clock: seconds, or a duration such as ``"6h"``.
        The attribute holds it in seconds.
    evidence : float or None, default 12.0
        Refit when the forecast errors of new readings show that the variance has changed: when a
        CUSUM test of them passes this log-likelihood ratio, and the new rows number at least 2% of
        the fitted ones. A lower value reacts sooner, with more false alarms.
    background : bool, default False
        Refit in a thread, while the model goes on with the parameters that it has. Results then depend
        on timing. A refit that fails or forecasts worse is not used, and gives a `KrigingWarning`.
        `Model.wait_for_refit` waits for the thread.

    Raises
    ------
    InputError
        If `growth` is not a finite number above 1, or `every` or `evidence` not one above 0,
        or `background` neither True nor False.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> hourly = ok.RefitPolicy(growth=None, every="1h")
    >>> hourly.every
    3600.0
    >>> model = ok.Model(["x", "y"], refit=hourly)
    """

    growth: float | None = 1.5
    every: float | Duration | None = None
    evidence: float | None = 12.0
    background: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.background, bool | np.bool_):
            raise InputError(f"the refit policy's background must be True or False, not {self.background!r}")
        object.__setattr__(self, "background", bool(self.background))
        if times.is_duration(self.every):
            object.__setattr__(self, "every", times.seconds(self.every))
        for name, least in (("growth", 1), ("every", 0), ("evidence", 0)):
            if isinstance(getattr(self, name), np.number):  # as a plain number, which a model file can hold
                object.__setattr__(self, name, getattr(self, name).item())
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and least < value < math.inf):
                raise InputError(f"the refit policy's {name} must be a number above {least}, not {value!r}")

    def reason(self, watch: Watch, rows: int, now: float) -> str:
        """Say why a refit is due. A model calls this itself.

        Parameters
        ----------
        watch : Watch
            The model's record of what has happened since its last fit.
        rows : int
            How many rows the model holds.
        now : float
            The time on the clock, in seconds since 1970.

        Returns
        -------
        str
            The first rule that applies, in words; empty if no refit is due.
        """
        if not watch.arrived and not watch.revised:
            return ""
        if self.growth:
            if watch.older_rows:
                # Rows of an earlier regime leave a window first, so the present one grows even in a full window.
                subject = "the data since the last change"
                grown = min(watch.fitted_rows + watch.arrived, rows)
            else:
                subject = "the data"
                grown = rows
            if grown >= self.growth * watch.fitted_rows:
                return f"{subject} grew from {watch.fitted_rows} to {grown} rows"
            if watch.revised > (1 - 1 / self.growth) * watch.fitted_rows:
                return f"{watch.revised} rows were corrected or forgotten"
        enough_arrived = watch.arrived >= watch.fitted_rows // _FITTED_ROWS_PER_NEW_ROW
        if self.evidence and watch.peak > self.evidence and enough_arrived:
            return STALE
        seconds = cast("float | None", self.every)  # a duration was converted on construction
        if seconds and now - watch.fitted_at >= seconds:
            return f"{seconds:g} seconds have passed"
        return ""
