"""A dynamic system as a model: its next output from its earlier outputs and inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_numbers, is_named, named_columns
from onlinekrig.field.space import MAX_FACTORS
from onlinekrig.inference.results import Innovations, Latent, Prediction
from onlinekrig.model import Model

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
        if not isinstance(response, str):
            raise InputError(f"a forecaster has one response, given by its name, not {response!r}")
        if not isinstance(inputs, Mapping | None) or response in (inputs or {}):
            raise InputError(f"inputs must give the lags of series other than {response}, as in {{'u': [0, 1]}}")
        self.response, self.inputs = response, list(inputs or {})
        self._lags = lag_table(response, lags, inputs)
        self.model = Model(factor_names(response, lags, inputs), response, **options)
        self._history = np.full((max(lag for _, lag in self._lags), 1 + len(self.inputs)), np.nan)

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
        if not _is_whole(steps) or not 1 <= steps <= MAX_STEPS:
            raise InputError(f"steps must be a whole number from 1 to {MAX_STEPS:,}, not {steps!r}")
        depth, model, random = len(self._history), self.model.snapshot(), np.random.default_rng(seed)
        series = np.vstack([self._history, self._steps(np.full(steps, np.nan), inputs, optional=True)])
        paths = np.empty((steps, _PATHS))
        latent: list[Latent] = []
        mean, variance, status = np.empty(steps), np.empty(steps), np.zeros(steps, np.uint8)
        for step in range(steps):
            lagged = [
                paths[step - lag] if not column and lag <= step else series[depth + step - lag, [column]]
                for column, lag in self._lags
            ]
            x = np.column_stack(np.broadcast_arrays(*lagged))
            if np.isnan(x).any():
                raise InputError(
                    f"step {step + 1} needs {self.model.factors[np.argmax(np.isnan(x).any(axis=0))]}, which is missing"
                )
            predicted = model.predict(x, include_noise=True)
            if np.isnan(predicted.mean).any():
                raise InputError(f"the {len(model)} complete steps observed so far do not determine a forecast")
            mean[step], variance[step] = _mixed(predicted.mean, predicted.variance)
            status[step] = np.bitwise_or.reduce(predicted.status)
            if predicted._latent is not None:
                latent.append(predicted._latent)
            levels = (random.permutation(_PATHS) + 0.5) / _PATHS
            paths[step] = predicted.quantile(levels) if np.isfinite(variance[step]) else predicted.median
        summary = None
        if latent:  # so that quantiles are Gaussian on the transformed scale, and stay positive
            centre, spread = np.transpose([_mixed(each.mean, each.variance) for each in latent])
            summary = Latent(centre, spread, latent[0].transform[np.zeros(steps, int)])
        return Prediction(mean, variance, status, model.version, (self.response,), summary)

    def _steps(self, values: Floats, inputs: Any, optional: bool = False) -> Floats:
        if values.ndim != 1 or np.isinf(values).any():
            raise InputError(f"{self.response} must be a series of finite numbers, with NaN where one is missing")
        if inputs is None and self.inputs and not optional:
            raise InputError(f"the inputs {', '.join(self.inputs)} are missing")
        if inputs is not None and not is_named(inputs):
            raise InputError("inputs must be given by name, as a mapping or a data frame")
        columns = (
            [np.nan] * len(self.inputs)
            if inputs is None
            else list(map(as_numbers, named_columns(inputs, self.inputs), self.inputs))
        )
        if any(np.size(column) not in (1, len(values)) or np.isinf(column).any() for column in columns):
            raise InputError(f"each input needs {len(values)} finite values")
        return np.column_stack([values, *(np.broadcast_to(column, len(values)) for column in columns)])


def _mixed(means: Floats, variances: Floats) -> tuple[float, float]:
    return float(means.mean()), float(variances.mean() + means.var())


def _is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def lag_table(response: str, lags: Lags, inputs: Mapping[str, Lags] | None) -> list[tuple[int, int]]:
    """(series, lag) for each factor; series 0 is the response."""
    table = []
    for column, (name, given) in enumerate([(response, lags), *(inputs or {}).items()]):
        listed: Any = given if isinstance(given, list | tuple | range | np.ndarray) else [None]
        if isinstance(given, int | np.integer) and _is_whole(given) and 0 <= given <= MAX_FACTORS:
            listed = range(1, given + 1)
        if not all(_is_whole(lag) and (column == 0) <= lag <= MAX_LAG for lag in listed):
            raise InputError(
                f"the lags of {name} must be a count up to {MAX_FACTORS}, or a list of whole numbers from "
                f"{int(column == 0)} to {MAX_LAG:,}"
            )
        if not len(listed) and (column or not inputs):
            raise InputError(f"{name} has no lags" + "; the same step is the list [0]" * bool(column))
        table += [(column, int(lag)) for lag in listed]
    return table


def factor_names(response: str, lags: Lags, inputs: Mapping[str, Lags] | None) -> list[str]:
    names = [response, *(inputs or {})]
    return [f"{names[column]}[{-lag}]" for column, lag in lag_table(response, lags, inputs)]
