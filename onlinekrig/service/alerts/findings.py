"""What the evaluation of a rule gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

Subject = str | None  # a sensor's id, or None if the rule is not about sensors


@dataclass(frozen=True)
class Finding:
    """Whether a condition holds, or None if that cannot be told; a clause that says so; and figures for a message."""

    holds: bool | None
    text: str
    details: Mapping[str, Any] = field(default_factory=dict)

    def doubted(self, why: str | None) -> "Finding":
        """With a reason for doubt, good news becomes no news. Bad news stands."""
        if why is None or self.holds is not False:
            return self
        return replace(self, holds=None, text=why)


@dataclass(frozen=True)
class Findings:
    """Those of one rule. `general` is for every subject that has none of its own."""

    general: Finding
    by_sensor: Mapping[Subject, Finding] = field(default_factory=dict)

    def about(self, subject: Subject) -> Finding:
        return self.by_sensor.get(subject, self.general)


def unknown(why: str) -> Findings:
    return Findings(Finding(None, why))


def spoken(seconds: float) -> str:
    """A duration such as "1 h 30 min"."""
    whole = timedelta(seconds=round(seconds))
    parts = {"d": whole.days, "h": whole.seconds // 3600, "min": whole.seconds // 60 % 60, "s": whole.seconds % 60}
    return " ".join([f"{count} {unit}" for unit, count in parts.items() if count][:2]) or f"{seconds:.2g} s"
