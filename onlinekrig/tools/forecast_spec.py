"""The spec of a forecaster: a model's, with lags in the place of factors."""

from typing import Any

from pydantic import Field

from onlinekrig.errors import InputError
from onlinekrig.storage.spec import ModelSpec, validate
from onlinekrig.tools.forecasting import Forecaster


class ForecastSpec(ModelSpec):
    factors: list[str] = Field([])
    lags: int | list[int] = 1
    inputs: dict[str, int | list[int]] = Field({})


def forecaster_from(document: Any) -> Forecaster:
    spec = validate(ForecastSpec, document)
    options = spec.arguments()
    if options.pop("factors"):
        raise InputError("factors: those of a forecast follow from `lags` and `inputs`; leave this key out")
    responses = options.pop("responses")
    if not isinstance(responses, str) and len(responses) != 1:
        raise InputError("responses: a forecast has one response")
    return Forecaster(responses if isinstance(responses, str) else responses[0], spec.lags, spec.inputs, **options)
