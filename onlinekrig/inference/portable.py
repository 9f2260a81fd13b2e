"""The whole distribution of a prediction as JSON, so that a client's quantiles are those of the model."""

from dataclasses import asdict
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.field.transform import BoxCox
from onlinekrig.inference.results import Latent, Prediction
from onlinekrig.status import Status


def latent_of(prediction: Prediction, shape: tuple[int, ...]) -> dict[str, Array] | None:
    """The Gaussian behind a prediction and its way back, as arrays of this shape. None if it is Gaussian itself."""
    if prediction._latent is None:
        return None
    arrays = {name: part for name, part in prediction._latent._asdict().items() if part is not None}
    arrays |= asdict(arrays.pop("transform"))
    return {name: np.broadcast_to(array, prediction.mean.shape).reshape(shape) for name, array in arrays.items()}


def prediction_from(answer: dict[str, Any], responses: tuple[str, ...]) -> Prediction:
    """The prediction in an answer of the service, whose `latent` is from `latent_of`."""
    status = np.array(answer["status"], np.uint16)
    latent = None
    if answer.get("latent"):
        arrays = {name: _array(values) for name, values in answer["latent"].items()}
        transform = BoxCox(exponent=arrays.pop("exponent"), pivot=arrays.pop("pivot"))
        arrays["variance"] = _with_infinities(arrays["variance"], status)
        latent = Latent(**arrays, transform=transform)
    return Prediction(
        mean=_array(answer["mean"]),
        variance=_with_infinities(_array(answer["std"]) ** 2, status),
        status=status,
        version=answer["version"],
        responses=responses,
        _latent=latent,
    )


def _array(values: list[Any]) -> Array:
    """With NaN for null."""
    array = np.array(values)
    return array if array.dtype.kind == "b" else np.array(values, float)


def _with_infinities(variance: Floats, status: Array) -> Floats:
    """JSON writes null for an infinite variance, as it does for NaN."""
    return np.where(status & Status.VARIANCE_UNKNOWN, np.inf, variance)
