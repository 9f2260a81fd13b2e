"""The times that devices send: counts since 1970 in any unit, a key `timestamp`, and local times."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from onlinekrig.errors import InputError
from onlinekrig.field.columns import QUOTED_LENGTH, is_number
from onlinekrig.field.times import EARLIEST_COUNT, ISO_DATE
from onlinekrig.service.config import ServedSpec
from onlinekrig.stream.state import State
from onlinekrig.tables import dates
from onlinekrig.tables.wanted import TIMESTAMP, takes_timestamp

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_SECOND = 253_402_300_799  # of the year 9999, so a larger count has a finer unit
_COUNTS_IN_A_SECOND = (1, 10**3, 10**6, 10**9)
_RECENT_READINGS = 64  # show what the numbers of a time factor count
# How a wrong time zone shows in a message that is sent at once. All are seconds.
_CLOCK_ERROR = 600  # a clock may be ahead by this much for other reasons
_WIDEST_OFFSET = 26 * 3600  # between two zones
_WESTMOST_OFFSET = 12 * 3600
_ZONE_STEP = 1800  # zones west of Greenwich are whole or half hours from it
_DELAY = 60  # of a message on its way


def name_of_time(state: State) -> str | None:
    """The model's time factor, if it has one."""
    space = state.space
    return None if space.time_index is None else space.names[space.time_index]


def own_time(record: Mapping[str, Any], state: State, spec: ServedSpec) -> Any:
    """The time that a record states, as it is written, or None.

    A `timestamp` stands in for the time factor, unless `fields` says where that is. One that is too small to
    count from 1970 is a device's uptime, which gives way to the time of arrival.
    """
    name = name_of_time(state)
    if name is None:
        return None
    if record.get(name) is not None or not _reads_timestamp(name, state, spec):
        return record.get(name)
    stamp = record.get(TIMESTAMP)
    return stamp if is_absolute(stamp) or not spec.stamp_on_arrival else None


def is_absolute(value: Any) -> bool:
    """Whether this may be a moment in history, as opposed to nothing or to a small count such as an uptime."""
    count = _count(value)
    return value is not None and (count is None or count >= EARLIEST_COUNT)


