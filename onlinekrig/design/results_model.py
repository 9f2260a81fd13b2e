"""The `Model` of a study's results that users get. Unlike the surrogate, it is in their own units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from onlinekrig.aliases import Table
from onlinekrig.arrays import Array
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.space import DesignSpace, Params, Range
from onlinekrig.design.trials import Trial
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_array, as_records, is_named, label
from onlinekrig.model import Model

_PLACE_DIGITS = 7  # two trials whose factors agree to this many digits are at one place


def model_of(plan: StudyPlan, done: Sequence[Trial]) -> Model:
    """An exact model that has observed these results."""
    space = plan.space
    columns = model_columns(space, [trial.params for trial in done])
    categories = {name: _model_levels(list(each)) for name, each in space.factors.items() if isinstance(each, list)}
    noise = plan.noise
    without_error_bars = [trial for trial in done if not trial.std]
    if plan.is_exact and _has_conflict(without_error_bars):  # the results refute that runs repeat exactly
        noise = None
    model = Model(
        list(columns), plan.response, noise=noise, categories=categories, neighbors=None, rounding=None, floor=None
    )
    sides = np.array([trial.censored.get(plan.response, 0) for trial in done], int)
    variances = np.array([trial.std.get(plan.response, np.nan) for trial in done]) ** 2
    model.observe(
        columns,
        np.array([trial.value for trial in done], float),
        noise=None if np.isnan(variances).all() else variances,
        censored=sides if sides.any() else None,
    )
    return model


def model_columns(space: DesignSpace, rows: Sequence[Params]) -> dict[str, Array]:
    """Params as the columns of the model, in which a log-scaled factor x is `log10(x)`."""
    columns: dict[str, Array] = {}
    for name, factor in space.factors.items():
        values = [row[name] for row in rows]
        if not isinstance(factor, Range):
            if None in factor:  # see `_model_levels`
                values = [factor.index(value) for value in values]
            columns[name] = np.array(values, object)
        elif factor.log:
            columns[f"log10({name})"] = np.log10(np.array(values, float))
        else:
            columns[name] = np.array(values, float)
    return columns


def params_in(space: DesignSpace, table: Table) -> list[Params]:
    """The checked params in each row of a table, which has the factors by name or in their order."""
    if not is_named(table):
        rows = as_array(table, "the points")
        if rows.ndim == 1 and len(space.names) == 1:
            rows = rows[:, None]
        if rows.ndim != 2 or rows.shape[1] != len(space.names):
            raise InputError(f"the points have shape {rows.shape}, not (n, {len(space.names)})")
        table = dict(zip(space.names, rows.T, strict=True))
    return [space.checked(record) for record in as_records(table, space.names)]


def _model_levels(levels: list[Any]) -> list[Any]:
    """None cannot be a model's level, so the levels of a factor that has it go by number."""
    if None in levels:
        return [str(number) for number in range(len(levels))]
    return levels


def _has_conflict(done: Sequence[Trial]) -> bool:
    """Whether two trials at one place have different results."""
    value_at: dict[tuple[str, ...], float | None] = {}
    for trial in done:
        place = tuple(map(_rounded_label, trial.params.values()))
        if value_at.setdefault(place, trial.value) != trial.value:
            return True
    return False


def _rounded_label(value: object) -> str:
    return f"{value:.{_PLACE_DIGITS}g}" if isinstance(value, float) else label(value)
