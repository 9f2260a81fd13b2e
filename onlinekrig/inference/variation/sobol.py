"""Sobol's indices of posterior draws (Marrel and others, 2009), by the estimator of Azzini, Mara and Rosati (2021).

Each row of the sample is two points, and for each factor the same two with that factor swapped between them. The
estimator uses only differences, never puts `first` above `total`, and is exact for a factor without effect.

The mean is evaluated on the whole sample. The draws add what they differ from it by on the first rows.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import KrigingWarning
from onlinekrig.inference.exchange import DataFrame, named_arrays
from onlinekrig.inference.findings import json_ready
from onlinekrig.inference.variation import doubts
from onlinekrig.inference.variation.inputs import Inputs
from onlinekrig.inference.variation.sampling import FEW_POINTS, REPLICATES, Effort, ratio_with_interval, spread_points
from onlinekrig.inference.variation.surface import Draws, Surface, posterior_draws

COLUMNS = ("first", "first_lower", "first_upper", "total", "total_lower", "total_upper")
_MEAN_POINTS = 2  # times those of the effort, as the mean alone is cheap
_DRAWN_POINTS = 0.25
_AMPLE_ROWS = 25  # for each factor; a quick answer then takes the covariance's parameters as known
_FEWEST_ROWS = 8  # of a replicate, however many factors there are
_WIDER = 1.5  # than the draws say; without it, a quarter of the 95% intervals miss for kinked or wavy functions
_ROUND_OFF = 1e-12  # a response that varies by less than this share of its size is constant


@dataclass(frozen=True)
class Sensitivity:
    """The indices of some responses."""

    factors: list[str]
    indices: dict[str, Floats]  # by response, (factors, COLUMNS)
    warnings: list[str]

    def without(self, factor: str) -> "Sensitivity":
        kept = [at for at, name in enumerate(self.factors) if name != factor]
        indices = {response: each[kept] for response, each in self.indices.items()}
        return Sensitivity([self.factors[at] for at in kept], indices, self.warnings)

    def to_json(self) -> dict[str, Any]:
        """With a record for each response and factor, and None for an index that does not exist."""
        records = [
            {"response": response, "factor": factor, **dict(zip(COLUMNS, row, strict=True))}
            for response, indices in self.indices.items()
            for factor, row in zip(self.factors, indices, strict=True)
        ]
        return {"indices": json_ready(records), "warnings": self.warnings}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Sensitivity":
        rows: dict[str, list[list[float | None]]] = {}
        for record in document["indices"]:
            rows.setdefault(record["response"], []).append([record[column] for column in COLUMNS])
        factors = list(dict.fromkeys(record["factor"] for record in document["indices"]))
        return cls(factors, {response: np.array(each, float) for response, each in rows.items()}, document["warnings"])

    def columns(self) -> dict[str, Array]:
        """Such as `first`; with several responses, such as `first_zinc`."""
        by_column = np.stack(list(self.indices.values()), axis=2).swapaxes(0, 1)
        return named_arrays(tuple(self.indices), **dict(zip(COLUMNS, by_column, strict=True)))

    def to_frame(self) -> DataFrame:
        """The table that users get. Its warnings are given now, and kept in `attrs`."""
        import pandas as pd  # it is slow to import

        for warning in self.warnings:
            warnings.warn(warning, KrigingWarning, stacklevel=3)
        frame = pd.DataFrame(self.columns(), index=pd.Index(self.factors, name="factor"))
        frame.attrs["warnings"] = list(self.warnings)
        return frame


def sensitivity(surfaces: list[Surface], inputs: Inputs, effort: Effort, known_doubts: list[str]) -> Sensitivity:
    """The indices of each surface, with `known_doubts` among the warnings."""
    found = [*known_doubts, *doubts.about_extrapolation(inputs)]
    indices = {}
    for surface in surfaces:
        indices[surface.name], own_doubts = _of_surface(surface, inputs, effort)
        found += own_doubts
    return Sensitivity(inputs.names, indices, found)


def _of_surface(surface: Surface, inputs: Inputs, effort: Effort) -> tuple[Floats, list[str]]:
    """(factors, COLUMNS) the indices, and the doubts about them."""
    random = np.random.default_rng(effort.seed)
    swapped = np.flatnonzero(inputs.varies)
    rows = _rows_for(_MEAN_POINTS * effort.points, len(swapped))
    drawn_rows = _rows_for(surface.affordable(int(_DRAWN_POINTS * effort.points)), len(swapped))
    x = np.stack([_sample(inputs, swapped, rows, random) for _ in range(REPLICATES)])
    mean = surface.mean(x.reshape(-1, len(inputs))).reshape(x.shape[:-1])
    drawn_x = x[..., :drawn_rows, :].reshape(-1, len(inputs))
    moments = surface.moments(drawn_x)

    unknown = np.full((len(inputs), len(COLUMNS)), np.nan)
    answered = np.isfinite(mean)
    if not np.isfinite(sum(moments)).any():
        return unknown, [f"The model has no prediction of {surface.name} with a variance, so there are no indices."]
    if np.ptp(mean[answered]) <= _ROUND_OFF * np.abs(mean[answered]).max():
        return unknown, [f"The predicted {surface.name} does not vary, so no factor has a share of its variance."]

    if len(swapped) == 1:  # it has the whole variance in every draw
        return np.outer(inputs.varies, np.ones(len(COLUMNS))), []

    of_mean = surface.finish(mean)[None]
    first_rows = of_mean[..., :drawn_rows]
    needs_rivals = effort.points > FEW_POINTS or len(surface.rows) < _AMPLE_ROWS * len(inputs)
    draws = posterior_draws(surface, random, needs_rivals)
    of_draws = np.concatenate(
        [_drawn(each, surface, drawn_x, moments).reshape(-1, *first_rows.shape[1:]) for each in draws]
    )
    by_mean = _variances(of_mean, surface.is_angle)
    first, total, whole = by_mean + _variances(of_draws, surface.is_angle) - _variances(first_rows, surface.is_angle)
    mean_first, mean_total, mean_whole = by_mean.sum(axis=1)[..., 0]
    of_total = _doubting_form(ratio_with_interval(total, whole, effort.level, random), mean_total / mean_whole)
    of_first = _doubting_form(ratio_with_interval(first, whole, effort.level, random), mean_first / mean_whole)
    of_first = np.minimum(of_first, of_total)
    indices = np.zeros_like(unknown)
    indices[swapped] = np.concatenate([of_first, of_total]).T
    return indices, doubts.about_gaps(surface, 1 - float(answered.mean())) + doubts.about_ignorance(surface, *moments)


def _doubting_form(drawn: Floats, of_mean: Floats) -> Floats:
    """(3, factors) the draws' median and limits, with the limits moved out for doubt about the covariance's form.

    The draws fill what is unknown with interactions of every order, and a real function seldom has those. So an
    interval also reaches as far around the index of the posterior mean, which has none of them.
    """
    median, lower, upper = drawn
    lower = np.minimum(median, of_mean) - _WIDER * (median - lower)
    upper = np.maximum(median, of_mean) + _WIDER * (upper - median)
    return np.asarray(np.clip([median, lower, upper], 0, 1))


def _rows_for(points: int, swapped: int) -> int:
    """The rows of each replicate: a power of two."""
    rows = max(points / (REPLICATES * 2 * (1 + swapped)), _FEWEST_ROWS)
    return 1 << round(math.log2(rows))


def _drawn(draws: Draws, surface: Surface, x: Floats, moments: tuple[Floats, Floats]) -> Floats:
    """The draws at points where `surface` has these moments. Those of a rival have others."""
    return draws.at(x, *(moments if draws.surface is surface else draws.surface.moments(x)))


def _sample(inputs: Inputs, swapped: Array, rows: int, random: np.random.Generator) -> Floats:
    """(2, 1 + swapped, rows, d) pairs of points, and then the same with each factor swapped in turn."""
    pair = np.stack([inputs.at(half) for half in np.hsplit(spread_points(2 * len(inputs), rows, random), 2)])
    x = np.repeat(pair[:, None], 1 + len(swapped), axis=1)
    for position, column in enumerate(swapped, start=1):
        x[:, position, :, column] = pair[::-1, :, column]
    return x


def _variances(values: Floats, is_angle: bool) -> Floats:
    """(3, replicates, swapped, draws) the variance that each factor makes alone, that it has a part in, and the whole.

    `values` is (draws, replicates, 2, 1 + swapped, rows). All three are four times too large. A row with a
    missing value counts as zero in all.
    """
    if is_angle:  # its variance is that of a point on a circle
        return _variances(np.sin(np.radians(values)), False) + _variances(np.cos(np.radians(values)), False)
    values = np.where(np.isnan(values).any(axis=(2, 3), keepdims=True), 0.0, values)
    with np.errstate(over="ignore", invalid="ignore"):  # a draw may overflow on its way back from a transform
        one, other = values[:, :, 0], values[:, :, 1]
        step, step_back = one[:, :, :1] - one[:, :, 1:], other[:, :, 1:] - other[:, :, :1]
        squares = np.vecdot(one - other, one - other)
        first = 2 * np.vecdot(step, step_back)
        total = np.vecdot(step, step) + np.vecdot(step_back, step_back)
        sums = np.stack([first, total, squares[..., :1] + squares[..., 1:]])
    means: Floats = np.where(np.isfinite(sums), sums, np.nan) / values.shape[-1]
    return np.moveaxis(means, 1, -1)