def as_time(state: State, nanoseconds: int) -> float | str:
    """A moment as the time factor takes it: in seconds if that has had numbers so far, and else as a date."""
    if state.space.settled and name_of_time(state) not in state.space.datetimes:
        return nanoseconds / 10**9
    return (_EPOCH + timedelta(microseconds=nanoseconds // 1000)).isoformat()


def with_times(records: Sequence[Any], state: State, spec: ServedSpec) -> Sequence[Any]:
    """The records, each with its own time in the form that the model takes. What is malformed is left to it."""
    name = name_of_time(state)
    if name is None or set(map(type, records)) != {dict}:
        return records
    stated = [record.get(name) for record in records]
    given = [own_time(record, state, spec) for record in records] if None in stated else stated
    from_device = [name in spec.fields or value is not plain for value, plain in zip(given, stated, strict=True)]
    if _is_dated(name, given, any(from_device), state, spec):
        if state.space.settled and not any(from_device) and _are_seconds(given):
            return records
        times = [_as_date(value, row, stated[row] is None) for row, value in enumerate(given)]
    elif any(from_device):
        in_seconds = _counts_seconds(state, spec)
        times = [
            _as_number(value, in_seconds) if converts else value
            for value, converts in zip(given, from_device, strict=True)
        ]
    else:
        return records
    return [
        record if time is plain else record | {name: time}
        for record, time, plain in zip(records, times, stated, strict=True)
    ]


def _reads_timestamp(name: str, state: State, spec: ServedSpec) -> bool:
    others = (*state.space.names, *state.setup.responses, spec.sensor_column)
    return name not in spec.fields and takes_timestamp(others)


def _count(value: Any) -> float | None:
    """The finite number that a value is, also as text, or None."""
    if isinstance(value, bool) or not is_number(value) or not math.isfinite(float(value)):
        return None
    return float(value)


def _seconds(count: float) -> float:
    """A count since 1970 in seconds. Its size shows its unit, for any time after 1978."""
    return next((count / unit for unit in _COUNTS_IN_A_SECOND if count / unit <= _LAST_SECOND), count)


def _are_seconds(values: list[Any]) -> bool:
    return set(map(type, values)) <= {int, float} and max(values) <= _LAST_SECOND


def _is_dated(name: str, given: list[Any], from_device: bool, state: State, spec: ServedSpec) -> bool:
    """Whether the time factor holds dates. The first readings settle that for good."""
    if state.space.settled:
        return name in state.space.datetimes
    counts = [count for count in map(_count, given) if count is not None]
    if len(counts) < len(given):  # a date, or one that is left to the time of arrival
        return min(counts, default=math.inf) >= EARLIEST_COUNT
    return min(counts) >= EARLIEST_COUNT and (from_device or _speaks_of_dates(spec))


def _speaks_of_dates(spec: ServedSpec) -> bool:
    """Whether a spec has a time zone, the time of arrival, or a duration such as "6h"."""
    durations = spec.model_dump(include={"window", "retention", "refit", "covariance"})
    return spec.timezone is not None or spec.stamp_on_arrival or _holds_duration(durations)


def _holds_duration(value: Any) -> bool:
    if isinstance(value, dict):
        return any(_holds_duration(inner) for key, inner in value.items() if key != "on")  # which names factors
    if isinstance(value, list):
        return any(map(_holds_duration, value))
    return isinstance(value, str) and value.lstrip(" .")[:1].isdigit()


def _counts_seconds(state: State, spec: ServedSpec) -> bool:
    """Whether a time factor of numbers is seconds since 1970, and not days, steps or milliseconds."""
    assert state.space.time_index is not None
    recent = state.readings.recent(_RECENT_READINGS).x[:, state.space.time_index]
    if not len(recent):
        return spec.stamp_on_arrival
    return bool(((recent >= EARLIEST_COUNT) & (recent <= _LAST_SECOND)).any())


def _as_date(value: Any, row: int, is_timestamp: bool) -> Any:
    count = _count(value)
    if count is None:
        return _respelt(value, row) if is_timestamp and value is not None else value
    if is_timestamp and count < EARLIEST_COUNT:
        raise InputError(f"row {row}: {TIMESTAMP} = {count:g} is too small to count from 1970; is the clock set?")
    try:
        return (_EPOCH + timedelta(seconds=_seconds(count))).isoformat()
    except OverflowError:
        raise InputError(f"row {row}: {count:g} is no time; give ISO 8601, or seconds since 1970") from None


def _respelt(stamp: Any, row: int) -> str:
    """A `timestamp` in ISO 8601. It was read as text, since it is not used if a record has the time factor."""
    text = str(stamp)
    readings = {text} if ISO_DATE.match(text) else set(dates.readings(text).values())
    if len(readings) != 1:
        raise InputError(
            f"row {row}: {TIMESTAMP} = {text[:QUOTED_LENGTH]!r} is not one date and time; "
            "give ISO 8601, or seconds since 1970"
        )
    return readings.pop()


def _as_number(value: Any, in_seconds: bool) -> Any:
    count = _count(value)
    if count is not None:
        return _seconds(count) if in_seconds else count
    moment = _parsed(value)
    return moment.timestamp() if in_seconds and moment is not None and moment.tzinfo is not None else value


def _parsed(value: Any) -> datetime | None:
    if isinstance(value, str) and ISO_DATE.match(value):
        with suppress(ValueError):
            return datetime.fromisoformat(value.strip())
    return None


def local_time(record: Mapping[str, Any], state: State, spec: ServedSpec) -> datetime | None:
    """A device's time, if it states no zone. Without `fields`, the time factor itself is not taken for a device's."""
    name = name_of_time(state)
    if name is None or (not spec.fields and record.get(name) is not None):
        return None
    moment = _parsed(own_time(record, state, spec))
    return moment if moment is not None and moment.tzinfo is None else None


def zone_warning(records: Sequence[Any], state: State, spec: ServedSpec) -> str | None:
    """What to say if a device's local time is read as UTC, going by the first record."""
    if spec.timezone is not None or not records or not isinstance(records[0], dict):
        return None
    if local_time(records[0], state, spec) is None:
        return None
    return "times that state no zone are read as UTC; if they are local, set the model's timezone"


def placed(local: datetime, zone: str | None, arrived: float) -> str:
    """The local time of a message that was sent at once, checked against its arrival, in ISO 8601.

    The arrival also tells which is meant of the two hours that a clock change makes alike.
    """
    if local.replace(tzinfo=UTC) < _EPOCH + timedelta(seconds=EARLIEST_COUNT):
        raise InputError(f"the time {local.isoformat()} is that of a clock that has not been set")
    candidates = [local.replace(tzinfo=ZoneInfo(zone) if zone else UTC, fold=fold) for fold in (0, 1)]
    nearest = min(candidates, key=lambda moment: abs(moment.timestamp() - arrived))
    ahead = nearest.timestamp() - arrived
    is_early = _CLOCK_ERROR < ahead < _WIDEST_OFFSET
    # A message may also be late because it waited, so only the very offset of a zone is suspect.
    steps_behind = round(-ahead / _ZONE_STEP)
    is_western = 0 < steps_behind * _ZONE_STEP <= _WESTMOST_OFFSET and abs(ahead + steps_behind * _ZONE_STEP) < _DELAY
    if is_early or (is_western and zone is None):
        raise InputError(
            f"the time {local.isoformat()} states no zone, and in {zone or 'UTC'} it is {abs(ahead) / 3600:.2g} h "
            f"{'after' if is_early else 'before'} the message arrived; set the model's timezone to the device's"
        )
    return (nearest if abs(ahead) < _CLOCK_ERROR else local).isoformat()
