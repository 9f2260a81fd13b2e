"""The `Model` of a study's results that users get. Unlike the surrogate, it is in their own units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from onlinekrig.aliases import Table
from onlinekrig.arrays import Array
from onlinekrig.design.answers.version_model import model_of_both
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.factors import RankedLevels
from onlinekrig.design.settings.space import DesignSpace, Params, Range
from onlinekrig.design.trials import Trial
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_array, as_records, is_named, label
from onlinekrig.field.functionals import Value
from onlinekrig.inference.results import Prediction
from onlinekrig.model import Model

_PLACE_DIGITS = 7  # two trials whose factors agree to this many digits are at one place


def model_of(plan: StudyPlan, done: Sequence[Trial], response: str) -> Model:
    """An exact model that has observed one response of these trials."""
    space = plan.space
    columns = model_columns(space, [trial.params for trial in done])
    categories = {name: _model_levels(list(each)) for name, each in space.factors.items() if isinstance(each, list)}
    noise = plan.noise if plan.is_exact or response == plan.response else None
    without_error_bars = [trial for trial in plan.real(done) if response not in trial.std]
    if plan.is_exact and _has_conflict(without_error_bars, response):  # so runs do not repeat exactly
        noise = None
    if space.versions is not None:
        categories = {name: levels for name, levels in categories.items() if name in columns}
        return model_of_both(plan, done, response, noise, columns, categories)
    model = Model(
        list(columns), response, noise=noise, categories=categories, neighbors=None, rounding=None, floor=None
    )
    sides = np.array([trial.censored.get(response, 0) for trial in done], int)
    variances = np.array([trial.std.get(response, np.nan) for trial in done]) ** 2
    model.observe(
        columns,
        np.array([trial.values[response] for trial in done], float),
        noise=None if np.isnan(variances).all() else variances,
        censored=sides if sides.any() else None,
    )
    return model


def predicted(model: Model, plan: StudyPlan, response: str, table: Table) -> Prediction:
    """The prediction of a response's model at the points of a table. With a fidelity, it is of the real version."""
    columns = model_columns(plan.space, params_in(plan.space, table, plan.real_version))
    return model.predict(Value(columns, response=response) if plan.real_version else columns)


def model_columns(space: DesignSpace, rows: Sequence[Params]) -> dict[str, Array]:
    """Params as the columns of the model, in which a log-scaled factor x is `log10(x)`.

    A fidelity is no column. Beside one, the model is the study's own, which has ordered words x as `rank(x)`.
    """
    columns: dict[str, Array] = {}
    for name, factor in space.factors.items():
        values = [row[name] for row in rows]
        if space.versions is not None and name == space.versions.name:
            continue
        if space.versions is not None and isinstance(factor, RankedLevels):
            columns[f"rank({name})"] = np.array([factor.index(value) for value in values], float)
        elif not isinstance(factor, Range):
            if None in factor:  # see `_model_levels`
                values = [factor.index(value) for value in values]
            columns[name] = np.array(values, object)
        elif factor.log:
            columns[f"log10({name})"] = np.log10(np.array(values, float))
        else:
            columns[name] = np.array(values, float)
    return columns


def params_in(space: DesignSpace, table: Table, held: Params) -> list[Params]:
    """The checked params in each row of a table, which has the factors that are not held by name or in order."""
    names = [name for name in space.names if name not in held]
    if not is_named(table):
        rows = as_array(table, "the points")
        if rows.ndim == 1 and len(names) == 1:
            rows = rows[:, None]
        if rows.ndim != 2 or rows.shape[1] != len(names):
            raise InputError(f"the points have shape {rows.shape}, not (n, {len(names)})")
        table = dict(zip(names, rows.T, strict=True))
    return [space.checked(record | held) for record in as_records(table, names)]


def _model_levels(levels: list[Any]) -> list[Any]:
    """None cannot be a model's level, so the levels of a factor that has it go by number."""
    if None in levels:
        return [str(number) for number in range(len(levels))]
    return levels


def _has_conflict(done: Sequence[Trial], response: str) -> bool:
    """Whether two trials at one place have different results."""
    value_at: dict[tuple[str, ...], float | None] = {}
    for trial in done:
        place = tuple(map(_rounded_label, trial.params.values()))
        if value_at.setdefault(place, trial.values[response]) != trial.values[response]:
            return True
    return False


def _rounded_label(value: object) -> str:
    return f"{value:.{_PLACE_DIGITS}g}" if isinstance(value, float) else label(value)
