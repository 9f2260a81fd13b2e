"""Telling a lasting change of the field from a spike: a run of surprises on one side is a change."""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.rows import Rows
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites
from onlinekrig.stream.observations.kind import StateView

SURPRISE = 3  # a score beyond this can be part of a run
_RUN = 3  # so many surprises in a row make the next one a change
_RECENT = 4096  # how many readings back a run is looked for


class Runs(NamedTuple):
    confirmed: Bools  # for each new reading, whether it belongs to a run
    vindicated: Ints  # the ids of held observations that were doubted, and belong to a run


def find_runs(state: StateView, rows: Rows, scores: Floats) -> Runs:
    """The runs that new readings, with these scores, continue."""
    if not (np.abs(scores) > SURPRISE).any():
        return Runs(confirmed=np.zeros(len(rows), bool), vindicated=np.empty(0, np.int64))
    recent = state.readings.recent(_RECENT)
    earlier, owner = recent.readings()
    doubts = recent.doubts()

    all_scores = np.concatenate([doubts.score, np.nan_to_num(scores)])
    side = np.where(np.abs(all_scores) > SURPRISE, np.sign(all_scores), 0.0)
    history = _History(state, earlier.sites + rows.sites)
    first_new = len(earlier)
    in_run = np.zeros(len(side), bool)
    for position in (first_new + np.flatnonzero(side[first_new:])).tolist():
        run = history.predecessors(position)
        if len(run) == _RUN and (side[run] == side[position]).all():
            in_run[run] = True
            in_run[position] = True

    wrongly_doubted = in_run[:first_new] & (doubts.extra_variance > 0)
    return Runs(confirmed=in_run[first_new:], vindicated=np.unique(recent.id[owner[wrongly_doubted]]))


class _History:
    """The sites of readings, in the order in which they came."""

    def __init__(self, state: StateView, sites: Sites) -> None:
        time = state.space.time_index
        self._response = sites.response
        self._location = sites.x if time is None else np.delete(sites.x, time, axis=1)
        self._metric = Metric.of(state.fitted_engine.prior.kernel)
        self._places = self._metric.place(sites.x, sites.response)

    def predecessors(self, position: int) -> Ints:
        """The latest readings of the same location if there are enough for a run, else the nearest recent ones."""
        before = np.arange(max(position - _RECENT, 0), position)[::-1]
        before = before[self._response[before] == self._response[position]]
        same_location = before[(self._location[before] == self._location[position]).all(axis=1)]
        if len(same_location) >= _RUN:
            return np.asarray(same_location[:_RUN])
        gaps = (self._places[before] - self._places[position]) * self._metric.weights
        squared_distance = np.minimum(gaps**2, self._metric.caps).sum(axis=1)
        return np.asarray(before[np.argsort(squared_distance, kind="stable")[:_RUN]])
