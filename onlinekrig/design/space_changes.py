"""Changing the range or the levels of a factor in mid-campaign, without losing a result."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from onlinekrig.design.bench.told_rows import row_of
from onlinekrig.design.history import Draft
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.factors import (
    Factor,
    Range,
    RankedLevels,
    checked_factor,
    factor_from_spec,
    factor_spec,
    is_real,
)
from onlinekrig.design.settings.fidelity import Fidelity
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.trials import FINISHED, WAITING, Trial, with_status
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import label

_MOST_NAMED = 10  # trials in a remark


def record_change(plan: StudyPlan, draft: Draft, factors: Mapping[str, Factor]) -> list[str]:
    """Add the event that gives these factors their new ranges or levels, unless they have them. Returns remarks."""
    specs = _new_specs(plan.space, factors)
    if not specs:
        return []
    changed = changed_plan(plan, specs)
    for trial in with_status(draft.trials, *FINISHED, *WAITING):
        for name in specs:
            if not _has_place(changed.space.factors[name], trial.params[name]):
                raise InputError(f"this change would lose trial {trial.id}, whose {name} is {trial.params[name]!r}")
    draft.events.append({"space": specs, "at": time.time()})

    were_allowed = plan.allowed(with_status(draft.trials, "done", *WAITING))
    still_allowed = {trial.id for trial in changed.allowed(were_allowed)}
    left_out = [trial for trial in were_allowed if trial.id not in still_allowed]
    now_fit = []
    for trial in with_status(draft.trials, "aside"):
        row = row_of(changed, 0, trial.params, None)
        if plan.response in trial.values and not row.misfits:
            draft.add({"id": trial.id, "params": row.stated, "status": "done", "reason": ""})
            now_fit.append(trial)
    done, waiting = with_status(left_out, "done"), with_status(left_out, *WAITING)
    remarks = {
        "results that are now outside the space still teach the model, but cannot be the best": done,
        "trials that are now outside the space still wait, until they are told or withdrawn": waiting,
        "results that were set aside now count": now_fit,
    }
    return [f"{text}: {_named(trials)}" for text, trials in remarks.items() if trials]


def changed_plan(plan: StudyPlan, specs: Mapping[str, Any]) -> StudyPlan:
    """The plan after an event. Levels that it leaves out stay known, for the trials that have them."""
    space = plan.space
    given: dict[str, Any] = dict(space.factors)
    dropped = {name: levels for name, levels in space.dropped.items() if name not in specs}
    if space.versions is not None:
        given[space.versions.name] = factor_from_spec(space.versions.to_spec())
    for name, spec in specs.items():
        old, new = space.factors[name], checked_factor(name, factor_from_spec(spec))
        given[name] = new
        if isinstance(old, list) and isinstance(new, list):
            given[name], dropped[name] = _merged(old, new)
    return plan.with_space(DesignSpace(given, {name: gone for name, gone in dropped.items() if gone}), list(specs))


def _new_specs(space: DesignSpace, factors: Mapping[str, Factor]) -> dict[str, Any]:
    """The specs of those factors that differ from what the space has."""
    if not isinstance(factors, Mapping) or not factors:
        raise InputError("give the new ranges or levels by factor, as in {'heat': (20.0, 100.0)}")
    current = space.to_spec()
    specs = {}
    for name, factor in factors.items():
        if name not in space.factors:
            raise InputError(f"{unknown_name('factor', name, space.names)}; a study cannot gain a factor")
        if isinstance(factor, Fidelity) or (space.versions is not None and name == space.versions.name):
            raise InputError(f"{name}: the versions of an experiment cannot be changed")
        spec = factor_spec(checked_factor(name, factor))
        if spec != current[name]:
            specs[name] = spec
    return specs


def _merged(old: list[Any], new: list[Any]) -> tuple[list[Any], list[Any]]:
    """All the levels, and those that only the old list has. Each of these keeps its place after its old neighbour."""
    known = {label(level): level for level in old}  # trials hold a level as it was first written
    levels = [known.get(label(level), level) for level in new]
    labels = list(map(label, levels))
    dropped = []
    place = 0
    for level in old:
        if label(level) not in labels:
            levels.insert(place, level)
            labels.insert(place, label(level))
            dropped.append(level)
        place = labels.index(label(level)) + 1
    return RankedLevels(levels) if isinstance(new, RankedLevels) else levels, dropped


def _has_place(factor: Range | list[Any], value: Any) -> bool:
    """Whether a value can be modelled on a factor, if perhaps outside its range."""
    if isinstance(factor, Range):
        return is_real(value) and (value > 0 or not factor.log)
    return value in factor


def _named(trials: Sequence[Trial]) -> str:
    ids = ", ".join(str(trial.id) for trial in trials[:_MOST_NAMED])
    more = f" and {len(trials) - _MOST_NAMED} more" if len(trials) > _MOST_NAMED else ""
    return f"{'trial' if len(trials) == 1 else 'trials'} {ids}{more}"
