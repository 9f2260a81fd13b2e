"""A study as a declarative spec, which files and the service's requests hold."""

from typing import Any, Literal

from pydantic import Field

from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.factors import factor_from_spec
from onlinekrig.storage.spec import Section

# The docstrings of these classes appear in the service's OpenAPI document.


class RangeSpec(Section):
    low: float
    high: float
    log: bool = False
    integer: bool = False
    step: float | None = None


class OrderedSpec(Section):
    ordered: list[str | bool | int | float]
    log: bool = False


DistributionSpec = str | bool | int | float | dict[str, float]


class ContourSpec(Section):
    contour: float
    distributions: dict[str, DistributionSpec] | None = None
    fails: Literal["above", "below"] = "above"


class TargetSpec(Section):
    target: float


class LimitSpec(Section):
    low: float | None = None
    high: float | None = None


Level = str | bool | int | float | None
Aims = dict[str, Literal["minimize", "maximize"] | TargetSpec]  # by response


class FidelitySpec(Section):
    versions: list[Level]
    costs: list[float]


FactorSpec = RangeSpec | OrderedSpec | FidelitySpec | list[Level]


class StudyChange(Section):
    """The factors that get other ranges, steps or levels, each written in full."""

    space: dict[str, FactorSpec]

    def factors(self) -> dict[str, Any]:
        return {name: factor_from_spec(spec) for name, spec in self.model_dump()["space"].items()}


class StudySpec(Section):
    """The arguments of `Study`. A range is a table with `low` and `high`; a list holds levels."""

    space: dict[str, FactorSpec] | None = None
    goal: Literal["minimize", "maximize", "explore", "max_variance"] | ContourSpec | TargetSpec | Aims = "minimize"
    noise: float | None = None
    seed: int | None = None
    response: str = "value"
    constraints: list[str] = Field([])
    limits: dict[str, LimitSpec] = Field({})
    candidates: list[dict[str, Level]] | None = None
    initial: int | None = None
    expire_after: float | str | None = None

    def plan(self) -> StudyPlan:
        """The checked plan. Without a `seed`, each call draws another."""
        return StudyPlan.from_spec(self.model_dump())
