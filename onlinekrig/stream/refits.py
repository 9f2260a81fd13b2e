"""Estimating a state's parameters again."""

import time
from dataclasses import replace
from typing import NamedTuple

from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.exponent import estimate_with_transform
from onlinekrig.fitting.policy import STALE, Watch
from onlinekrig.stream.observations import robust
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.state import State

ASKED = "it was asked for"
_LEAST_RECENT = 400  # rows, and an eighth of all, that a fit after a change of regime rests on


class Fit(NamedTuple):
    parameters: Parameters
    rows: int  # how many it rests on
    since: int  # the first id among them


def due(state: State) -> str:
    """Why the state should be refitted before it is used; empty if it need not be."""
    if not state.estimated:
        return ""
    if state.parameters is None:
        return "the first estimate"
    policy = state.setup.refit
    return state.watch.needed or (
        "" if policy is None else policy.reason(state.watch, len(state.readings), time.time())
    )


def fit(state: State, reason: str, threads: int | None = None) -> Fit:
    """A stream in time whose parameters went stale is fitted on the rows since the change."""
    batch, since = state.readings.all(), 0 if reason == ASKED else state.watch.since
    if reason == STALE and state.space.time_index is not None:
        since = state.watch.changed_at
    first = max(min(int(batch.id.searchsorted(since)), len(batch) - max(_LEAST_RECENT, len(batch) // 8)), 0)
    if first and not _represents(state, batch[first:]):
        first, since = 0, 0
    # Asking starts afresh, so that the result depends on the rows alone.
    setup, batch, previous = state.setup, batch[first:], None if reason == ASKED else state.parameters

    def estimate(batch: Batch, previous: Parameters | None) -> Parameters:
        problem = state.problem((robust.without_outliers(batch) if setup.robust else batch).readings()[0])
        return estimate_with_transform(
            setup.covariance, replace(problem, threads=threads or problem.threads), setup.transform, previous
        )

    parameters = estimate(batch, previous)
    if setup.robust and parameters.variance_known.all():
        judged = replace(state, readings=Readings.of(batch, None, False))
        for first_round in (True, False) if previous is None else (False,):
            # Outliers that the first screen missed have inflated the parameters, and perhaps bent their shape.
            judged = robust.reweighted(judged.with_engine(parameters), rescale=first_round)
            parameters = estimate(judged.readings.all(), None if first_round else parameters)
    return Fit(parameters, len(batch), since)


def _represents(state: State, recent: Batch) -> bool:
    part, whole = state.problem(recent.readings()[0]), state.problem()
    return bool(part.varies.all() and part.channels_used.sum() == whole.channels_used.sum())


def adopt(state: State, fitted: Fit, arrived: int = 0) -> State:
    """`arrived` counts the rows that the state has taken since the fit began."""
    held, level = len(state.readings), fitted.parameters.level
    watch = Watch(
        fitted.rows,
        max(held - arrived - fitted.rows, 0),
        fitted.since,
        time.time(),
        level,
        arrived,
        rising_from=(state.next_id,) * 2,
    )
    state = state.with_engine(fitted.parameters)
    return replace(robust.reweighted(state) if state.setup.robust else state, watch=watch, version=state.version + 1)


def refit(state: State, reason: str) -> State:
    if not state.estimated:
        assert state.parameters is not None
        state = state if state.engine is not None else state.with_engine(state.parameters)
        return replace(robust.reweighted(state), version=state.version + 1) if state.setup.robust else state
    return adopt(state, fit(state, reason))
