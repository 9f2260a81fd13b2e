"""What a study is set to do: its checked arguments, which can be stored as plain data."""

import copy
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from onlinekrig.aliases import Duration, Table
from onlinekrig.arrays import Floats
from onlinekrig.design.goals import Contour, Goal, Target, aims_of, checked_goal, goal_from_spec, goal_to_spec
from onlinekrig.design.notes import Notes
from onlinekrig.design.random_factors import storable
from onlinekrig.design.settings import rounding
from onlinekrig.design.settings.factors import factor_from_spec
from onlinekrig.design.settings.fidelity import REAL, Fidelity
from onlinekrig.design.settings.region import Region
from onlinekrig.design.settings.space import DesignSpace, Factor, Params, Range, is_real
from onlinekrig.design.trials import Trial, with_status
from onlinekrig.errors import InputError
from onlinekrig.field import times
from onlinekrig.field.columns import as_records, distinct_names, is_number, label
from onlinekrig.inference.variation.distributions import Distributions

MAX_CANDIDATES = 200_000
MAX_RESPONSES = 16
SHEET_COLUMNS = ("id", "status", "reason")  # no factor or response may have one of these names
_MOST_INITIAL = 20  # space-filling trials by default, unless the levels need more
_MOST_COUNTED_LEVELS = 12  # of one category; trying each of hundreds would use up a budget
_ORTHOGONAL_RUNS = 4  # on/off factors can be orthogonal only in a multiple of this many runs
# How far past a constraint a point may lie, in the unit cube.
_CANDIDATE_SLACK = 1e-6  # a table holds a limited number of digits
_RESULT_SLACK = 1e-3  # a person at a bench rounds

Limit: TypeAlias = tuple[float | None, float | None]
"""The least and the greatest allowed value of a response. One of them may be None."""


