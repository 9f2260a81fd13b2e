"""Estimating a state's parameters again."""

import time
from dataclasses import replace

from onlinekrig.fitting.estimate import Parameters, estimate
from onlinekrig.fitting.policy import Watch
from onlinekrig.model.state import State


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


def refit(state: State) -> State:
    return adopt(state, estimate(state.setup.covariance, state.problem(), state.parameters))


def adopt(state: State, parameters: Parameters) -> State:
    watch = Watch(len(state.readings), time.time(), rising_from=(state.next_id,) * 2)
    return replace(state.with_engine(parameters), watch=watch, version=state.version + 1)
