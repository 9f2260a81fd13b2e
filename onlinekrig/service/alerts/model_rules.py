"""The rules of one served model: checking them, and what each of them finds at present."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from onlinekrig.field import times
from onlinekrig.service.alerts import levels, sensors
from onlinekrig.service.alerts.evaluator import Evaluator, Job
from onlinekrig.service.alerts.findings import Finding, Findings, Subject, spoken
from onlinekrig.service.alerts.rules import Rule, seconds
from onlinekrig.service.alerts.sensors import Hearing, Network
from onlinekrig.service.alerts.watch import Message
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.refusals import Refusal, check_name
from onlinekrig.service.served import ServedModel
from onlinekrig.storage.log import Log
from onlinekrig.stream.state import State

_MEMORY = "alerts"  # the fact that keeps when sensors were last heard, and where and when levels were last passed
# Without a rule on its silence, a model is out of date after so many times the longest gap among its latest readings.
_GAPS = 3
_LATEST_READINGS = 4096
_LEAST_PATIENCE = 900.0  # seconds


def check(spec: ServedSpec, state: State, most_rules: int) -> None:
    """Refuse a spec with a rule that does not suit its model. The message names the key."""
    if len(spec.alerts) > most_rules:
        raise Refusal(429, f"alerts: a model can have at most {most_rules} rules", retry_after=60)
    for name, rule in spec.alerts.items():
        path = f"alerts.{check_name(name, 'rule in alerts')}"
        rule.check(path)
        if rule.level is not None:
            levels.check(path, rule, spec, state)
        elif rule.when != "silent_model":
            sensors.check(path, rule, spec, state)


def definition_of(rule: Rule, spec: ServedSpec) -> dict[str, Any]:
    """JSON that changes when the rule does, or the nodes that it watches."""
    definition = rule.model_dump(mode="json", exclude_none=True)
    if rule.grid is not None:
        definition["grid"] = spec.grids[rule.grid].model_dump(mode="json")["axes"]
    return definition


class ModelRules:
    """Call `look`, and then `findings` for each rule."""

    def __init__(self, model: ServedModel, log: Log, evaluator: Evaluator, now: float) -> None:
        self.model = model
        self._log = log
        self._evaluator = evaluator
        self._network = Network(model.state, model.spec)
        self._listened_to: Network | None = None
        self._saved = log.recall(model.writer.stream, _MEMORY) or {"heard": {}, "passed": {}}
        self._hearing = Hearing(self._saved["heard"])
        self._jobs: dict[str, Job] = {}
        self._definitions: dict[str, Any] = {}
        self._last_passed: dict[str, dict[str, Any]] = dict(self._saved["passed"])  # by rule
        self._began = now

    def look(self, spec: ServedSpec, now: float) -> dict[str, Any]:
        """Take in the model's present state. Returns the definition of each of the spec's rules."""
        state = self.model.state
        if spec is not self._network.spec or not self._definitions:
            self._take_rules(spec)
        if state is not self._network.state or spec is not self._network.spec:
            self._network = Network(state, spec)
        for job in self._jobs.values():
            self._evaluator.refresh(job, spec, state)
        if not any(map(_goes_by_the_clock, spec.alerts.values())):
            self._hearing.heard = {}  # it would be out of date for a later rule
        return self._definitions

    def findings(self, name: str, opened: dict[Subject, Message], now: float) -> Findings:
        """`opened` has the rule's open alerts."""
        network = self._network
        rule = network.spec.alerts[name]
        if rule.when == "silent_model":
            return Findings(self._silence(rule, opened, now))
        if _goes_by_the_clock(rule):
            self._listen(now)
            return sensors.silent_by_clock(rule, network, self._hearing, now)
        if rule.when == "sick_sensor":
            found = sensors.sick(rule, network, opened)
        elif rule.when == "silent_sensor":
            found = sensors.silent_by_habit(rule, network)
        else:
            found = Findings(self._level(name, opened.get(None)))
        return Findings(found.general.doubted(self._why_out_of_date(now)), found.by_sensor)

    def save(self) -> None:
        """Store what a restart could not work out from the model, if it has changed."""
        memory = {"heard": self._hearing.heard, "passed": dict(self._last_passed)}
        if memory != self._saved:
            self._log.remember(self.model.writer.stream, _MEMORY, memory)
            self._saved = memory

    def give_up(self, names: Collection[str] | None = None) -> None:
        """Stop evaluating these rules, or all."""
        for name in self._jobs if names is None else names:
            self._jobs[name].is_wanted = False

    def _take_rules(self, spec: ServedSpec) -> None:
        definitions = {name: definition_of(rule, spec) for name, rule in spec.alerts.items()}
        same = {name for name in definitions if definitions[name] == self._definitions.get(name)}
        self.give_up(self._jobs.keys() - same)
        self._jobs = {
            name: self._jobs[name] if name in same else Job(f"the rule {name} of {self.model.name}", rule)
            for name, rule in spec.alerts.items()
            if rule.level is not None
        }
        self._last_passed = {name: passed for name, passed in self._last_passed.items() if name in definitions}
        self._definitions = definitions

    def _listen(self, now: float) -> None:
        network = self._network
        if network is not self._listened_to:
            named = [sensor for rule in network.spec.alerts.values() for sensor in rule.sensors or ()]
            self._hearing.listen(network, named, now)
            self._listened_to = network

    def _silence(self, rule: Rule, opened: Collection[Subject], now: float) -> Finding:
        longest = seconds(rule.longer_than)
        last = self.model.last_reading_at
        if last is None:
            is_overdue = bool(opened) or now - self._began > longest
            return Finding(True if is_overdue else None, "no reading has arrived yet")
        if now - last > longest:
            return Finding(True, f"no reading has arrived for more than {spoken(longest)}")
        return Finding(False, f"a reading has arrived within {spoken(longest)}")

    def _level(self, name: str, firing: Message | None) -> Finding:
        finding = self._jobs[name].finding
        if finding.holds:
            self._last_passed[name] = {key: finding.details[key] for key in ("place", "time")}
        if firing is None or finding.holds is not False:
            return finding
        passed = self._last_passed.get(name, firing)
        if passed["time"] is None:
            return finding
        time = passed["time"]
        if isinstance(time, str):
            [time] = times.to_seconds(np.array([time]), None, "time")
        since = time - seconds(self._network.spec.alerts[name].ahead)
        return finding.doubted(self._network.doubt_near(passed["place"], since))

    def _why_out_of_date(self, now: float) -> str | None:
        """What the model says is about its latest readings, so it is no news of the present once they are old."""
        last = self.model.last_reading_at
        rules = self._network.spec.alerts.values()
        stated = [seconds(rule.longer_than) for rule in rules if rule.when == "silent_model"]
        if last is None or now - last <= min(stated, default=_LEAST_PATIENCE):
            return None
        patience = min(stated) if stated else _usual_patience(self._network.state)
        return f"no reading has arrived for more than {spoken(patience)}" if now - last > patience else None


def _goes_by_the_clock(rule: Rule) -> bool:
    return rule.when == "silent_sensor" and rule.longer_than is not None


def _usual_patience(state: State) -> float:
    """Seconds. Only dates tell how often readings should arrive."""
    column = state.space.time_index
    if column is None or state.space.names[column] not in state.space.datetimes or not len(state.readings):
        return math.inf
    if "alerts.patience" not in state.derived:
        gaps = np.diff(np.sort(state.readings.recent(_LATEST_READINGS).x[:, column]))
        state.derived["alerts.patience"] = max(_GAPS * gaps.max(initial=0), _LEAST_PATIENCE)
    return float(state.derived["alerts.patience"])
