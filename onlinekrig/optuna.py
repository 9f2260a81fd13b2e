"""An Optuna sampler: `optuna.create_study(sampler=KrigingSampler())`."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NamedTuple, cast

from onlinekrig.aliases import Level
from onlinekrig.design.bench import telling
from onlinekrig.design.goals import MAX_GOALS
from onlinekrig.design.history import Event
from onlinekrig.design.optuna_responses import Responses
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.space import Factor, Params, Range
from onlinekrig.design.study import study_on
from onlinekrig.design.trials import FINISHED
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

_MOST_MIRRORS = 64  # those last used are kept; a space whose ranges change from trial to trial makes ever more
_FEWEST_COMPLETE = 2  # trials that must have had a conditional parameter before it is modelled


class _Parameter(NamedTuple):
    name: str
    kind: BaseDistribution

    def __hash__(self) -> int:
        """A distribution has no hash if its choices are lists or dicts."""
        return hash((self.name, None if isinstance(self.kind, CategoricalDistribution) else self.kind))


_Group = tuple[_Parameter, ...]  # parameters that the same trials have
_Identity = tuple[int, datetime | None]


class KrigingSampler(optuna.samplers.BaseSampler):
    """An Optuna sampler that suggests what a `Study` with these arguments would.

    It handles floats, integers, logs, steps and categories, up to four objectives, and up to 5,000 trials. A
    suggestion costs O(n³) for n trials. Trials are random until one has completed, since only then is the
    space known. Running trials count as pending; failed and pruned ones steer the search away.

    Constraints come from `trial.set_constraint`, or from `constraints_func`. As in Optuna, one is kept if it is
    at most zero, or if the trial lacks it.

    In a conditional space, each group of parameters that occur together is modelled by itself.
    Interactions between groups then count as noise, so leave `noise` unset.

    Parameters
    ----------
    seed : int, optional
        Makes the suggestions repeatable. Give each process a seed of its own, or none.
    noise : float, optional
        The variance of the first objective. Give 0 if a trial repeats exactly. By default it is estimated.
    initial : int, optional
        The number of space-filling trials at the start. The default is 2 × parameters + 2, and at most 20.
    constraints_func : callable, optional
        Gives the constraints of a finished trial as a sequence of numbers, as for Optuna's own samplers.

    Examples
    --------
    >>> import optuna
    >>> from onlinekrig.optuna import KrigingSampler
    >>> tuning = optuna.create_study(sampler=KrigingSampler(seed=0, noise=0))
    >>> tuning.optimize(lambda trial: (trial.suggest_float("x", 0, 10) - 3) ** 2, n_trials=10)
    >>> round(tuning.best_params["x"])
    3
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        noise: float | None = None,
        initial: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        if constraints_func is not None and not callable(constraints_func):
            raise InputError(f"constraints_func must be a function of a trial, not {constraints_func!r}")
        self._constraints_func = constraints_func
        # The space is not known yet, so a plan on a stand-in checks the arguments and draws the seed.
        self._seed = StudyPlan({"x": (0, 1)}, noise=noise, seed=seed, initial=initial).seed
        self._noise = noise
        self._initial = initial
        self._random = optuna.samplers.RandomSampler(self._seed % 2**32)  # it takes seeds of 32 bits
        self._lock = threading.Lock()
        self._mirrors: dict[tuple[str, _Group, Responses], _Mirror] = {}  # the text is the study's name

    def __getstate__(self) -> dict[str, Any]:
        """Optuna's users copy and pickle samplers. The studies are rebuilt from the trials."""
        return self.__dict__ | {"_lock": None, "_mirrors": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_lock": threading.Lock()}

    def reseed_rng(self) -> None:
        """Reseed the random trials. Optuna calls this when it runs trials in parallel."""
        self._random.reseed_rng()

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Find the parameters that every completed trial has. Optuna calls this.

        Parameters
        ----------
        study : optuna.Study
            The study that is being optimized. It may have up to four objectives.
        trial : optuna.trial.FrozenTrial
            The trial that is starting.

        Returns
        -------
        dict
            The distribution of each such parameter, by name.
        """
        if len(study.directions) > MAX_GOALS:
            raise InputError(f"KrigingSampler handles up to {MAX_GOALS} objectives; make the others constraints")
        complete = _complete_trials(study)
        for group, count in _groups(complete).items():
            if count == len(complete):
                return dict(group)
        return {}

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> Params:
        """Choose the parameters that every completed trial has, all together. Optuna calls this.

        Parameters
        ----------
        study : optuna.Study
            The study that is being optimized.
        trial : optuna.trial.FrozenTrial
            The trial that is starting.
        search_space : dict
            What `infer_relative_search_space` returned.

        Returns
        -------
        dict
            The value of each parameter, by name. It is empty if a finite space is used up.
        """
        if not search_space:
            return {}
        return self._suggest(study, trial, tuple(_Parameter(*pair) for pair in search_space.items()))

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Level | None:
        """Choose a conditional parameter, at random until two trials have completed with it. Optuna calls this.

        Parameters
        ----------
        study : optuna.Study
            The study that is being optimized.
        trial : optuna.trial.FrozenTrial
            The trial that asks for the parameter.
        param_name : str
            The parameter's name.
        param_distribution : optuna.distributions.BaseDistribution
            The values that it can take.

        Returns
        -------
        float, int, str, bool or None
            Its value.
        """
        for group, count in _groups(_complete_trials(study)).items():
            if count >= _FEWEST_COMPLETE and (param_name, param_distribution) in group:
                suggested = self._suggest(study, trial, group)
                if suggested:
                    return cast(Level | None, suggested[param_name])
        return cast(Level | None, self._random.sample_independent(study, trial, param_name, param_distribution))

    def after_trial(
        self, study: optuna.Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the trial's constraints, if there is a `constraints_func`. Optuna calls this.

        Parameters
        ----------
        study : optuna.Study
            The study that is being optimized.
        trial : optuna.trial.FrozenTrial
            The trial that has ended.
        state : optuna.trial.TrialState
            How it ended.
        values : sequence of float or None
            Its objectives.
        """
        if self._constraints_func is not None:
            # Optuna has no public way to store them where its `best_trials` and its plots look.
            from optuna.samplers._base import _process_constraints_after_trial

            _process_constraints_after_trial(self._constraints_func, study, trial, state)

    def _suggest(self, study: optuna.Study, trial: FrozenTrial, group: _Group) -> Params:
        with self._lock:
            trials = study.get_trials(deepcopy=False)
            return self._mirror_of(study.study_name, group, Responses.of(study, trials)).suggest(trial, trials)

    def _mirror_of(self, study_name: str, group: _Group, responses: Responses) -> "_Mirror":
        key = (study_name, group, responses)
        mirror = self._mirrors.pop(key, None)
        if mirror is None:
            space = {_factor_name(position): _factor(kind) for position, (_, kind) in enumerate(group)}
            limits = dict.fromkeys(responses.limited, (None, 0.0))
            plan = StudyPlan(
                space, responses.goals, noise=self._noise, seed=self._seed, limits=limits, initial=self._initial
            )
            mirror = _Mirror(group, responses, plan)
        self._mirrors[key] = mirror  # at the end, as the one last used
        if len(self._mirrors) > _MOST_MIRRORS:
            del self._mirrors[next(iter(self._mirrors))]
        return mirror


class _Mirror:
    """A `Study` of one group of parameters, and its journal.

    The journal reads Optuna's trials, so the study also sees those of other processes.
    """

    folder = None

    def __init__(self, group: _Group, responses: Responses, plan: StudyPlan) -> None:
        self._responses = responses
        self._group = group
        self._plan = plan
        self._study = study_on(plan, self)
        self._known: dict[_Identity, Event] = {}  # what the study holds of each of Optuna's trials
        self._suggested: dict[_Identity, Params] = {}
        self._trials: Sequence[FrozenTrial] = ()

    def suggest(self, trial: FrozenTrial, trials: Sequence[FrozenTrial]) -> Params:
        """The group's values for a trial, the same however often it asks. Empty if the space is used up."""
        self._trials = trials
        identity = _identity(trial)
        if identity not in self._suggested:
            self._suggested[identity] = {}
            if identity not in self._known:
                self._ask(identity)
        return self._suggested[identity]

    def _ask(self, identity: _Identity) -> None:
        for asked in self._study.ask():  # one trial, or none
            self._known[identity] = {"id": asked.id, "params": asked.params, "status": "pending"}
            pairs = zip(self._group, asked.params.values(), strict=True)
            self._suggested[identity] = {name: _to_optuna(kind, value) for (name, kind), value in pairs}

    @contextmanager
    def session(self) -> Iterator["_Mirror"]:
        yield self

    def write(self, events: list[Event]) -> None:
        """Nothing is written, as Optuna stores each parameter when the objective takes it."""

    def unseen(self) -> list[Event]:
        """An event for each of Optuna's trials that differs from what the study holds."""
        present = {_identity(trial): trial for trial in self._trials}
        events = []
        for identity in self._known | present:
            known = self._known.get(identity)
            trial = present.get(identity)
            if trial is not None and known is not None and known["status"] in FINISHED:
                continue
            event = self._event(trial, known)
            if event is not None and event != known:
                self._known[identity] = event
                events.append(event)
        return events

    def _event(self, trial: FrozenTrial | None, known: Event | None) -> Event | None:
        """What the study should hold of a trial. One that is gone, or went without the group, is expired."""
        expired = None if known is None else known | {"status": "expired"}
        if trial is None:
            return expired
        taken = self._taken_by(trial)
        is_complete = trial.state == TrialState.COMPLETE
        if len(taken) < len(self._group) and (known is None or is_complete):
            return expired
        event: Event
        if known is None:
            event = {"id": len(self._known), "params": taken}
        else:
            event = {"id": known["id"], "params": known["params"] | taken}
        if is_complete:
            return event | telling.outcome(self._plan, self._responses.values_in(trial))
        if trial.state.is_finished():
            return event | telling.failure(trial.state.name)
        return event | {"status": "pending"}

    def _taken_by(self, trial: FrozenTrial) -> Params:
        """The group's parameters that the objective has taken so far, as factors of the study."""
        return {
            _factor_name(position): _from_optuna(kind, trial.params[name])
            for position, (name, kind) in enumerate(self._group)
            if trial.distributions.get(name) == kind
        }


def _identity(trial: FrozenTrial) -> _Identity:
    """A number alone would confuse two of Optuna's studies that have one name."""
    return trial.number, trial.datetime_start


def _complete_trials(study: optuna.Study) -> list[FrozenTrial]:
    return study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])


