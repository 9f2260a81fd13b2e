"""What `check` says when groups or blocks of observations are left out."""

from typing import Any, TypeAlias

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.cli.options import ModelOptions
from onlinekrig.errors import InputError
from onlinekrig.inference import diagnostics
from onlinekrig.inference.findings import json_ready, score_lines
from onlinekrig.inference.groups import group_numbers
from onlinekrig.model import Model, fitted_state_of, state_of
from onlinekrig.storage import model_file
from onlinekrig.tables import reading

Scores: TypeAlias = dict[str, dict[str, dict[str, float]]]
"""For "group" and "block", if asked for: each response's scores."""


def of(model: Model, source: str, options: ModelOptions, column: str | None, blocks: int | None) -> Scores:
    """The scores of leaving out the groups of a column, and so many blocks."""
    numbers = {}
    if column is not None:
        numbers["group"] = group_numbers(state_of(model), _labels(model, source, options, column), None)
    if blocks is not None:
        numbers["block"] = group_numbers(state_of(model), None, blocks)
    scores = {}
    for name, each in numbers.items():
        errors = diagnostics.left_out(fitted_state_of(model), each)
        scores[name] = {response: own.summary() for response, own in zip(model.responses, errors, strict=True)}
    return scores


def as_keys(scores: Scores) -> dict[str, Any]:
    """For the JSON report."""
    return {f"{name}_validation": json_ready(each) for name, each in scores.items()}


def as_text(scores: Scores) -> str:
    """A paragraph to follow the report, or nothing."""
    lines = [line for name, each in scores.items() for line in score_lines(f"Leave-{name}-out", each)]
    return "\n\n" + "\n".join(lines) if lines else ""


def _labels(model: Model, source: str, options: ModelOptions, column: str) -> Array:
    """The column's value for each held observation. The model keeps only its factors and its sensor."""
    state = state_of(model)
    held = state.readings.all()
    if column == state.setup.sensor:
        return np.where(held.sensor >= 0, held.sensor, np.nan)
    if column in state.space.names:
        return held.x[:, state.space.index(column)]
    if column in model.responses:
        raise InputError(f"--groups takes a column of labels, but {column!r} is a response")
    if source == "-" or model_file.is_model_file(source):
        raise InputError(f"with a saved model or standard input, --groups takes a factor or the sensor, not {column!r}")
    columns, _ = reading.read_observations(
        source, state.space, model.responses, options.style(), options.positions, column
    )
    return np.asarray(columns[column], object)[held.id]  # a new model's ids count the rows that it was given