class StudyPlan:
    """The arguments of `Study`, checked and with their defaults filled in. It never changes."""

    def __init__(
        self,
        space: Mapping[str, Factor] | None,
        goal: Goal = "minimize",
        *,
        noise: float | None = None,
        seed: int | None = None,
        response: str = "value",
        constraints: Sequence[str] = (),
        limits: Mapping[str, Limit] | None = None,
        candidates: Table | None = None,
        initial: int | None = None,
        expire_after: float | Duration | None = None,
    ) -> None:
        records = None if candidates is None else _candidate_records(candidates, space)
        if records is not None and (space is None or 0 < len(_fidelities(space)) == len(space)):
            space = _space_spanning(records) | dict(space or {})
        self.space = DesignSpace(space)
        self.region = Region(self.space, constraints)
        self.constraints = list(constraints)
        self.notes = Notes()  # on the candidates that were left out
        self.candidates = None if records is None else _allowed_candidates(records, self.region, self.notes)
        self.candidate_points = self.space.encode(self.candidates or [])
        self._listed = self.candidates  # before any change of the space
        self._changed: set[str] = set()

        self.goal, self.response = checked_goal(goal, response)
        if isinstance(self.goal, Contour):
            self.goal = storable(self.space, self.goal)
        self.goals = aims_of(self.goal, self.response)
        if self.seeks_front and self.space.versions is not None:
            raise InputError("a study with a fidelity takes one goal, and no target; other responses can have limits")
        self.limits = {name: _checked_limit(name, pair) for name, pair in (limits or {}).items()}
        sought = list(self.goals) or [self.response]
        limited = [name for name in self.limits if not (self.seeks_front and name in sought)]
        self.responses = distinct_names([*sought, *limited], "responses", MAX_RESPONSES)
        _check_names_differ(self.space.names, self.responses)

        self.noise = _optional_size(noise, "noise")
        if times.is_duration(expire_after):
            expire_after = times.seconds(expire_after)
        self.expire_after = _optional_size(expire_after, "expire_after")
        _check_optional_count(seed, "seed")
        _check_optional_count(initial, "initial")
        if seed is None:
            seed = int(np.random.default_rng().integers(2**31))
        self.seed = int(seed)
        if initial is None:
            initial = default_initial(self.space)
        self.initial = int(initial)

    @property
    def optimizes(self) -> bool:
        """Whether the one goal is the least or the greatest response."""
        return self.goal in ("minimize", "maximize")

    @property
    def seeks_front(self) -> bool:
        """Whether there are several goals, or a target, whose front is a single trial. They may have limits too."""
        return isinstance(self.goal, Mapping | Target)

    @property
    def sign(self) -> float:
        """The study minimizes the response times this."""
        return -1.0 if self.goal == "maximize" else 1.0

    @property
    def level(self) -> float | None:
        """The level of the contour, if that is the goal."""
        return self.goal.level if isinstance(self.goal, Contour) else None

    @property
    def distributions(self) -> Distributions | None:
        """Those of the factors, if the goal is a contour that has them."""
        return self.goal.distributions if isinstance(self.goal, Contour) else None

    @property
    def is_exact(self) -> bool:
        """Whether a repeated run is declared to give the same result."""
        return self.noise == 0

    def holding(self, fixed: Mapping[str, Any] | None) -> "StudyPlan":
        """The plan whose space, region and candidates have these factors at these values."""
        fixed = {} if fixed is None else self.space.some_checked(fixed)
        if not fixed:
            return self
        plan = copy.copy(self)
        if not self.candidates:
            for name, value in fixed.items():
                self.space.check_settable(name, value)
            plan.region = self.region.holding(fixed)
            plan.space = plan.region.space
        else:  # they say what can be set, and may be rounded past a constraint
            plan.space = space = self.space.holding(fixed)
            plan.region = self.region.on(space)
            gaps = np.abs(self.candidate_points - space.held_point)[:, ~space.free]
            matches = np.asarray((gaps <= _CANDIDATE_SLACK).all(axis=1))
            if not matches.any():
                raise InputError(f"no candidate has {space.held_text}")
            plan.candidates = list(compress(self.candidates, matches))
            plan.candidate_points = self.candidate_points[matches]
        return plan

    def exact_candidates(self) -> list[Params]:
        """The candidates that meet the constraints with no allowance for rounding."""
        return list(compress(self.candidates or (), self.region.holds(self.candidate_points, _CANDIDATE_SLACK)))

    def with_space(self, space: DesignSpace, changed: Sequence[str]) -> "StudyPlan":
        """The plan with other ranges or levels for some factors. Candidates outside those are no longer offered."""
        plan = copy.copy(self)
        plan.space = space
        plan.region = Region(space, self.constraints)
        plan._changed = {*self._changed, *changed}
        if self._listed is not None:
            listed = [_checked_candidate(row, record, space) for row, record in enumerate(self._listed)]
            plan.candidates = [params for params in listed if space.contains(params, plan._changed)]
            if not plan.candidates:
                raise InputError("no candidate would be left")
        plan.candidate_points = space.encode(plan.candidates or [])
        return plan

    def points_of(self, trials: Sequence[Trial]) -> Floats:
        """(n, d) where the trials lie in the unit cube."""
        return self.space.encode([trial.params for trial in trials])

    def pool(self, count: int, random: np.random.Generator) -> Floats:
        """Points that stand for all that may be run: every candidate, or up to `count` of the region."""
        return self.candidate_points if self.candidates else self.region.sample(count, random)

    @property
    def real_version(self) -> dict[str, Any]:
        """What to hold for runs of the real version. It is empty without a `Fidelity`."""
        versions = self.space.versions
        return {} if versions is None else {versions.name: versions.levels[REAL]}

    def real(self, trials: Sequence[Trial]) -> list[Trial]:
        """The trials without those of a cheap version."""
        versions = self.space.versions
        return [trial for trial in trials if versions is None or trial.params[versions.name] == versions.levels[REAL]]

    def spent(self, trials: Sequence[Trial]) -> float | None:
        """The cost of the runs that are done or failed, or None without a `Fidelity`."""
        versions = self.space.versions
        if versions is None:
            return None
        return float(sum(versions.costs[versions.of(trial.params)] for trial in with_status(trials, "done", "failed")))

    def allowed(self, done: Sequence[Trial]) -> list[Trial]:
        """The trials that could be run today, but for rounding: inside the ranges, levels and constraints."""
        points = self.points_of(done)
        holds = rounding.within_constraints(self.region, [trial.params for trial in done], points, _RESULT_SLACK)
        return [
            trial
            for trial, point in compress(zip(done, points, strict=True), holds)
            if rounding.within_ranges(self.space, trial.params | self.space.held)
            or (self.candidate_points == point).all(axis=1).any()
        ]

    def admissible(self, trials: Sequence[Trial]) -> list[Trial]:
        """The real trials that are done and `allowed`."""
        return self.allowed(with_status(self.real(trials), "done"))

    def feasible(self, trials: Sequence[Trial]) -> list[Trial]:
        """The admissible trials whose readings keep the limits. `limit_keeping.trusted` allows for noise."""
        return [trial for trial in self.admissible(trials) if all(self.keeps(trial, name) for name in self.limits)]

    def keeps(self, trial: Trial, name: str) -> bool:
        """Whether a trial has a reading that keeps this limit. One like "<0.5" may be anything below its bound."""
        if name not in trial.values:
            return False
        low, high = self.limits[name]
        side = trial.censored.get(name, 0)
        keeps_low = low is None or (side >= 0 and trial.values[name] >= low)
        return keeps_low and (high is None or (side <= 0 and trial.values[name] <= high))

    def to_spec(self) -> dict[str, Any]:
        """The plan as JSON. A range is an object with `low` and `high`; a list holds levels."""
        return {
            "space": self.space.to_spec(),
            "goal": goal_to_spec(self.goal),
            "limits": {name: {"low": low, "high": high} for name, (low, high) in self.limits.items()},
            "noise": self.noise,
            "seed": self.seed,
            "response": self.response,
            "constraints": self.constraints,
            "candidates": self.candidates,
            "initial": self.initial,
            "expire_after": self.expire_after,
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "StudyPlan":
        """The plan of a spec that has every key of `to_spec`."""
        space = spec["space"]
        if space is not None:
            space = {name: factor_from_spec(each) for name, each in space.items()}
        return cls(
            space,
            goal_from_spec(spec["goal"]),
            noise=spec["noise"],
            seed=spec["seed"],
            response=spec["response"],
            constraints=spec["constraints"],
            limits={name: (pair["low"], pair["high"]) for name, pair in spec["limits"].items()},
            candidates=spec["candidates"],
            initial=spec["initial"],
            expire_after=spec["expire_after"],
        )


def plain_initial(space: DesignSpace) -> int:
    """The size of a first design, by the number of factors alone."""
    return min(2 * len(space.names) + 2, _MOST_INITIAL)


def default_initial(space: DesignSpace) -> int:
    """The plain size, or more if that could not tell the effects of all categories and on/off factors apart."""
    counts = [space.setting_count(column) for column in range(len(space.names))]
    effects = sum(
        min(count, _MOST_COUNTED_LEVELS) - 1
        for column, count in enumerate(counts)
        if column in space.levels or count == 2
    )
    plain = plain_initial(space) if space.versions is None else space.versions.first_cheap_runs(len(space.names) - 1)
    return plain if effects < plain else (effects // _ORTHOGONAL_RUNS + 1) * _ORTHOGONAL_RUNS


def _candidate_records(candidates: Table, space: Mapping[str, Factor] | None) -> list[dict[str, Any]]:
    """Without the column of a fidelity, each row can be run in either version."""
    fidelities = _fidelities(space or {})
    records = as_records(candidates, None if space is None or fidelities else list(space))
    for name, fidelity in fidelities.items():
        if not any(name in record for record in records):
            records = [record | {name: version} for record in records for version in fidelity.costs]
    if not 1 <= len(records) <= MAX_CANDIDATES:
        raise InputError(f"there must be from 1 to {MAX_CANDIDATES:,} candidates")
    return records


def _fidelities(space: Mapping[str, Factor]) -> dict[str, Fidelity]:
    factors = space.items() if isinstance(space, Mapping) else ()
    return {name: factor for name, factor in factors if isinstance(factor, Fidelity)}


def _space_spanning(candidates: list[dict[str, Any]]) -> dict[str, Factor]:
    """The smallest space that holds the candidates."""
    return {name: _factor_spanning([record.get(name) for record in candidates]) for name in candidates[0]}


def _factor_spanning(values: list[Any]) -> Factor:
    """A range if the values are numbers that vary, and else a list of levels."""
    if all(is_number(value) and not isinstance(value, str) for value in values):
        numbers = np.array(values, float)
        if numbers.min() != numbers.max():
            return Range(numbers.min(), numbers.max(), integer=all(type(value) is int for value in values))
    return list(dict.fromkeys(values))


def _checked_candidate(row: int, record: Mapping[str, Any], space: DesignSpace) -> Params:
    try:
        return space.checked(record)
    except InputError as error:
        raise InputError(f"candidate {row}: {error}") from None


def _allowed_candidates(records: list[dict[str, Any]], region: Region, notes: Notes) -> list[Params]:
    """The distinct candidates that meet the constraints, but for rounding."""
    by_labels: dict[tuple[str, ...], tuple[int, Params]] = {}
    for row, record in enumerate(records):
        params = _checked_candidate(row, record, region.space)
        first_row, _ = by_labels.setdefault(tuple(map(label, params.values())), (row, params))
        if first_row != row:
            notes.add("a candidate that repeats an earlier one counts once", row)
    rows, distinct = zip(*by_labels.values(), strict=True)
    is_allowed = rounding.allowed_candidates(region, distinct, _CANDIDATE_SLACK)
    for row in compress(rows, ~is_allowed):
        notes.add("a candidate that breaks a constraint by more than rounding is left out", row)
    allowed = list(compress(distinct, is_allowed))
    if not allowed:
        raise InputError("no candidate meets all the constraints")
    versions = region.space.versions
    if versions is not None and all(versions.of(params) != REAL for params in allowed):
        raise InputError(f"no candidate is of the real version, {versions.name} = {versions.levels[REAL]}")
    return allowed


def _checked_limit(name: str, pair: Any) -> Limit:
    refusal = InputError(f"the limits of {name} must be (low, high) with low < high; one may be None")
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise refusal
    given = [end for end in pair if end is not None]
    if not given or not all(is_real(end) and np.isfinite(end) for end in given):
        raise refusal
    low, high = pair
    if low is not None and high is not None and low >= high:
        raise refusal
    return (None if low is None else float(low)), (None if high is None else float(high))


def _check_names_differ(factors: Sequence[str], responses: Sequence[str]) -> None:
    """Each name is a column of the study's sheet."""
    taken = set(SHEET_COLUMNS) & {*factors, *responses}
    if not taken:
        taken = set(factors) & set(responses)
    if taken:
        raise InputError(
            f"the name {min(taken)!r} is taken: factors and responses differ from each other and from id, status "
            "and reason"
        )


def _optional_size(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if not (is_real(value) and 0 <= value < np.inf):
        raise InputError(f"{name} must be a number from zero up, or None, not {value!r}")
    return float(value)


def _check_optional_count(value: object, name: str) -> None:
    if value is not None and not (isinstance(value, int | np.integer) and 0 <= value < 2**63):
        raise InputError(f"{name} must be a whole number from zero up, not {value!r}")
