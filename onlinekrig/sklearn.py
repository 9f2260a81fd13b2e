"""A scikit-learn regressor that also learns batch by batch."""

import warnings
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from onlinekrig.aliases import Frame, Level
from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.errors import KrigingWarning
from onlinekrig.field.alignment import differing_labels, labels_of, share_labels
from onlinekrig.field.columns import as_array
from onlinekrig.field.covariances import Covariance
from onlinekrig.field.no_data import declares_no_data, without_no_data
from onlinekrig.fitting.policy import RefitPolicy
from onlinekrig.model import DriftTerms, Model, NoiseVariance, ValidRange, fitted_state_of, model_holding, state_of
from onlinekrig.storage import model_file
from onlinekrig.stream.constraints import Bound, SupportVectors

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import _safe_indexing
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        "onlinekrig.sklearn needs scikit-learn 1.6 or newer: pip install 'onlinekrig[sklearn]'", name="sklearn"
    ) from error


class _HiddenParameter:
    """A parameter that can be set, but read only by `get_params`.

    scikit-learn takes whatever has an attribute `transform` for a transformer.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Any:
        raise AttributeError(f"a regressor has no {self._name}; the option is get_params()[{self._name!r}]")

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self._name] = value


class KrigingRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Kriging of one response on numeric features, for scikit-learn's pipelines and searches.

    The factors are named after a frame's columns, or else x0, x1 and so on. `Model` says more about
    each parameter.

    Parameters
    ----------
    covariance : Covariance, optional
        Such as `ok.Matern(nu=1.5)`; the numbers that it leaves out are estimated. By default the
        family is chosen too.
    drift : "auto", int, sequence of terms, or None, default "auto"
        The form of the mean: by default an unknown constant; a polynomial's degree; terms such as
        `["1", "x0"]`; or None for a mean of zero.
    noise : float or Estimate, optional
        The variance of the measurement error. By default it is estimated; 0 interpolates.
    neighbors : "auto", int, Neighborhood or None, default "auto"
        How many of the nearest rows a prediction uses. None is all of them, and "auto" is all of
        them up to a few thousand.
    window : int, optional
        Keep only this many of the latest rows.
    criterion : {"reml", "ml", "loo"}, default "reml"
        What the estimate of the parameters maximizes.
    robust : bool, "bisquare" or "huber", default False
        Give less weight to readings that are far from their forecast.
    rounding : "auto", float or None, default "auto"
        The step to which the response was rounded; by default it is found from the data.
    floor : "auto", 0 or None, default "auto"
        0 if the response cannot be negative; by default that is assumed where it piles up at zero.
    transform : "log", "boxcox", "angle" or float, optional
        Krige a transform of the response. Predictions are on the response's own scale. Read it back
        with `get_params`, since an attribute of this name would mark a transformer.
    valid : (low, high), optional
        Responses outside this range are set aside.
    bounds : Bound or sequence of Bound, optional
        Limits on the predicted mean or its slopes.
    method : "kriging", "nonnegative" or SupportVectors, default "kriging"
        The predictor.
    mean : float, default 0
        The known mean with `drift=None`.
    lonlat : pair of str, optional
        The features that are longitude and latitude, in degrees.
    time : str, optional
        The feature that orders the rows.
    categories : sequence of str, or mapping of str to levels, optional
        Features whose numbers stand for categories.
    refit : "auto", RefitPolicy or None, default "auto"
        When `partial_fit` leads to a new estimate of the parameters.

    Attributes
    ----------
    model_ : Model
        The fitted model.
    n_features_in_ : int
        The number of features seen in fitting.
    feature_names_in_ : ndarray of str
        Their names, if they came as a data frame.

    Examples
    --------
    >>> import numpy as np
    >>> import onlinekrig as ok
    >>> from onlinekrig.sklearn import KrigingRegressor
    >>> X = np.linspace(0, 3, 20)[:, None]
    >>> regressor = KrigingRegressor(ok.Gaussian(), noise=1e-6).fit(X, np.sin(X[:, 0]))
    >>> mean, std = regressor.predict([[1.0]], return_std=True)
    >>> mean.round(2).tolist()
    [0.84]
    """

    model_: Model
    transform = _HiddenParameter()

    def __init__(
        self,
        covariance: Covariance | None = None,
        *,
        drift: DriftTerms = "auto",
        noise: NoiseVariance = None,
        neighbors: int | str | Neighborhood | None = "auto",
        window: int | None = None,
        criterion: str = "reml",
        robust: bool | str = False,
        rounding: float | str | None = "auto",
        floor: float | str | None = "auto",
        transform: str | float | None = None,
        valid: ValidRange | None = None,
        bounds: Bound | Sequence[Bound] | None = None,
        method: str | SupportVectors = "kriging",
        mean: float = 0.0,
        lonlat: Sequence[str] | None = None,
        time: str | None = None,
        categories: Mapping[str, Sequence[Level] | None] | Sequence[str] | None = None,
        refit: RefitPolicy | str | None = "auto",
    ) -> None:
        self.covariance = covariance
        self.drift = drift
        self.noise = noise
        self.neighbors = neighbors
        self.window = window
        self.criterion = criterion
        self.robust = robust
        self.rounding = rounding
        self.floor = floor
        self.transform = transform
        self.valid = valid
        self.bounds = bounds
        self.method = method
        self.mean = mean
        self.lonlat = lonlat
        self.time = time
        self.categories = categories
        self.refit = refit

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Give the options, as scikit-learn's searches and `clone` ask for them.

        Parameters
        ----------
        deep : bool, default True
            Also give the options of any option that is itself an estimator.

        Returns
        -------
        dict
            The value of each by its name.
        """
        readable = SimpleNamespace(**vars(self), _get_param_names=self._get_param_names)
        return dict(BaseEstimator.get_params(readable, deep))

    def fit(self, X: ArrayLike | Frame, y: ArrayLike) -> Self:
        """Start afresh from these rows, and estimate the parameters.

        Parameters
        ----------
        X : array_like or data frame, shape (n, features)
            The features.
        y : array_like, shape (n,)
            The response.

        Returns
        -------
        KrigingRegressor
            The regressor itself.
        """
        if hasattr(self, "model_"):
            del self.model_
        self.partial_fit(X, y)
        fitted_state_of(self.model_)  # estimates now, so that `predict` changes nothing
        return self

    def partial_fit(self, X: ArrayLike | Frame, y: ArrayLike) -> Self:
        """Absorb more rows, as `Model.observe` does. The parameters are estimated when that is due.

        Parameters
        ----------
        X : array_like or data frame, shape (n, features)
            The features, which must be those of any earlier call.
        y : array_like, shape (n,)
            The response.

        Returns
        -------
        KrigingRegressor
            The regressor itself.
        """
        first = not hasattr(self, "model_")
        X, y, _ = _with_data(X, y)
        features, response = validate_data(self, X, y, reset=first, dtype=np.float64, y_numeric=True)
        if first:
            names = getattr(self, "feature_names_in_", [f"x{column}" for column in range(features.shape[1])])
            options: dict[str, Any] = self.get_params(deep=False)
            if options["refit"] == "auto":
                del options["refit"]
            model = Model(list(names), **options)
        else:
            model = self.model_
        model.observe(features, response)
        self.model_ = model  # only now, so that a refused first batch leaves the regressor unfitted
        return self

    def predict(
        self, X: ArrayLike | Frame, return_std: bool = False, include_noise: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """Predict the response.

        Parameters
        ----------
        X : array_like or data frame, shape (m, features)
            The features of the targets.
        return_std : bool, default False
            Also return the standard deviations.
        include_noise : bool, default False
            Make those the standard deviations of a new reading, not of the field.

        Returns
        -------
        mean : ndarray, shape (m,)
            In the response's unit.
        std : ndarray, shape (m,)
            In the same unit. It is returned only with `return_std`.
        """
        check_is_fitted(self, "model_")
        X, gaps = _with_gaps_filled(X)
        features = validate_data(self, X, reset=False, dtype=np.float64)
        if gaps is not None:
            features = np.ma.masked_array(features, np.broadcast_to(gaps[:, None], features.shape))
        if not return_std:
            return self.model_.predict_mean(features)
        prediction = self.model_.predict(features, include_noise=include_noise)
        return prediction.mean, prediction.std

    def score(self, X: ArrayLike | Frame, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Compute R², over the rows that are not masked.

        Parameters
        ----------
        X : array_like or data frame, shape (m, features)
            The features.
        y : array_like, shape (m,)
            The response.
        sample_weight : array_like, shape (m,), optional
            The weight of each row.

        Returns
        -------
        float
            The coefficient of determination of the predictions.
        """
        X, y, kept = _with_data(X, y)
        if kept is not None and sample_weight is not None:
            sample_weight = np.asarray(sample_weight)[kept]
        return float(super().score(X, y, sample_weight))

    # A pickled regressor holds the content of its model's file, not a pickled `Model`. Users keep such
    # pickles, so this form must stay readable.

    def __getstate__(self) -> dict[str, Any]:
        attributes = dict(super().__getstate__())
        if "model_" in attributes:
            attributes["model_"] = model_file.to_pickled(state_of(self.model_))
        return attributes

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if "model_" in attributes:
            state = model_file.from_pickled(attributes["model_"], "the regressor")
            attributes = attributes | {"model_": model_holding(state)}
        # An older one lacks the later options, and assumed neither a rounding nor a floor.
        super().__setstate__(vars(KrigingRegressor(rounding=None, floor=None)) | attributes)


