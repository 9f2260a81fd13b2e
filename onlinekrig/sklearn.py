"""A scikit-learn regressor that also learns batch by batch."""

import io
from typing import Any, Self

import numpy as np

from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.field.covariances import Covariance
from onlinekrig.model import Model, model_holding, state_of
from onlinekrig.storage import model_file

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        "onlinekrig.sklearn needs scikit-learn 1.6 or newer: pip install 'onlinekrig[sklearn]'", name="sklearn"
    ) from error


class KrigingRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Kriging of one response on numeric features. The parameters are those of `Model`.

    The factors are named after a frame's columns, or else x0, x1 and so on. `model_` is the
    fitted `Model`.
    """

    def __init__(
        self,
        covariance: Covariance | None = None,
        *,
        drift: Any = "auto",
        noise: Any = None,
        neighbors: int | str | Neighborhood | None = "auto",
        window: int | None = None,
        criterion: str = "reml",
        robust: bool | str = False,
    ) -> None:
        self.covariance = covariance
        self.drift = drift
        self.noise = noise
        self.neighbors = neighbors
        self.window = window
        self.criterion = criterion
        self.robust = robust

    def fit(self, X: Any, y: Any) -> Self:
        """Start afresh from (n, d) features and (n,) responses, and estimate the parameters."""
        self.__dict__.pop("model_", None)
        self.partial_fit(X, y).model_.snapshot()
        return self

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Absorb more rows, as `Model.observe` does. Parameters are estimated when they are due."""
        first = not hasattr(self, "model_")
        X, y = validate_data(self, X, y, reset=first, dtype=np.float64, y_numeric=True)
        names = getattr(self, "feature_names_in_", [f"x{column}" for column in range(X.shape[1])])
        model: Model = Model(list(names), **self.get_params(deep=False)) if first else self.model_
        model.observe(X, y)
        self.model_: Model = model
        return self

    def predict(self, X: Any, return_std: bool = False, include_noise: bool = False) -> Any:
        """The (n,) means; with `return_std` also the field's standard deviations, or a new reading's."""
        check_is_fitted(self, "model_")
        X = validate_data(self, X, reset=False, dtype=np.float64)
        if not return_std:
            return self.model_.predict_mean(X)
        prediction = self.model_.predict(X, include_noise=include_noise)
        return prediction.mean, prediction.std

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "model_" in state:  # it holds a lock, so it travels in the form of a model file
            held = state_of(self.model_)
            state["model_"] = model_file.to_bytes(held), model_file.drift_functions(held)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "model_" in state:
            data, functions = state["model_"]
            state = state | {"model_": model_holding(model_file.read(io.BytesIO(data), "the regressor", functions))}
        super().__setstate__(state)
