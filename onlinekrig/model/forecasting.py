"""A dynamic system as a model: its next output from its earlier outputs and inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_numbers, named_columns
from onlinekrig.field.space import MAX_FACTORS
from onlinekrig.model.model import Model
from onlinekrig.model.results import Innovations, Prediction
from onlinekrig.status import Status

MAX_LAG, MAX_STEPS = 100_000, 10_000
_PATHS = 400
Lags = int | Sequence[int]


class Forecaster:
    """For a series at even steps. `lags` are those of the response: a count, or a list such as [1, 24].

    `inputs` gives the lags of each input, where 0 is the same step. Other keywords go to `Model`,
    whose factors are named like `y[-1]`.
    """

    def __init__(
        self, response: str = "y", lags: Lags = 1, inputs: Mapping[str, Lags] | None = None, **options: Any
    ) -> None:
        self.response, self._inputs = response, list(inputs or {})
        self._lags = lag_table(response, lags, inputs)
        self.model = Model(factor_names(response, lags, inputs), response, **options)
        self._history = np.full((max(lag for _, lag in self._lags), 1 + len(self._inputs)), np.nan)

    def observe(self, values: Any, inputs: Any = None) -> Innovations:
        """Take the next values, and return their one-step forecasts and scores.

        A step with a missing value among its lags, as the first few have, is skipped.
        """
        series = np.vstack([self._history, self._steps(np.atleast_1d(as_numbers(values, self.response)), inputs)])
        depth = len(self._history)
        x = np.column_stack([series[depth - lag : len(series) - lag, column] for column, lag in self._lags])
        seen = self.model.observe(
            np.where(np.isnan(x), 0.0, x), np.where(np.isnan(x).any(axis=1), np.nan, series[depth:, 0])
        )
        self._history = series[len(series) - depth :]
        return seen

    def forecast(self, steps: int = 1, inputs: Any = None, *, seed: int = 0) -> Prediction:
        """The next readings, noise included. `inputs` holds their values at those steps.

        The first step is exact; later ones follow 400 sampled paths, so uncertainty carries forward.
        """
        if not isinstance(steps, int | np.integer) or not 1 <= steps <= MAX_STEPS:
            raise InputError(f"steps must be a whole number from 1 to {MAX_STEPS:,}, not {steps!r}")
        depth, model, random = len(self._history), self.model.snapshot(), np.random.default_rng(seed)
        series = np.vstack([self._history, self._steps(np.full(steps, np.nan), inputs, optional=True)])
        paths = np.tile(series[:, 0], (_PATHS if steps > 1 else 1, 1))
        mean, variance, status = np.empty(steps), np.empty(steps), np.zeros(steps, np.uint8)
        for step in range(steps):
            now = depth + step
            x = np.column_stack(
                [
                    paths[:, now - lag] if not column else np.full(len(paths), series[now - lag, column])
                    for column, lag in self._lags
                ]
            )
            if np.isnan(x).any():
                raise InputError(
                    f"step {step + 1} needs {self.model.factors[np.argmax(np.isnan(x).any(axis=0))]}, which is missing"
                )
            predicted = model.predict(x, include_noise=True)
            mean[step], variance[step] = predicted.mean.mean(), predicted.variance.mean() + predicted.mean.var()
            status[step] = np.bitwise_or.reduce(predicted.status)
            levels = (random.permutation(len(paths)) + 0.5) / len(paths)
            paths[:, now] = (
                predicted.mean if status[step] & Status.VARIANCE_UNKNOWN.value else predicted.quantile(levels)
            )
        return Prediction(mean, variance, status, model.version, (self.response,))

    def _steps(self, values: Floats, inputs: Any, optional: bool = False) -> Floats:
        if values.ndim != 1 or np.isinf(values).any():
            raise InputError(f"{self.response} must be a series of finite numbers, with NaN where one is missing")
        if inputs is None and self._inputs and not optional:
            raise InputError(f"the inputs {', '.join(self._inputs)} are missing")
        columns = (
            [np.nan] * len(self._inputs)
            if inputs is None
            else list(map(as_numbers, named_columns(inputs, self._inputs), self._inputs))
        )
        if any(np.size(column) not in (1, len(values)) or np.isinf(column).any() for column in columns):
            raise InputError(f"each input needs {len(values)} finite values")
        return np.column_stack([values, *(np.broadcast_to(column, len(values)) for column in columns)])


def lag_table(response: str, lags: Lags, inputs: Mapping[str, Lags] | None) -> list[tuple[int, int]]:
    """(series, lag) for each factor; series 0 is the response."""
    table = []
    for column, (name, given) in enumerate([(response, lags), *(inputs or {}).items()]):
        listed = range(1, min(int(given), MAX_FACTORS + 1) + 1) if isinstance(given, int | np.integer) else given
        if not all(isinstance(lag, int | np.integer) and (column == 0) <= lag <= MAX_LAG for lag in listed):
            raise InputError(f"the lags of {name} must be whole numbers from {int(column == 0)} to {MAX_LAG:,}")
        table += [(column, int(lag)) for lag in listed]
    return table


def factor_names(response: str, lags: Lags, inputs: Mapping[str, Lags] | None) -> list[str]:
    names = [response, *(inputs or {})]
    return [f"{names[column]}[{-lag}]" for column, lag in lag_table(response, lags, inputs)]
