"""What `observe` returns."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from onlinekrig.aliases import Frame
from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.inference.exchange import DataFrame, as_frame, brief_repr, named_arrays
from onlinekrig.status import WILD


class Innovations:
    """Each observed row compared with its forecast from all rows before it, as `Model.observe` returns it.

    `forecast`, `std`, `score` and `outlier` have shape (n,), or (n, responses) if the model was given
    a list of responses. Where the earlier rows determine no forecast, it is NaN. If the parameters
    were not estimated yet, that happens when one of the four is first read. `len(innovations)` is n.

    Parameters
    ----------
    ids : ndarray of int, shape (n,)
        The id of each row.
    responses : tuple of str
        The names of the model's responses.
    scores : ndarray, shape (3, n) or (3, n, responses), or callable
        The forecasts, their standard deviations and the scores; or a function that computes them
        when they are first read.
    set_aside : array_like of str, shape (n,), optional
        Why each row was set aside. By default none was.

    Attributes
    ----------
    ids : ndarray of int, shape (n,)
        The id of each row, for `Model.forget` and `Model.correct`. A skipped row has id -1.
    responses : tuple of str
        The names of the model's responses.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> model = ok.Model(["t"], covariance=ok.Gaussian(variance=1.0, scale=20.0), noise=0.01)
    >>> seen = model.observe([0, 1, 2, 3], [0.0, 0.1, float("nan"), 9.0])
    >>> seen.ids.tolist()
    [0, 1, -1, 2]
    >>> seen.outlier.tolist()
    [False, False, False, True]
    """

    def __init__(
        self,
        ids: Ints,
        responses: tuple[str, ...],
        scores: Floats | Callable[[], Floats],
        set_aside: ArrayLike | None = None,
    ) -> None:
        self.ids = ids
        self.responses = responses
        self._scores = scores
        self._reasons = set_aside

    @property
    def set_aside(self) -> Array:
        """For each row "too old", "too new", "invalid" or "missing-value code"; "" if it was not set aside.

        With several responses the last two concern single values, and the rest of the row is taken.
        """
        return np.full(len(self), "", object) if self._reasons is None else np.asarray(self._reasons, object)

    @property
    def forecast(self) -> Floats:
        """Each reading as the earlier rows predicted it, in the response's unit."""
        forecast, _, _ = self._computed()
        return np.asarray(forecast)

    @property
    def std(self) -> Floats:
        """The standard deviation of each forecast's error, the reading's noise included."""
        _, std, _ = self._computed()
        return np.asarray(std)

    @property
    def score(self) -> Floats:
        """(y - forecast) / std, taken on the transformed scale if there is one. Standard normal if the model fits."""
        _, _, score = self._computed()
        return np.asarray(score)

    @property
    def outlier(self) -> Bools:
        """Which readings lie more than four standard deviations from their forecast."""
        return np.asarray(np.abs(self.score) > WILD)

    @property
    def skipped(self) -> int:
        """How many rows had no measured response."""
        return int(np.count_nonzero(self.ids < 0))

    def to_frame(self, like: Frame | None = None) -> DataFrame:
        """The innovations as a data frame, with a row for each observed row.

        Parameters
        ----------
        like : pandas or polars DataFrame, optional
            The frame that was observed. The result then has its index, or is a polars frame too.

        Returns
        -------
        DataFrame
            With the columns `id`, `forecast`, `std` and `score`. With several responses the last
            three are named like `score_zinc`.
        """
        scores = named_arrays(self.responses, forecast=self.forecast, std=self.std, score=self.score)
        return as_frame({"id": self.ids, **scores}, like)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return brief_repr(self, ids=self.ids, skipped=np.array(self.skipped))

    def _computed(self) -> Floats:
        if callable(self._scores):
            self._scores = self._scores()
        return self._scores