def _with_data(X: Any, y: Any) -> tuple[Any, Any, Bools | None]:
    """The rows in which nothing is masked or declared to be no data, and which those are; None if all are."""
    _warn_of_other_order(X, y)
    (X, feature_gaps), (y, response_gaps) = _with_gaps_filled(X), _with_gaps_filled(y)
    gaps = [each for each in (feature_gaps, response_gaps) if each is not None]
    if not gaps or y is None or len(X) != len(y):  # scikit-learn has the messages for those mistakes
        return X, y, None
    kept = ~np.any(gaps, axis=0)
    return _safe_indexing(X, kept), _safe_indexing(y, kept), kept


def _with_gaps_filled(values: Any) -> tuple[Any, Bools | None]:
    """The decoded values with 0 in their declared gaps, as scikit-learn drops masks, and the rows that had any."""
    if labels_of(values) is not None or not declares_no_data(values):
        return without_no_data(values), None
    array = np.atleast_1d(as_array(values, "the array")).astype(float)
    gaps = np.isnan(array)
    return np.where(gaps, 0.0, array), np.asarray(gaps.any(axis=tuple(range(1, gaps.ndim))))


def _warn_of_other_order(X: Any, y: Any) -> None:
    """Aligning would be unsafe here: scikit-learn's splits and metrics pair by position before and after a fit."""
    labels, own = labels_of(X), labels_of(y)
    if labels is None or own is None or len(own) != len(labels) or own.equals(labels):
        return
    if share_labels(labels, own):
        message = (
            f"{differing_labels('y', own, labels)}, but scikit-learn pairs rows by position; align them first, "
            "as with y.loc[X.index], or pass y as an array (.to_numpy()) if positions are meant"
        )
        warnings.warn(message, KrigingWarning, stacklevel=4)
