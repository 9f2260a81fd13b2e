"""What the trials of an Optuna study measure, in the terms of a `Study`. It does not load Optuna."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from onlinekrig.design.goals import MAX_GOALS
from onlinekrig.design.plan import MAX_RESPONSES

if TYPE_CHECKING:
    import optuna
    from optuna.trial import FrozenTrial

_MOST_CONSTRAINTS = MAX_RESPONSES - MAX_GOALS  # that get a model each; the rest share one, of their worst


@dataclass(frozen=True)
class Responses:
    """Optuna's objectives and constraints, as the responses of a `Study`."""

    directions: tuple[str, ...]
    constraints: tuple[tuple[str, float], ...]  # each name, with a value of its scale that keeps it

    @classmethod
    def of(cls, study: "optuna.Study", trials: Sequence["FrozenTrial"]) -> "Responses":
        kept: dict[str, float] = {}
        for trial in trials:
            if trial.state.name == "COMPLETE":
                for name, value in _constraints_of(trial).items():
                    if not kept.get(name):
                        kept[name] = -abs(value) if math.isfinite(value) else 0.0
        constraints = sorted((name, value or -1.0) for name, value in kept.items())
        return cls(tuple(direction.name.lower() for direction in study.directions), tuple(constraints))

    @property
    def goals(self) -> dict[str, str]:
        return {f"y{position}": direction for position, direction in enumerate(self.directions)}

    @property
    def limited(self) -> list[str]:
        return [f"c{position}" for position in range(min(len(self.constraints), _MOST_CONSTRAINTS))]

    def values_in(self, trial: "FrozenTrial") -> dict[str, float]:
        """Those of a complete trial. A constraint that it lacks, or keeps infinitely well, counts as kept."""
        given = {name: value for name, value in _constraints_of(trial).items() if value != -math.inf}
        values = [given.get(name, kept) for name, kept in self.constraints]
        if len(values) > _MOST_CONSTRAINTS:
            values[_MOST_CONSTRAINTS - 1 :] = [max(values[_MOST_CONSTRAINTS - 1 :])]
        return dict(zip([*self.goals, *self.limited], [*trial.values, *values], strict=True))


def _constraints_of(trial: "FrozenTrial") -> dict[str, float]:
    """By name. Optuna 4 keeps only a list of them, among the trial's attributes."""
    named = getattr(trial, "constraints", None)
    if named is None:
        named = dict(enumerate(trial.system_attrs.get("constraints") or ()))
    return {str(name): float(value) for name, value in named.items()}
