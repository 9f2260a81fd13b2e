"""An Optuna sampler: `optuna.create_study(sampler=KrigingSampler())`."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from onlinekrig.design import telling
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.space import Range
from onlinekrig.design.study import Study
from onlinekrig.design.trials import Event
from onlinekrig.errors import InputError

try:
    import optuna
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "onlinekrig.optuna needs Optuna: pip install 'onlinekrig[optuna]'", name="optuna"
    ) from error
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

__all__ = ["KrigingSampler"]
_Group = tuple[tuple[str, BaseDistribution], ...]  # parameters that the same trials have


class KrigingSampler(optuna.samplers.BaseSampler):
    """Suggests what a `Study` with these arguments would. It handles one objective.

    Running trials count as pending; failed and pruned ones steer the search away. In a conditional
    space, each group of parameters that occur together has a study of its own.
    """

    def __init__(self, *, seed: int | None = None, noise: float | None = None, initial: int | None = None) -> None:
        checked = StudyPlan({"x": (0, 1)}, "minimize", noise, seed, "value", (), None, None, initial, None)
        self._seed, self._noise, self._initial = checked.seed, noise, initial
        self._random = optuna.samplers.RandomSampler(checked.seed % 2**32)
        self._lock = threading.Lock()
        self._mirrors: dict[tuple[str, str, _Group], _Mirror] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Optuna's users copy and pickle samplers. The studies are rebuilt from the trials."""
        return self.__dict__ | {"_lock": None, "_mirrors": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_lock": threading.Lock()}

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            raise InputError("KrigingSampler handles one objective, not several")
        complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        return next((dict(group) for group, count in _groups(complete).items() if count == len(complete)), {})

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        return self._suggest(study, trial, tuple(search_space.items())) if search_space else {}

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """A conditional parameter. It is random until two trials have completed with it."""
        for group, count in _groups(study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])).items():
            if (
                count > 1
                and (param_name, param_distribution) in group
                and (found := self._suggest(study, trial, group))
            ):
                return found[param_name]
        return self._random.sample_independent(study, trial, param_name, param_distribution)

    def _suggest(self, study: optuna.Study, trial: FrozenTrial, group: _Group) -> dict[str, Any]:
        with self._lock:
            goal = study.direction.name.lower()
            key = study.study_name, goal, group
            mirror = self._mirrors.pop(key, None)
            if mirror is None:
                space = {f"x{at}": _factor(distribution) for at, (_, distribution) in enumerate(group)}
                plan = StudyPlan(space, goal, self._noise, self._seed, "value", (), None, None, self._initial, None)
                mirror = _Mirror(group, plan)
            self._mirrors = dict([*self._mirrors.items(), (key, mirror)][-64:])  # those last used
            return mirror.suggest(trial, study.get_trials(deepcopy=False))


class _Mirror:
    """A study whose journal is Optuna's storage, so that it also sees the trials of other processes."""

    def __init__(self, group: _Group, plan: StudyPlan) -> None:
        self._group, self._plan, self._study = group, plan, Study._on(plan, self)
        self._known: dict[Any, Event] = {}  # what the study holds, by Optuna's trial
        self._suggested: dict[Any, dict[str, Any]] = {}
        self._trials: Sequence[FrozenTrial] = ()

    def suggest(self, trial: FrozenTrial, trials: Sequence[FrozenTrial]) -> dict[str, Any]:
        """The same for every parameter of one trial. Empty if the space is used up."""
        self._trials, identity = trials, _identity(trial)
        if identity not in self._suggested:
            self._suggested[identity] = {}
            for asked in self._study.ask() if identity not in self._known else ():
                self._known[identity] = {"id": asked.id, "params": asked.params, "status": "pending"}
                pairs = zip(self._group, asked.params.values(), strict=True)
                self._suggested[identity] = {name: _external(kind, value) for (name, kind), value in pairs}
        return self._suggested[identity]

    @contextmanager
    def session(self) -> Iterator["_Mirror"]:
        yield self

    def write(self, events: list[Event]) -> None:
        """Optuna stores each parameter when the objective takes it."""

    def unseen(self) -> list[Event]:
        present, events = {_identity(trial): trial for trial in self._trials}, []
        for identity in self._known | present:
            known, trial = self._known.get(identity), present.get(identity)
            if trial is not None and known is not None and known["status"] in ("done", "failed"):
                continue
            event = self._event(trial, known)
            if event is not None and event != known:
                self._known[identity] = event
                events.append(event)
        return events

    def _event(self, trial: FrozenTrial | None, known: Event | None) -> Event | None:
        if trial is None:
            return known and known | {"status": "expired"}
        taken = {
            f"x{at}": _internal(kind, trial.params[name])
            for at, (name, kind) in enumerate(self._group)
            if trial.distributions.get(name) == kind
        }
        if len(taken) < len(self._group) and (known is None or trial.state == TrialState.COMPLETE):
            return known and known | {"status": "expired"}
        event = (
            {"id": known["id"], "params": known["params"] | taken}
            if known
            else {"id": len(self._known), "params": taken}
        )
        if trial.state == TrialState.COMPLETE:
            return event | telling.outcome(self._plan, trial.value)
        return event | (telling.failure(trial.state.name) if trial.state.is_finished() else {"status": "pending"})


def _identity(trial: FrozenTrial) -> Any:
    """A number alone would confuse two of Optuna's studies that have one name."""
    return trial.number, trial.datetime_start


def _groups(complete: Sequence[FrozenTrial]) -> dict[_Group, int]:
    """Each group, with the number of trials that have it."""
    having: dict[tuple[str, BaseDistribution], list[int]] = {}
    for trial in complete:
        for parameter in trial.distributions.items():
            having.setdefault(parameter, []).append(trial.number)
    together: dict[tuple[int, ...], list[tuple[str, BaseDistribution]]] = {}
    for parameter in sorted(having, key=lambda each: each[0]):
        if not parameter[1].single():
            together.setdefault(tuple(having[parameter]), []).append(parameter)
    return {tuple(group): len(numbers) for numbers, group in together.items()}


def _is_stepped(kind: Any) -> bool:
    return kind.step is not None and not kind.log


def _factor(kind: Any) -> Any:
    """Choices and steps go by their number."""
    if isinstance(kind, CategoricalDistribution):
        return list(range(len(kind.choices)))
    if _is_stepped(kind):
        return Range(0, _internal(kind, kind.high), integer=True)
    return Range(kind.low, kind.high, kind.log, isinstance(kind, IntDistribution))


def _internal(kind: Any, value: Any) -> Any:
    if isinstance(kind, CategoricalDistribution):
        return int(kind.to_internal_repr(value))
    return round((value - kind.low) / kind.step) if _is_stepped(kind) else value


def _external(kind: Any, value: Any) -> Any:
    if isinstance(kind, CategoricalDistribution):
        return kind.choices[value]
    return min(kind.low + value * kind.step, kind.high) if _is_stepped(kind) else value
