"""Telling a real change of the field from a fault: a change is real when readings at other places agree.

A lone series has nobody to ask, so for it a run of surprises on one side is a change of level.
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.uncompiled import hashing
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites
from onlinekrig.stream.observations.kind import StateView

SURPRISE = 3  # a score beyond this needs confirming
_RUN = 3  # so many surprises in a row make the next one of a lone series a change
_WITNESSES = 5  # the nearest other places, of which most must agree
# A witness agrees if its score is on the same side, beyond _AGREEING, and at least this share of the surprise.
_AGREEING = 2.0
_COMPARABLE = 0.25
_SILENT_INTERVALS = 5  # a place that has missed so many of its usual readings is no witness
_RECENT = 4096  # how many readings away witnesses are looked for


class Runs(NamedTuple):
    confirmed: Bools  # for each new reading, whether it belongs to a real change
    vindicated: Ints  # the ids of held observations that were doubted, and belong to one


def find_runs(state: StateView, rows: Rows, scores: Floats) -> Runs:
    """The real changes that new readings, with these scores, are part of."""
    if not (np.abs(scores) > SURPRISE).any():
        return Runs(confirmed=np.zeros(len(rows), bool), vindicated=np.empty(0, np.int64))
    recent = state.readings.recent(_RECENT)
    earlier, owner = recent.readings()
    doubts = recent.doubts()

    all_scores = np.concatenate([doubts.score, np.nan_to_num(scores)])
    history = _History(state, earlier.sites + rows.sites)
    first_new = len(earlier)
    in_run = np.zeros(len(all_scores), bool)
    for position in (first_new + np.flatnonzero(np.abs(all_scores[first_new:]) > SURPRISE)).tolist():
        score = all_scores[position]
        witnesses = history.witnesses(position)
        if len(witnesses):
            theirs = all_scores[witnesses] * np.sign(score)
            agree = theirs > max(_AGREEING, _COMPARABLE * abs(score))
            is_real = bool(2 * np.count_nonzero(agree) > len(witnesses))
            alike = witnesses[agree & (_COMPARABLE * theirs < abs(score))]  # a far wilder one is not vouched for
        else:
            alike = history.predecessors(position)
            is_real = len(alike) == _RUN and bool((all_scores[alike] * np.sign(score) > SURPRISE).all())
        if is_real:
            in_run[alike] = True
            in_run[position] = True

    wrongly_doubted = in_run[:first_new] & (doubts.extra_variance > 0)
    return Runs(confirmed=in_run[first_new:], vindicated=np.unique(recent.id[owner[wrongly_doubted]]))


class _History:
    """The sites of readings, in the order in which they came. A series is one response at one location."""

    def __init__(self, state: StateView, sites: Sites) -> None:
        time = state.space.time_index
        location = sites.x if time is None else np.delete(sites.x, time, axis=1)
        digests = hashing.digest(sites.response.astype(np.int64), np.ascontiguousarray(location))
        _, self._series, counts = np.unique(digests, return_inverse=True, return_counts=True)
        self._response = sites.response
        kernel = state.fitted_engine.prior.kernel
        self._metric = Metric.of(kernel).of_joint_terms(kernel)
        self._places = self._metric.place(sites.x, sites.response)

        self._times = np.zeros(len(sites)) if time is None else sites.x[:, time]
        first, last = np.full(len(counts), np.inf), np.full(len(counts), -np.inf)
        np.minimum.at(first, self._series, self._times)
        np.maximum.at(last, self._series, self._times)
        patience = np.where(counts > 1, _SILENT_INTERVALS * (last - first) / np.maximum(counts - 1, 1), np.inf)
        self._silent_from = (last + patience)[self._series]

    def witnesses(self, position: int) -> Ints:
        """The nearest reading of each of the nearest other series that still report."""
        near = np.arange(max(position - _RECENT, 0), min(position + _RECENT, len(self._series)))[::-1]
        is_other = (self._response[near] == self._response[position]) & (self._series[near] != self._series[position])
        near = near[is_other & (self._silent_from[near] >= self._times[position])]
        gaps = (self._places[near] - self._places[position]) * self._metric.weights
        near = near[np.argsort(np.minimum(gaps**2, self._metric.caps).sum(axis=1), kind="stable")]
        _, first_of_series = np.unique(self._series[near], return_index=True)
        return np.asarray(near[np.sort(first_of_series)[:_WITNESSES]])

    def predecessors(self, position: int) -> Ints:
        """The latest earlier readings of the same series, as many as make a run."""
        start = max(position - _RECENT, 0)
        return start + np.flatnonzero(self._series[start:position] == self._series[position])[-_RUN:]
