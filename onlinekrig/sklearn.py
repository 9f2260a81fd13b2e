"""A scikit-learn regressor that also learns batch by batch."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from onlinekrig.aliases import Frame
from onlinekrig.arrays import Floats
from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.field.covariances import Covariance
from onlinekrig.model import DriftTerms, Model, NoiseVariance, fitted_state_of, model_holding, state_of
from onlinekrig.storage import model_file

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        "onlinekrig.sklearn needs scikit-learn 1.6 or newer: pip install 'onlinekrig[sklearn]'", name="sklearn"
    ) from error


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
        features, response = validate_data(self, X, y, reset=first, dtype=np.float64, y_numeric=True)
        if first:
            names = getattr(self, "feature_names_in_", [f"x{column}" for column in range(features.shape[1])])
            model = Model(list(names), **self.get_params(deep=False))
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
        features = validate_data(self, X, reset=False, dtype=np.float64)
        if not return_std:
            return self.model_.predict_mean(features)
        prediction = self.model_.predict(features, include_noise=include_noise)
        return prediction.mean, prediction.std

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
        super().__setstate__({"rounding": None, "floor": None} | attributes)  # an older one assumed neither
