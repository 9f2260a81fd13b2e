"""What `predict` and `observe` return."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.labelled import Cells
from onlinekrig.field.transform import BoxCox
from onlinekrig.inference.exchange import as_dataset, as_frame

WILD = 4.0  # standard deviations from its forecast beyond which a reading is flagged


class Latent(NamedTuple):
    """The Gaussian on the transformed scale."""

    mean: Floats
    variance: Floats
    transform: BoxCox


@dataclass(frozen=True, repr=False)
class Prediction:
    """Arrays of shape (n,), or (n, responses) for a list of responses. `status` has `Status` flags."""

    mean: Floats
    variance: Floats
    status: Array
    version: int
    responses: tuple[str, ...]
    _latent: Latent | None = None
    _cells: Cells | None = None

    @cached_property
    def std(self) -> Floats:
        return np.sqrt(self.variance)

    @property
    def median(self) -> Floats:
        return self.mean if self._latent is None else self._latent.transform.inverse(self._latent.mean)

    def quantile(self, probability: Any) -> Floats:
        """The value that the response stays below with this probability, which broadcasts against `mean`."""
        levels, latent = self._against(probability, "the probability"), self._latent
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"a probability must be between 0 and 1, not {probability!r}")
        mean, variance = (self.mean, self.variance) if latent is None else latent[:2]
        values = mean + np.where(levels == 0.5, 0.0, np.sqrt(variance)) * ndtri(levels)
        return np.asarray(values) if latent is None else latent.transform.inverse(values)

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The central interval with this probability."""
        levels = self._against(level, "the level")
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"an interval's level must be between 0 and 1, not {level!r}")
        return self.quantile((1 - levels) / 2), self.quantile((1 + levels) / 2)

    def exceedance(self, threshold: Any) -> Floats:
        """The probability that the response is above a threshold, which broadcasts against `mean`."""
        given, latent = self._against(threshold, "the threshold"), self._latent
        mean, variance = (self.mean, self.variance) if latent is None else latent[:2]
        level = (
            given
            if latent is None
            else np.where((given < 0) & ~np.isnan(latent.transform.exponent), -np.inf, latent.transform(given))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            certain = (variance == 0) | (np.isinf(level) & ~np.isnan(mean))
            return np.where(certain, mean > level, ndtr((mean - level) / np.sqrt(variance)))

    def _against(self, given: Any, name: str) -> Floats:
        numbers = as_numbers(given, name)
        if np.isnan(numbers).any():
            raise InputError(f"{name} must be a number, not {given!r}")
        try:
            np.broadcast_shapes(numbers.shape, self.mean.shape)
        except ValueError:
            raise InputError(
                f"{name} has shape {numbers.shape}, which does not broadcast against the predictions' "
                f"{self.mean.shape}; for several at each target, use the shape "
                f"{(numbers.size,) + (1,) * self.mean.ndim}"
            ) from None
        return numbers

    def __len__(self) -> int:
        return len(self.mean)

    def columns(self) -> dict[str, Array]:
        return named_arrays(self.responses, mean=self.mean, std=self.std, status=self.status)

    def to_frame(self, like: Any = None) -> Any:
        """A pandas DataFrame; with several responses its columns are like `mean_zinc`.

        Given the frame of targets as `like`, it has that frame's index, or is a polars frame too.
        """
        return as_frame(self.columns(), like)

    def to_xarray(self) -> Any:
        """A Dataset with the dimensions and coordinates of xarray targets, or else along `point`."""
        arrays = {"mean": self.mean, "std": self.std, "status": self.status}
        return as_dataset(arrays, self.responses, self._cells, self.version)

    def __repr__(self) -> str:
        return _summary(self, mean=self.mean, std=self.std)


class Innovations:
    """Each observed row against all that came before it, in the shape of `y`.

    `std` includes the reading's noise, and `score` is (y - forecast) / std. Where the earlier rows
    determine no forecast it is NaN. A skipped row has id -1. If the parameters were not estimated
    yet, that happens when one of the three is first read.
    """

    def __init__(self, ids: Ints, responses: tuple[str, ...], scores: Floats | Callable[[], Floats]) -> None:
        self.ids, self.responses, self._scores = ids, responses, scores

    def _part(self, which: int) -> Floats:
        if callable(self._scores):
            self._scores = self._scores()
        return np.asarray(self._scores[which])

    @property
    def forecast(self) -> Floats:
        return self._part(0)

    @property
    def std(self) -> Floats:
        return self._part(1)

    @property
    def score(self) -> Floats:
        return self._part(2)

    @property
    def outlier(self) -> Bools:
        """Which readings lie more than four standard deviations from their forecast."""
        return np.asarray(np.abs(self.score) > WILD)

    @property
    def skipped(self) -> int:
        """How many rows had no measured response."""
        return int(np.count_nonzero(self.ids < 0))

    def __len__(self) -> int:
        return len(self.ids)

    def to_frame(self, like: Any = None) -> Any:
        """A pandas DataFrame. `like` is as in `Prediction.to_frame`."""
        scores = named_arrays(self.responses, forecast=self.forecast, std=self.std, score=self.score)
        return as_frame({"id": self.ids, **scores}, like)

    def __repr__(self) -> str:
        return _summary(self, ids=self.ids, skipped=np.array(self.skipped))


@dataclass(frozen=True)
class DriftEstimate:
    """Generalized least squares, in the user's coordinates: (terms,), or (terms, responses).

    NaN marks a term that the data do not determine, or that an intrinsic covariance absorbs.
    `covariance` is over all coefficients, response by response.
    """

    terms: list[str]
    coefficients: Floats
    std: Floats
    covariance: Floats


def named_arrays(responses: tuple[str, ...], **arrays: Array) -> dict[str, Array]:
    """Columns by quantity, and with several responses by response too."""
    if len(responses) == 1 or all(array.ndim == 1 for array in arrays.values()):
        return {name: array.reshape(len(array)) for name, array in arrays.items()}
    return {
        f"{name}_{response}": array[:, at] for at, response in enumerate(responses) for name, array in arrays.items()
    }


def _summary(result: object, **arrays: Array) -> str:
    listed = (
        f"{name}={np.array2string(array, precision=4, threshold=6, separator=', ')}" for name, array in arrays.items()
    )
    return f"{type(result).__name__}({', '.join(listed)})"
