"""Adding, moving and removing one sensor."""

from bisect import bisect_left, bisect_right
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import times
from onlinekrig.field.columns import label
from onlinekrig.field.space import Space
from onlinekrig.service import positions, sensor_health
from onlinekrig.service.config import Cell, ServedSpec
from onlinekrig.service.events import to_json
from onlinekrig.service.hub import Hub
from onlinekrig.service.positions import Itinerary, Position
from onlinekrig.service.rebuild_queue import Job
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.relocation import encoded
from onlinekrig.service.resending import receipt_key, refuse_other_request
from onlinekrig.service.served import ServedModel
from onlinekrig.service.spec_changes import SpecChange
from onlinekrig.service.writer import Draft
from onlinekrig.storage.documents import under_key
from onlinekrig.storage.log import Receipt
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.sensor_ids import MAX_ID_CHARACTERS, MAX_SENSORS, NO_SENSOR
from onlinekrig.stream.sensors.roster import counted, uncounted
from onlinekrig.stream.state import State

_MOST_MOVES = 1000  # of one sensor
_JUST_AFTER = 1e-3  # seconds; a date is kept to the microsecond


class Placement(NamedTuple):
    """What is asked for one sensor."""

    sensor: str
    position: Position
    since: Cell | None
    verdict: str | None


def place(hub: Hub, model: ServedModel, asked: Placement, key: str | None, digest: str) -> Job:
    """List a sensor at a position, or move it there from a time on. The job's outcome is the reply as JSON."""
    sensor, position, since, verdict = asked

    def finish(draft: Draft, spec: ServedSpec, replaced: int) -> bytes:
        body = {"id": sensor, "position": position, "from": since, "replaced": replaced}
        if verdict is not None:
            sensor_health.overrule(draft, spec, sensor, verdict)
            body["verdict"] = verdict
        reply = model.announce_change(draft, "sensor", body)
        if key is not None:
            draft.commit.receipts[receipt_key(key)] = Receipt(digest, reply)
        return reply

    with model.rebuilds.asking:
        receipt = None if key is None else hub.log.receipt(model.writer.stream, receipt_key(key))
        if receipt is not None:
            refuse_other_request(receipt, digest)
            answered: Future[Any] = Future()
            answered.set_result(receipt.reply)
            return Job(SpecChange(), outcome=answered)
        state, spec = model.state, model.rebuilds.projected(model.spec)
        _check(state.space, spec, sensor, position, since)
        if sensor in spec.sensors and since is None:
            since = _after_last_reading(state, spec, sensor)
        if sensor not in spec.sensors or since is None:
            since, change = None, SpecChange(patch={"sensors": {sensor: position}})
        else:
            change = SpecChange(patch=_moved(spec, sensor, position, since), moved=[sensor])
        job = hub.rebuilder.ask_in_turn(model, change, finish)
    assert job is not None
    return job


def remove(hub: Hub, model: ServedModel, sensor: str) -> Job:
    """Take a sensor off the list. Its readings stay."""

    def finish(draft: Draft, spec: ServedSpec, replaced: int) -> None:
        draft.afterwards.append(lambda: model.events.publish("sensor", to_json({"id": sensor, "deleted": True})))

    with model.rebuilds.asking:
        spec = model.rebuilds.projected(model.spec)
        met = [name for name in map(label, model.state.sensor_names) if name not in spec.retired_sensors]
        if sensor not in spec.sensors and sensor not in met:
            raise Refusal(404, str(unknown_name("sensor", sensor, dict.fromkeys([*spec.sensors, *met]))))
        patch: dict[str, Any] = {"sensors": {sensor: None}}
        if sensor in met:
            patch["retired_sensors"] = [*spec.retired_sensors, sensor]
        job = hub.rebuilder.ask_in_turn(model, SpecChange(patch=patch), finish)
    assert job is not None
    return job


def _check(space: Space, spec: ServedSpec, sensor: str, position: Position, since: Cell | None) -> None:
    if not 0 < len(sensor) <= MAX_ID_CHARACTERS:
        raise InputError(f"a sensor's id has from 1 to {MAX_ID_CHARACTERS} characters")
    if sensor not in spec.sensors and len(spec.sensors) >= MAX_SENSORS:
        raise Refusal(429, f"a model can list at most {MAX_SENSORS:,} sensors", retry_after=60)
    time = None if space.time_index is None else space.names[space.time_index]
    for name in position:
        if name == time:
            raise InputError(f"{name} is no part of a position; give the time of a move as `from`")
        if name not in space.names:
            raise unknown_name("key", name, [*(each for each in space.names if each != time), "from", "verdict"])
    _check_values(space, spec, position)
    if since is None:
        return
    with under_key("from"):
        if time is None:
            raise InputError("the model has no time factor, so a new position holds for the readings that come later")
        if isinstance(since, str) and space.settled and not positions.is_dated(space):
            raise InputError(f"{time} has been a number so far, so a move needs one")
        _check_values(space, spec, {time: positions.seconds_of(since, spec.timezone)})


def _check_values(space: Space, spec: ServedSpec, position: Position) -> None:
    """Refuse now what would get every reading of the sensor refused."""
    try:
        learnt, (x,) = encoded(space, [position])
        learnt.check_points(np.nan_to_num(x)[None])
    except InputError as error:
        raise InputError(str(error).removeprefix("row 0: ")) from None
    for name in learnt.levels.keys() - space.levels.keys():
        if not any(isinstance(other.get(name), str) for other in spec.sensors.values()):
            raise InputError(f"{name} is not a number; if it is a level, list {name} under categories in the spec")


def _after_last_reading(state: State, spec: ServedSpec, sensor: str) -> Cell | None:
    """The time from which a move holds if none is given; None if no reading can be from the old place."""
    last = trusted_time(state)
    if state.setup.sensor is not None:
        number = state.sensor_names.number_of(sensor)
        roster = counted(state, uncounted(state))
        if number != NO_SENSOR and roster.readings[number]:
            last = min(last, float(roster.last_seen[number]))
        elif not (state.readings.all().sensor == NO_SENSOR).any():
            return None
    if last == -np.inf:
        return None
    if not positions.is_dated(state.space):
        return float(np.nextafter(last, np.inf))
    return str(np.datetime_as_string(times.to_datetimes(np.array(last + _JUST_AFTER)), timezone="UTC"))


def _moved(spec: ServedSpec, sensor: str, position: Position, since: Cell) -> dict[str, Any]:
    """The patch by which a sensor stands at a position from a time on, until any later move."""
    places, moved_at = Itinerary.of(spec, sensor)
    when = [stay.until for stay in spec.former_positions.get(sensor, [])]
    seconds = positions.seconds_of(since, spec.timezone)
    earlier, later = bisect_left(moved_at, seconds), bisect_right(moved_at, seconds)
    places = [*places[: earlier + 1], places[later] | position, *places[later + 1 :]]
    when = [*when[:earlier], since, *when[later:]]
    stays = zip(when, places, places[1:], strict=False)
    former = [{"until": until, "position": place} for until, place, following in stays if place != following]
    if len(former) > _MOST_MOVES:
        raise InputError(f"a sensor can move {_MOST_MOVES:,} times; let its readings bring their own positions")
    return {"sensors": {sensor: places[-1]}, "former_positions": {sensor: former}}
