"""Rules about sensors, and what a model's sensors say about the worth of its other findings."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import label
from onlinekrig.service import sensor_health
from onlinekrig.service.alerts.findings import Finding, Findings, Subject, spoken, unknown
from onlinekrig.service.alerts.rules import Rule, seconds
from onlinekrig.service.config import ServedSpec
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.sensors.roster import counted, uncounted
from onlinekrig.stream.state import State

_NOT_SICK = ("ok", "silent", "muted")
_NOT_FOLLOWED = "the model does not follow its sensors' health; see sensor and sensors in its spec"
_MUTED = Finding(False, "the readings are muted")
_NO_COUNTS = [0.0, 0.0, 0.0]


def check(path: str, rule: Rule, spec: ServedSpec, state: State) -> None:
    """Refuse a rule that could never be evaluated. A model without sensors may still get some."""
    if not spec.sensor_health:
        raise InputError(f"{path}.when: {rule.when} needs sensor_health")
    known = {*spec.sensors, *map(label, state.sensor_names)}
    for sensor in rule.sensors or ():
        if spec.sensors and sensor not in known:
            raise InputError(f"{path}.sensors: {unknown_name('sensor', sensor, sorted(known))}")
    has_no_time = state.space.settled and state.space.time_index is None
    if rule.when == "silent_sensor" and rule.longer_than is None and has_no_time:
        raise InputError(f"{path}.longer_than: a model without a time factor needs it")


class Network:
    """The sensors of one state under one spec. Each view of them is computed once."""

    def __init__(self, state: State, spec: ServedSpec) -> None:
        self.state = state
        self.spec = spec
        self.is_followed = sensor_health.following(state, spec).setup.sensor is not None
        self._doubts: dict[tuple[Any, ...], str | None] = {}

    @cached_property
    def rows(self) -> dict[str, dict[str, Any]]:
        """By id, as `GET /sensors` lists them."""
        return {row["id"]: row for row in sensor_health.listing(self.state, self.spec)}

    @cached_property
    def counts(self) -> dict[str, list[float]]:
        """By id: readings taken, the last one's time, and the run of invalid ones. One rises with each reading."""
        if self.state.setup.sensor is None:
            return {}
        roster = counted(self.state, uncounted(self.state))
        columns = np.column_stack([roster.readings, roster.last_seen, roster.invalid_run])
        return dict(zip(map(label, self.state.sensor_names), columns.tolist(), strict=True))

    def statuses(self, rule: Rule) -> dict[str, str]:
        """Of the rule's sensors. One that only the rule names has sent nothing."""
        return {
            sensor: self.rows[sensor]["status"] if sensor in self.rows else "silent"
            for sensor in rule.sensors or self.rows
        }

    def doubt_near(self, place: Mapping[str, Any], since: float) -> str | None:
        """Why a lower chance at a place is no good news: its nearest sensor has sent nothing after `since`.

        Without readings a prediction drifts back to the mean, whatever the field does there.
        """
        key = (since, *place.values())
        if key not in self._doubts:
            sensor = self._nearest(place)
            _, last_seen, _ = self.counts.get(sensor or "", _NO_COUNTS)
            is_behind = sensor is not None and last_seen <= since and last_seen < trusted_time(self.state)
            why = f"the nearest sensor, {sensor}, has not reported since the level was last passed; mute it to go on"
            self._doubts[key] = why if is_behind else None
        return self._doubts[key]

    def _nearest(self, place: Mapping[str, Any]) -> str | None:
        """Among those that have reported and are not muted."""
        if not (self.is_followed and place):
            return None
        rows = [
            row
            for row in self.rows.values()
            if row["readings"] and row["status"] != "muted" and place.keys() <= row.keys()
        ]
        if not rows:
            return None
        space = self.state.space
        x = np.zeros((1 + len(rows), len(space.names)))
        for name in place:
            values = np.array([each[name] for each in (place, *rows)], object)
            _, x[:, space.index(name)] = space.encode_column(name, values)
        coordinates = space.coordinates(x)
        return str(rows[np.linalg.norm(coordinates[1:] - coordinates[0], axis=1).argmin()]["id"])


class Hearing:
    """When each sensor was last heard, by the wall clock. `heard` is JSON: by id, that time and its counts then."""

    def __init__(self, heard: dict[str, list[float]]) -> None:
        self.heard = heard

    def listen(self, network: Network, named: Collection[str], now: float) -> None:
        """The silence of a sensor that is new here begins now."""
        heard = {}
        for sensor in dict.fromkeys([*network.rows, *named]):
            counts = network.counts.get(sensor, _NO_COUNTS)
            at, *earlier = self.heard.get(sensor, [now, *counts])
            has_sent = any(new > old for new, old in zip(counts, earlier, strict=True))
            heard[sensor] = [now if has_sent else at, *counts]
        self.heard = heard


def sick(rule: Rule, network: Network, open_for: Collection[Subject]) -> Findings:
    """`open_for` has the sensors whose alerts are open."""
    if not network.is_followed:
        return unknown(_NOT_FOLLOWED)
    can_judge = network.state.parameters is not None and len(network.state.readings) > 0
    by_sensor: dict[Subject, Finding] = {}
    for sensor, status in network.statuses(rule).items():
        if status not in _NOT_SICK:
            by_sensor[sensor] = Finding(True, f"the status is {status}", {"status": status})
        elif status == "muted":
            by_sensor[sensor] = _MUTED
        elif status == "silent" and (sensor in open_for or rule.sensors):  # that hides a fault, and mends none
            by_sensor[sensor] = Finding(None, "there are no readings to judge by")
    if not can_judge:
        return Findings(Finding(None, "the model has no readings or no parameters to judge by"), by_sensor)
    return Findings(Finding(False, "no fault is seen"), by_sensor)


def silent_by_habit(rule: Rule, network: Network) -> Findings:
    """As the model judges it: a sensor has missed several of its usual reports, while others went on."""
    if not network.is_followed:
        return unknown(_NOT_FOLLOWED)
    if not len(network.state.readings):
        return unknown("the model holds no readings")
    if network.state.space.time_index is None:
        return unknown("a model without a time factor needs longer_than")
    by_status = {"silent": Finding(True, "the usual reports are missing"), "muted": _MUTED}
    found = {sensor: by_status[status] for sensor, status in network.statuses(rule).items() if status in by_status}
    return Findings(Finding(False, "reports arrive as usual"), dict(found.items()))


def silent_by_clock(rule: Rule, network: Network, hearing: Hearing, now: float) -> Findings:
    if not network.is_followed:
        return unknown(_NOT_FOLLOWED)
    statuses = network.statuses(rule)
    if not statuses:
        return unknown("the model has no sensors yet")
    longest = seconds(rule.longer_than)
    silent = Finding(True, f"nothing has arrived for more than {spoken(longest)}")
    by_sensor: dict[Subject, Finding] = {}
    for sensor, status in statuses.items():
        if status == "muted":
            by_sensor[sensor] = _MUTED
        elif now - hearing.heard[sensor][0] > longest:
            by_sensor[sensor] = silent
    return Findings(Finding(False, f"no silence is longer than {spoken(longest)}"), by_sensor)
