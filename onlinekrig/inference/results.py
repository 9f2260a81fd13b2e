"""What `predict` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from onlinekrig.aliases import Frame
from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field.angles import HALF_TURN
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.labelled import Cells
from onlinekrig.field.transform import BoxCox
from onlinekrig.inference.exchange import DataFrame, as_dataset, as_frame, brief_repr, named_arrays

if TYPE_CHECKING:
    import xarray  # slow to load

NO_EXCEEDANCE_OF_ANGLES = "an angle has no exceedance, as no direction is above another; use its interval"


class Latent(NamedTuple):
    """The Gaussian on the transformed scale, and the transform of each of its values."""

    mean: Floats
    variance: Floats
    transform: BoxCox
    angular: Bools | None = None  # which values are angles, if any is; it broadcasts against them


@dataclass(frozen=True, repr=False)
class Prediction:
    """The predicted distribution at each of n targets, as `Model.predict` returns it.

    Arrays have shape (n,), or (n, responses) if the model was given a list of responses, and are on
    the response's own scale. Quantiles and probabilities take the error as Gaussian, on the
    transformed scale if the model has one. `len(prediction)` is n.

    For an angle, `mean` is the mean direction, from 0 to 360, and `std` the circular standard deviation in degrees.

    Attributes
    ----------
    mean : ndarray
        The expected value, in the response's unit. NaN where the data in reach do not determine it.
    variance : ndarray
        The variance of its error, in that unit squared.
    status : ndarray of uint16
        The `Status` flags of each value; zero for an ordinary prediction.
    version : int
        The version of the model that made the prediction.
    responses : tuple of str
        The names of the model's responses.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"], covariance=ok.Gaussian(variance=4.0, scale=1.0), noise=0, drift=None, mean=10)
    >>> far_from_data = model.predict([0.0])
    >>> far_from_data
    Prediction(mean=[10.], std=[2.])
    >>> [end.round(2).tolist() for end in far_from_data.interval(0.95)]
    [[6.08], [13.92]]
    >>> far_from_data.exceedance(12).round(3).tolist()
    [0.159]
    """

    mean: Floats
    variance: Floats
    status: Array
    version: int
    responses: tuple[str, ...]
    _latent: Latent | None = None  # if the model has a transform
    _cells: Cells | None = None  # if the targets were an xarray object

    @cached_property
    def std(self) -> Floats:
        """The standard deviation of the error, in the response's unit and the shape of `mean`."""
        return np.sqrt(self.variance)

    @property
    def median(self) -> Floats:
        """The median, in the shape of `mean`. The two differ only if the model has a transform."""
        if self._latent is None:
            return self.mean
        return self._latent.transform.inverse(self._latent.mean)

    def quantile(self, probability: ArrayLike) -> Floats:
        """The value that the response stays below with a given probability.

        Parameters
        ----------
        probability : float or array_like
            Strictly between 0 and 1. It broadcasts against `mean`, so `[[0.1], [0.9]]` gives two
            quantiles at each target of one response.

        Returns
        -------
        ndarray
            In the response's unit, and in the shape that `probability` and `mean` broadcast to.
            An angle's are counted from the direction opposite `mean`, and lie within 180 of it, so they
            may be below 0 or above 360.
        """
        levels = self._broadcastable(probability, "the probability")
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"a probability must be between 0 and 1, not {probability!r}")
        mean, variance = self._gaussian()
        std = np.where(levels == 0.5, 0.0, np.sqrt(variance))  # the median is known even where the variance is not
        departure = std * ndtri(levels)
        if self._latent is None:
            return np.asarray(mean + departure)
        if self._latent.angular is not None:
            # Wrapping only brings errors nearer, so no arc has to be longer than if every direction were as likely.
            farthest = HALF_TURN * np.abs(2 * levels - 1)
            departure = np.where(self._latent.angular, np.clip(departure, -farthest, farthest), departure)
        return self._latent.transform.inverse(mean + departure)

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The central interval that holds the response with a given probability.

        Parameters
        ----------
        level : float, default 0.95
            That probability, strictly between 0 and 1.

        Returns
        -------
        lower, upper : ndarray
            The ends, each in the shape of `mean`. With a transform they are not symmetric about it.
            For an angle they bound an arc about `mean`, such as -15 to 25, and a direction `d` is on it
            if `(d - lower) % 360 <= upper - lower`.
        """
        levels = self._broadcastable(level, "the level")
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"an interval's level must be between 0 and 1, not {level!r}")
        return self.quantile((1 - levels) / 2), self.quantile((1 + levels) / 2)

    def exceedance(self, threshold: ArrayLike) -> Floats:
        """The probability that the response is above a threshold.

        Parameters
        ----------
        threshold : float or array_like
            In the response's unit. It broadcasts against `mean`.

        Returns
        -------
        ndarray
            Probabilities, in the shape that `threshold` and `mean` broadcast to. No direction is above
            another, so an angle is refused, or has NaN if there are other responses.
        """
        angular = None if self._latent is None else self._latent.angular
        if angular is not None and angular.size and angular.all():
            raise InputError(NO_EXCEEDANCE_OF_ANGLES)
        limit = self._broadcastable(threshold, "the threshold")
        if self._latent is not None:
            transform = self._latent.transform
            # A transformed response is never negative, so it exceeds every negative threshold.
            always_exceeded = (limit < 0) & ~np.isnan(transform.exponent)
            limit = np.where(always_exceeded, -np.inf, transform(limit))
        mean, variance = self._gaussian()
        if angular is not None:
            mean, variance = np.where(angular, np.nan, mean), np.where(angular, np.nan, variance)
        with np.errstate(divide="ignore", invalid="ignore"):
            certain = (variance == 0) | (np.isinf(limit) & ~np.isnan(mean))
            return np.where(certain, mean > limit, ndtr((mean - limit) / np.sqrt(variance)))

    def columns(self) -> dict[str, Array]:
        """The mean, std and status as flat columns.

        Returns
        -------
        dict of str to ndarray, shape (n,)
            `mean`, `std` and `status`. With several responses the names are like `mean_zinc`.
        """
        return named_arrays(self.responses, mean=self.mean, std=self.std, status=self.status)

    def to_frame(self, like: Frame | None = None) -> DataFrame:
        """The prediction as a data frame, with a row for each target.

        Parameters
        ----------
        like : pandas or polars DataFrame, optional
            The frame of targets. The result then has its index and any geometry, or is a polars frame too.

        Returns
        -------
        DataFrame
            With the columns of `columns()`. It is of pandas, unless `like` is of polars.
        """
        return as_frame(self.columns(), like)

    def to_xarray(self) -> "xarray.Dataset":
        """The prediction as an xarray Dataset.

        Returns
        -------
        xarray.Dataset
            With the variables `mean`, `std` and `status`. If the targets were an xarray object it has
            their dimensions and coordinates, and else the dimension `point`. A list of responses adds
            the dimension `response`.
        """
        arrays = {"mean": self.mean, "std": self.std, "status": self.status}
        return as_dataset(arrays, self.responses, self._cells, self.version)

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        return brief_repr(self, mean=self.mean, std=self.std)

    def _gaussian(self) -> tuple[Floats, Floats]:
        """The mean and the variance on the scale where the error is Gaussian."""
        if self._latent is None:
            return self.mean, self.variance
        return self._latent.mean, self._latent.variance

    def _broadcastable(self, given: ArrayLike, name: str) -> Floats:
        """An argument as numbers, checked to broadcast against `mean`."""
        numbers = as_numbers(given, name)
        if np.isnan(numbers).any():
            raise InputError(f"{name} must be a number, not {given!r}")
        try:
            np.broadcast_shapes(numbers.shape, self.mean.shape)
        except ValueError:
            suitable = (numbers.size,) + (1,) * self.mean.ndim
            raise InputError(
                f"{name} has shape {numbers.shape}, which does not broadcast against the predictions' "
                f"{self.mean.shape}; for several at each target, use the shape {suitable}"
            ) from None
        return numbers


def over_cells(prediction: Prediction, cells: Cells) -> Prediction:
    """The same prediction, which `to_xarray` will lay out over these cells."""
    return replace(prediction, _cells=cells)


def mixture(prediction: Prediction) -> Prediction:
    """One value with the moments and the flags of an equal mixture of the (n,) predicted values."""
    mean, variance = _mixed_moments(prediction.mean, prediction.variance)
    latent = prediction._latent
    if latent is not None:
        # Mixing on the transformed scale too keeps the quantiles of a positive response positive.
        latent = Latent(*_mixed_moments(latent.mean, latent.variance), transform=latent.transform[:1])
    status = np.bitwise_or.reduce(prediction.status, keepdims=True)
    return replace(prediction, mean=mean, variance=variance, status=status, _latent=latent, _cells=None)


def _mixed_moments(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """By the law of total variance. Each has shape (1,)."""
    return np.array([means.mean()]), np.array([variances.mean() + means.var()])


def concatenated(predictions: Sequence[Prediction]) -> Prediction:
    """Predictions by one version of a model with one response, joined end to end."""
    mean = np.concatenate([each.mean for each in predictions])
    latents = [each._latent for each in predictions if each._latent is not None]
    latent = None
    if latents:
        latent = Latent(
            mean=np.concatenate([each.mean for each in latents]),
            variance=np.concatenate([each.variance for each in latents]),
            transform=latents[0].transform[np.zeros(len(mean), int)],  # all values have the same one
        )
    return Prediction(
        mean=mean,
        variance=np.concatenate([each.variance for each in predictions]),
        status=np.concatenate([each.status for each in predictions]),
        version=predictions[0].version,
        responses=predictions[0].responses,
        _latent=latent,
    )


def gathered(pieces: Sequence[tuple[Ints, Prediction]]) -> Prediction:
    """One prediction from those for groups of its targets, each with their positions. They are of one model."""
    positions, parts = zip(*pieces, strict=True)
    if len(parts) == 1:
        return pieces[0][1]
    order = np.argsort(np.concatenate(positions))

    def whole(path: str) -> Array:
        return np.concatenate([np.broadcast_to(attrgetter(path)(part), part.mean.shape) for part in parts])[order]

    latent = parts[0]._latent
    if latent is not None:
        transform = BoxCox(exponent=whole("_latent.transform.exponent"), pivot=whole("_latent.transform.pivot"))
        angular = None if latent.angular is None else whole("_latent.angular")
        latent = Latent(whole("_latent.mean"), whole("_latent.variance"), transform, angular)
    return replace(pieces[0][1], mean=whole("mean"), variance=whole("variance"), status=whole("status"), _latent=latent)
