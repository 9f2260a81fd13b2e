"""What a study is set to do, checked, and as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from onlinekrig.design.region import Region
from onlinekrig.design.space import DesignSpace, Params, Range
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import times
from onlinekrig.field.columns import as_records, distinct_names, is_number, label

GOALS = ("minimize", "maximize", "explore", "max_variance")
MAX_CANDIDATES = 200_000


@dataclass(frozen=True)
class Contour:
    """The goal of finding where the response crosses `level`."""

    level: float

    def __post_init__(self) -> None:
        if not isinstance(self.level, int | float | np.number) or not np.isfinite(self.level):
            raise InputError(f"a contour's level must be a finite number, not {self.level!r}")


class StudyPlan:
    def __init__(
        self,
        space: Mapping[str, Any] | None,
        goal: Any,
        noise: Any,
        seed: Any,
        response: str,
        constraints: Sequence[str],
        limits: Mapping[str, Any] | None,
        candidates: Any,
        initial: int | None,
        expire_after: Any,
    ) -> None:
        listed = None if candidates is None else as_records(candidates, None if space is None else list(space))
        if listed is not None and not 1 <= len(listed) <= MAX_CANDIDATES:
            raise InputError(f"there must be from 1 to {MAX_CANDIDATES:,} candidates")
        self.space = DesignSpace(_spanning(listed) if space is None and listed else space)  # type: ignore[arg-type]
        self.region, self.constraints = Region(self.space, constraints), list(constraints)
        self.candidates = None if listed is None else self._allowed(listed)
        self.candidate_points = self.space.encode(self.candidates or [])
        if not isinstance(goal, Contour) and not (isinstance(goal, str) and goal in GOALS):
            raise InputError(f"{unknown_name('goal', goal, GOALS)}, or ok.Contour(level)")
        self.goal, self.response = goal, response
        self.limits = {name: _limit(name, pair) for name, pair in (limits or {}).items()}
        self.responses = distinct_names([response, *self.limits], "responses", 16)
        if clash := {"id", "status", "reason"} & {*self.space.names, *self.responses} or set(self.responses) & set(
            self.space.names
        ):
            raise InputError(
                f"the name {min(clash)!r} is taken: factors and responses differ from each other and from id, status "
                "and reason"
            )
        self.noise = _optional(noise, "noise")
        self.expire_after = _optional(
            times.seconds(expire_after) if times.is_duration(expire_after) else expire_after, "expire_after"
        )
        for name, number in (("seed", seed), ("initial", initial)):
            if number is not None and not (isinstance(number, int | np.integer) and 0 <= number < 2**63):
                raise InputError(f"{name} must be a whole number from zero up, not {number!r}")
        self.seed = int(np.random.default_rng().integers(2**31) if seed is None else seed)
        self.initial = int(min(2 * len(self.space.names) + 2, 20) if initial is None else initial)

    @property
    def optimizes(self) -> bool:
        return self.goal in ("minimize", "maximize")

    @property
    def sign(self) -> float:
        """The study minimizes the response times this."""
        return -1.0 if self.goal == "maximize" else 1.0

    def _allowed(self, listed: list[dict[str, Any]]) -> list[Params]:
        distinct: dict[tuple[str, ...], Params] = {}
        for row, record in enumerate(listed):
            try:
                params = self.space.checked(record)
            except InputError as error:
                raise InputError(f"candidate {row}: {error}") from None
            distinct.setdefault(tuple(map(label, params.values())), params)
        rows = list(distinct.values())
        kept = [
            params
            for params, holds in zip(rows, self.region.holds(self.space.encode(rows), 1e-6), strict=True)
            if holds
        ]
        if not kept:
            raise InputError("no candidate meets all the constraints")
        return kept

    def to_spec(self) -> dict[str, Any]:
        """As JSON. A range is an object with `low` and `high`; a list holds levels."""
        return {
            "space": {
                name: asdict(factor) if isinstance(factor, Range) else factor
                for name, factor in self.space.factors.items()
            },
            "goal": {"contour": float(self.goal.level)} if isinstance(self.goal, Contour) else self.goal,
            "limits": {name: {"low": low, "high": high} for name, (low, high) in self.limits.items()},
            **{
                key: getattr(self, key)
                for key in ("noise", "seed", "response", "constraints", "candidates", "initial", "expire_after")
            },
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "StudyPlan":
        """`spec` has every key of `to_spec`."""
        space = spec["space"] and {
            name: Range(**factor) if isinstance(factor, Mapping) else factor for name, factor in spec["space"].items()
        }
        goal = Contour(spec["goal"]["contour"]) if isinstance(spec["goal"], Mapping) else spec["goal"]
        limits = {name: (pair["low"], pair["high"]) for name, pair in spec["limits"].items()}
        return cls(
            space,
            goal,
            spec["noise"],
            spec["seed"],
            spec["response"],
            spec["constraints"],
            limits,
            spec["candidates"],
            spec["initial"],
            spec["expire_after"],
        )


def _spanning(candidates: list[dict[str, Any]]) -> dict[str, Any]:
    space: dict[str, Any] = {}
    for name in candidates[0]:
        values = [record.get(name) for record in candidates]
        if (
            all(is_number(value) and not isinstance(value, str) for value in values)
            and (numbers := np.array(values, float)).min() != numbers.max()
        ):
            space[name] = Range(numbers.min(), numbers.max(), integer=all(type(value) is int for value in values))
        else:
            space[name] = list(dict.fromkeys(values))
    return space


def _optional(value: Any, name: str) -> float | None:
    if value is not None and not (isinstance(value, int | float | np.number) and 0 <= value < np.inf):
        raise InputError(f"{name} must be a number from zero up, or None, not {value!r}")
    return None if value is None else float(value)


def _limit(name: str, pair: Any) -> tuple[float | None, float | None]:
    ends = list(pair) if isinstance(pair, tuple | list) else []
    numbers = [end for end in ends if isinstance(end, int | float | np.number) and np.isfinite(end)]
    if (
        len(ends) != 2
        or not numbers
        or len(numbers) + ends.count(None) != 2
        or (len(numbers) == 2 and numbers[0] >= numbers[1])
    ):
        raise InputError(f"the limits of {name} must be (low, high) with low < high; one may be None")
    return None if ends[0] is None else float(ends[0]), None if ends[1] is None else float(ends[1])