def _groups(complete: Sequence[FrozenTrial]) -> dict[_Group, int]:
    """Each group of parameters that can vary, with the number of trials that have it."""
    trials_with: dict[_Parameter, list[int]] = {}
    for trial in complete:
        for name, kind in trial.distributions.items():
            trials_with.setdefault(_Parameter(name, kind), []).append(trial.number)
    parameters_of: dict[tuple[int, ...], list[_Parameter]] = {}
    for parameter in sorted(trials_with, key=lambda parameter: parameter.name):
        if not parameter.kind.single():
            parameters_of.setdefault(tuple(trials_with[parameter]), []).append(parameter)
    return {tuple(group): len(numbers) for numbers, group in parameters_of.items()}


def _factor_name(position: int) -> str:
    """Factors go by position, since a parameter may have a name that a study refuses, such as "id"."""
    return f"x{position}"


def _is_stepped(kind: Any) -> bool:
    return kind.step is not None and not kind.log


def _factor(kind: Any) -> Factor:
    """The factor for one of Optuna's distributions. Choices and steps go by their number."""
    if isinstance(kind, CategoricalDistribution):
        return list(range(len(kind.choices)))
    if _is_stepped(kind):
        return Range(0, _from_optuna(kind, kind.high), integer=True)
    return Range(kind.low, kind.high, log=kind.log, integer=isinstance(kind, IntDistribution))


def _from_optuna(kind: Any, value: Any) -> Any:
    if isinstance(kind, CategoricalDistribution):
        return int(kind.to_internal_repr(value))
    if _is_stepped(kind):
        return round((value - kind.low) / kind.step)
    return value


def _to_optuna(kind: Any, value: Any) -> Any:
    if isinstance(kind, CategoricalDistribution):
        return kind.choices[value]
    if _is_stepped(kind):
        return min(kind.low + value * kind.step, kind.high)  # round-off must not pass the end
    return value
