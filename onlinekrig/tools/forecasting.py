"""A dynamic system as a model: its next output from its earlier outputs and inputs."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from onlinekrig.aliases import Columns, Frame, Records
from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.alignment import Pairing, labels_of
from onlinekrig.field.columns import as_numbers, is_named, named_columns
from onlinekrig.field.limits import ABOVE, BELOW, as_readings
from onlinekrig.inference.innovations import Innovations
from onlinekrig.inference.results import Prediction, concatenated, mixture
from onlinekrig.model import Model, state_of
from onlinekrig.tools.lags import RESPONSE_SERIES, Lags, is_whole, lagged_factors

Inputs: TypeAlias = Columns | Records | Frame
"""The values of each input series, under its name."""

ModelOption: TypeAlias = Any
"""The value of a keyword argument of `Model`; its type depends on the keyword."""

MAX_STEPS = 10_000
_PATHS = 400  # sampled futures; the mean over them errs by about a twentieth of their spread


class Forecaster:
    """Learns the next value of a series at even steps from its earlier values and its inputs.

    A forecaster can be pickled and deep-copied, with its latest lags. `model.save` keeps the
    model alone.

    Parameters
    ----------
    response : str, default "y"
        The name of the series to forecast.
    lags : int or sequence of int, default 1
        The earlier values of the response to use, in steps: a list such as [1, 24], or a count,
        where 2 means [1, 2]. A lag is at most 100,000.
    inputs : mapping of str to int or sequence of int, optional
        The lags of each input series, by its name. A list may hold 0, which is the same step.
    **options
        Keyword arguments of `Model`, such as `covariance` or `window`.

    Attributes
    ----------
    response : str
        As given.
    inputs : list of str
        The names of the inputs.
    model : Model
        The model of one step. Its factors are named like `y[-1]` and `u[0]`.

    Examples
    --------
    >>> import numpy as np
    >>> import onlinekrig as ok
    >>> covariance = ok.Gaussian(variance=1.0, scale=2.0)
    >>> forecaster = ok.Forecaster("level", lags=2, covariance=covariance, noise=1e-6)
    >>> forecaster.model.factors
    ['level[-1]', 'level[-2]']
    >>> seen = forecaster.observe(np.sin(0.5 * np.arange(40)))
    >>> ahead = forecaster.forecast(3)
    >>> np.allclose(ahead.mean, np.sin(0.5 * np.arange(40, 43)), atol=0.01)
    True
    """

    def __init__(
        self, response: str = "y", lags: Lags = 1, inputs: Mapping[str, Lags] | None = None, **options: ModelOption
    ) -> None:
        if not isinstance(response, str):
            raise InputError(f"a forecaster has one response, given by its name, not {response!r}")
        if inputs is None:
            inputs = {}
        if not isinstance(inputs, Mapping) or response in inputs:
            raise InputError(f"inputs must give the lags of series other than {response}, as in {{'u': [0, 1]}}")
        self.response = response
        self.inputs = list(inputs)
        self._factors = lagged_factors(response, lags, inputs)
        self.model = Model([factor.name for factor in self._factors], response, **options)
        if any(state_of(self.model).setup.angular):
            raise InputError("an angle's lags would not wrap; forecast it with a Model whose factor is time")
        # The latest steps, oldest first, with a column for the response and one for each input.
        longest_lag = max(factor.lag for factor in self._factors)
        self._history = np.full((longest_lag, 1 + len(self.inputs)), np.nan)

    def observe(self, values: ArrayLike, inputs: Inputs | None = None) -> Innovations:
        """Take the next values of the series.

        A step with a missing value among its lags, as the first few have, is skipped.

        Parameters
        ----------
        values : float or array_like, shape (n,)
            The response at the next steps, oldest first, with NaN where it is missing. A text such
            as "<0.5" is a reading beyond a limit. As a lag of later steps it counts as the limit itself.
        inputs : mapping, data frame or list of records, optional
            Each input at the same steps: n values, or one for all. Needed if there are inputs.

        Returns
        -------
        Innovations
            The one-step forecast and the score of each value. A skipped step has id -1.
        """
        inputs = Pairing(labels_of(values)).aligned(inputs, "inputs", self.inputs)
        given, sides = as_readings(values, self.response)
        readings = np.atleast_1d(given)
        if readings.ndim != 1 or np.isinf(readings).any():
            raise InputError(f"{self.response} must be a series of finite numbers, with NaN where one is missing")
        if inputs is None and self.inputs:
            raise InputError(f"the inputs {', '.join(self.inputs)} are missing")
        series = self._continued(readings, inputs)
        first, end = len(self._history), len(series)
        x = np.column_stack([series[first - each.lag : end - each.lag, each.series] for each in self._factors])
        # A model skips a row without a response, but refuses one with a missing factor.
        missing = np.isnan(x)
        y = np.where(missing.any(axis=1), np.nan, readings)
        seen = self.model.observe(np.where(missing, 0.0, x), y, censored=sides)
        self._history = series[len(readings) :]
        return seen

    def forecast(self, steps: int = 1, inputs: Inputs | None = None, *, seed: int = 0) -> Prediction:
        """Predict the next readings, noise included.

        The first step is exact. Later ones are the mean and variance of 400 sampled paths, so
        uncertainty carries forward, and each costs a prediction at 400 points. A path draws each
        step's error independently, so with few data far intervals can be too narrow.

        Parameters
        ----------
        steps : int, default 1
            How many steps ahead, up to 10,000.
        inputs : mapping, data frame or list of records, optional
            Each input at those steps: `steps` values, or one for all. It may be left out while the
            lags reach only inputs that were observed.
        seed : int, default 0
            The seed of the sampled paths.

        Returns
        -------
        Prediction
            With arrays of shape (steps,). Its intervals are Gaussian, on the transformed scale if
            there is one.
        """
        if not is_whole(steps) or not 1 <= steps <= MAX_STEPS:
            raise InputError(f"steps must be a whole number from 1 to {MAX_STEPS:,}, not {steps!r}")
        model = self.model.snapshot()
        random = np.random.default_rng(seed)
        series = self._continued(np.full(steps, np.nan), inputs)
        paths = np.empty((steps, _PATHS))
        lowest, highest = self._recorded_range()
        forecasts = []
        for step in range(steps):
            on_paths = model.predict(self._factors_at(step, series, paths), include_noise=True)
            if np.isnan(on_paths.mean).any():
                raise InputError(f"the {len(model)} complete steps observed so far do not determine a forecast")
            forecast = mixture(on_paths)
            forecasts.append(forecast)
            # One draw from each of equally likely strata varies less than independent draws do.
            levels = (random.permutation(_PATHS) + 0.5) / _PATHS
            if np.isfinite(forecast.variance[0]):
                paths[step] = on_paths.quantile(levels)
            else:
                paths[step] = on_paths.median
            paths[step] = np.clip(paths[step], lowest, highest)
        return concatenated(forecasts)

    def _recorded_range(self) -> tuple[float, float]:
        """The values that a lag can have. The model has learnt from limits as lags, and not from what lay beyond."""
        held = state_of(self.model).readings.all()
        lowest = held.y.min() if (held.censored == BELOW).any() else -np.inf
        highest = held.y.max() if (held.censored == ABOVE).any() else np.inf
        return lowest, highest

    def _factors_at(self, step: int, series: Floats, paths: Floats) -> Floats:
        """The factors of a coming step: a row for each path, or one row if no lag reaches a sampled value."""
        now = len(self._history) + step
        columns = []
        for factor in self._factors:
            if factor.series == RESPONSE_SERIES and factor.lag <= step:
                column = paths[step - factor.lag]
            else:
                column = series[now - factor.lag, [factor.series]]
            if np.isnan(column).any():
                raise InputError(f"step {step + 1} needs {factor.name}, which is missing")
            columns.append(column)
        return np.column_stack(np.broadcast_arrays(*columns))

    def _continued(self, values: Floats, inputs: Inputs | None) -> Floats:
        """The history followed by these steps, in the history's columns. Inputs left out are NaN."""
        count = len(values)
        if inputs is None:
            columns = [np.full(count, np.nan) for _ in self.inputs]
        else:
            columns = self._input_columns(inputs, count)
        return np.vstack([self._history, np.column_stack([values, *columns])])

    def _input_columns(self, inputs: Inputs, count: int) -> list[Floats]:
        """Each input as `count` checked numbers."""
        if not is_named(inputs):
            raise InputError("inputs must be given by name, as a mapping or a data frame")
        given = named_columns(inputs, self.inputs)
        columns = [as_numbers(column, name) for column, name in zip(given, self.inputs, strict=True)]
        if any(column.size not in (1, count) or np.isinf(column).any() for column in columns):
            raise InputError(f"each input needs {count} finite values")
        return [np.broadcast_to(column, count) for column in columns]
