"""Responses that are Gaussian only after a power transform (Box and Cox, 1964)."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field.covariances import Covariance
from onlinekrig.field.transform import BoxCox
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.exponent import estimate_with_transform, fixed_transform
from onlinekrig.fitting.problem import Problem
from onlinekrig.stream.observations.kind import Moments, ReadingKind
from onlinekrig.stream.readings import Batch

Exponent: TypeAlias = float | str | None
"""A Box-Cox exponent, "boxcox" to estimate it, or None for no transform."""

_NO_FUNCTIONALS = "slopes, blocks and sums of a transformed response are not linear in its field; simulate them instead"
_ADVICE_FOR_ZEROS = "; write a non-detect as '<' and its limit, or for true zeros use transform='boxcox' with floor=0"


@dataclass(frozen=True)
class Transform(ReadingKind):
    """The engine works on transformed values, and predictions are taken back to the response's scale."""

    responses: tuple[str, ...]
    exponents: tuple[Exponent, ...]  # for each response; at least one is not None
    may_have_floor: tuple[bool, ...]  # by response

    def check(self, batch: Batch) -> None:
        for name, y, invalid in zip(self.responses, batch.y.T, self.refuses(batch.y).T, strict=True):
            if invalid.any():
                row = np.argmax(invalid)
                advice = _ADVICE_FOR_ZEROS if y[row] == 0 else ""
                raise InputError(f"row {row}: {name} is {y[row]:g}, but its transform needs positive values{advice}")
        self.check_targets(batch.parts)

    def refuses(self, y: Floats) -> Bools:
        """Which of these (n, responses) values cannot be transformed."""
        invalid = np.zeros(y.shape, bool)
        for response, (exponent, floor) in enumerate(zip(self.exponents, self.may_have_floor, strict=True)):
            if exponent is not None:
                allows_zero = exponent > 0 if isinstance(exponent, float) else floor
                invalid[:, response] = y[:, response] < 0 if allows_zero else y[:, response] <= 0
        return invalid

    def check_targets(self, parts: Floats) -> None:
        if parts.any():
            raise InputError(_NO_FUNCTIONALS)

    def to_engine_scale(self, parameters: Parameters, rows: Rows) -> Rows:
        transform = _box_cox(parameters)[rows.sites.response]
        return replace(rows, y=transform(rows.y))

    @property
    def has_unknowns(self) -> bool:
        return "boxcox" in self.exponents

    def add_given(self, parameters: Parameters) -> Parameters:
        return replace(parameters, transform=fixed_transform(self.exponents))

    def estimate(self, given: Covariance | None, problem: Problem, previous: Parameters | None) -> Parameters:
        return estimate_with_transform(given, problem, self.exponents, previous)

    @property
    def mean_needs_variance(self) -> bool:
        return True

    def finish(self, parameters: Parameters, response: Ints, moments: Moments) -> Moments:
        transform = _box_cox(parameters)[response]
        mean, variance = transform.moments(moments.mean, moments.variance)
        return Moments(mean, variance, transform)

    def finish_samples(self, parameters: Parameters, response: Ints, values: Floats) -> Floats:
        return _box_cox(parameters)[response].inverse(values)

    def rescales(self, response: int) -> bool:
        return self.exponents[response] is not None

    def describe(self, parameters: Parameters) -> list[str]:
        exponents = ", ".join(f"{exponent:.3g}" for exponent in _box_cox(parameters).exponent)
        return [f"Box-Cox exponent: {exponents}; parameters are on that scale."]


def _box_cox(parameters: Parameters) -> BoxCox:
    assert parameters.transform is not None, "the parameters of a transformed model hold its transform"
    return parameters.transform
