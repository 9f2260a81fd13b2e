"""Estimating a state's parameters again."""

import time
from dataclasses import replace
from typing import NamedTuple

from onlinekrig.fitting.estimate import Parameters, estimate
from onlinekrig.fitting.policy import STALE, Watch
from onlinekrig.model.state import State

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
    problem = state.problem(batch[first:].readings()[0])
    if first and not (problem.varies.all() and problem.channels_used.sum() == state.problem().channels_used.sum()):
        first, since, problem = 0, 0, state.problem()
    problem = problem if threads is None else replace(problem, threads=threads)
    # Asking starts afresh, so that the result depends on the rows alone.
    parameters = estimate(state.setup.covariance, problem, None if reason == ASKED else state.parameters)
    return Fit(parameters, len(batch) - first, since)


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
    return replace(state.with_engine(fitted.parameters), watch=watch, version=state.version + 1)


def refit(state: State, reason: str) -> State:
    if not state.estimated:
        assert state.parameters is not None
        return state if state.engine is not None else state.with_engine(state.parameters)
    return adopt(state, fit(state, reason))
