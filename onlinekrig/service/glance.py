"""What tells an operator at a glance whether a model is well, apart from its alerts."""

import time
from collections import Counter
from typing import Any

import numpy as np

from onlinekrig.service import sensor_health
from onlinekrig.service.served import ServedModel
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.sensors.roster import SILENT_INTERVALS
from onlinekrig.stream.state import State
from onlinekrig.stream.timeline import Timeline, usual_step

_LEAST_SILENCE = 300.0  # seconds; gateways and Telegraf hold readings back for a while
_RECENT_ROWS = 5000  # that show the usual pace


def glance(model: ServedModel) -> dict[str, Any]:
    """How many `sensors` have each status, the seconds since a reading `arrived`, and how `stale` the readings are.

    `stale` is the age of the latest reading in seconds, if that is far more than is usual, and else None.
    """
    state, spec, now = model.state, model.spec, time.time()
    counted_for, statuses = state.derived.get("page.statuses", (None, None))
    if counted_for is not spec:
        statuses = Counter(row["status"] for row in sensor_health.listing(state, spec) if row["status"])
        state.derived["page.statuses"] = (spec, statuses)
    arrived = None if model.last_reading_at is None else max(now - model.last_reading_at, 0.0)
    has_own_rule = any(rule.when == "silent_model" for rule in spec.alerts.values())
    return {"sensors": statuses, "arrived": arrived, "stale": None if has_own_rule else _stale_for(state, now)}


def _stale_for(state: State, now: float) -> float | None:
    """Only dates can be compared with the clock."""
    column = state.space.time_index
    if column is None or state.space.names[column] not in state.space.datetimes or not len(state.readings):
        return None
    age = now - trusted_time(state)
    return age if age > _LEAST_SILENCE and age > SILENT_INTERVALS * usual_pace(state) else None


def usual_pace(state: State) -> float:
    """The usual time between two readings of one sensor or place; zero if it is not known."""
    column = state.space.time_index
    if column is None:
        return 0.0
    if "page.pace" not in state.derived:
        line = Timeline.of(state.readings.take(state.readings.store.live_slots()[-_RECENT_ROWS:]), column)
        line = line[np.lexsort((line.time, line.sender))]
        gaps = np.diff(line.time)[np.diff(line.sender) == 0]
        gaps = gaps[gaps > 0]
        state.derived["page.pace"] = np.median(gaps) if len(gaps) else usual_step(line.time)
    return float(state.derived["page.pace"])
