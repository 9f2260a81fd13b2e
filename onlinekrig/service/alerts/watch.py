"""One rule at work: the phases of its subjects, and the messages that their changes give."""

import uuid
from typing import Any

from onlinekrig.service.alerts.findings import Finding, Findings, Subject, unknown
from onlinekrig.service.alerts.machine import Phase, Waits, step

Message = dict[str, Any]
STATES = ("ok", "pending", "unknown", "firing")  # of a rule, from the best to the worst
_SENSOR_CHARACTERS = 200  # of an id in a text, as the sender can make it any length


class Watch:
    """`definition` is JSON that differs whenever the rule does. `opened` has the messages of its open alerts."""

    def __init__(self, model: str | None, rule: str, kind: str, definition: Any, opened: list[Message]) -> None:
        self.model = model
        self.rule = rule
        self.kind = kind
        self.definition = definition
        self.opened: dict[Subject, Message] = {message["sensor"]: message for message in opened}
        self._phases = dict.fromkeys(self.opened, Phase(is_open=True))
        self._findings = unknown("it has not been evaluated yet")

    def stored(self) -> dict[str, Any]:
        """The arguments that restore it. Waits are not kept, so after a restart they begin again."""
        identity = {"model": self.model, "rule": self.rule, "kind": self.kind, "definition": self.definition}
        return identity | {"opened": list(self.opened.values())}

    def advance(self, findings: Findings, waits: Waits, clock: float, now: float) -> list[Message]:
        """Fire and resolve what is due. `clock` times the waits, and `now` dates the messages."""
        self._findings = findings
        messages = []
        for subject in dict.fromkeys([None, *self._phases, *findings.by_sensor]):
            finding = findings.about(subject)
            phase = step(self._phases.pop(subject, Phase()), finding.holds, clock, waits)
            if phase != Phase():
                self._phases[subject] = phase
            if phase.is_open and subject not in self.opened:
                self.opened[subject] = self._message(subject, finding, now, firing=None)
                messages.append(self.opened[subject])
            elif subject in self.opened and not phase.is_open:
                messages.append(self._message(subject, finding, now, firing=self.opened.pop(subject)))
        return messages

    def end(self, why: str, now: float) -> list[Message]:
        """Resolve all that is open, at once."""
        finding = Finding(None, why)
        return [self._message(subject, finding, now, firing) for subject, firing in self.opened.items()]

    def described(self) -> dict[str, Any]:
        """The rule's state, with the finding that explains it."""
        findings = [*self._findings.by_sensor.items(), (None, self._findings.general)]
        bad = [each for each in findings if each[1].holds]
        doubtful = [each for each in findings[::-1] if each[1].holds is None]
        state = "firing" if self.opened else "unknown" if doubtful else "pending" if bad else "ok"
        explaining = doubtful if state == "unknown" else bad or doubtful or findings[-1:]
        subject, finding = explaining[0]
        text = _clause(subject, finding)
        if subject is not None and len(explaining) > 1:
            text += f" (and {len(explaining) - 1:,} more)"
        identity = {"model": self.model, "rule": self.rule, "kind": self.kind}
        return {**identity, "state": state, "text": f"{text[0].upper()}{text[1:]}.", **finding.details}

    def _message(self, subject: Subject, finding: Finding, now: float, firing: Message | None) -> Message:
        """That an alert fires or, given the message of its `firing`, that it has resolved."""
        own_id = uuid.uuid4().hex
        state = "firing" if firing is None else "resolved"
        name = self.rule if self.model is None else f"{self.model}/{self.rule}"
        return {
            "id": own_id,
            "alert": own_id if firing is None else firing["alert"],
            "state": state,
            "model": self.model,
            "rule": self.rule,
            "kind": self.kind,
            "sensor": subject,
            "text": f"{state.capitalize()} {name}: {_clause(subject, finding)}.",
            "at": now,
            "since": now if firing is None else firing["since"],
            **finding.details,
        }


def _clause(subject: Subject, finding: Finding) -> str:
    return finding.text if subject is None else f"at sensor {subject[:_SENSOR_CHARACTERS]}, {finding.text}"
