"""The spec of a forecaster: a model's, with lags in the place of factors."""

from pydantic import Field

from onlinekrig.errors import InputError
from onlinekrig.storage.spec import SpecWithFields, validate
from onlinekrig.tools.forecasting import Forecaster


class ForecastSpec(SpecWithFields):
    """The keys of a model's spec, and `lags` and `inputs` as `Forecaster` takes them."""

    factors: list[str] = Field([])
    lags: int | list[int] = 1
    inputs: dict[str, int | list[int]] = Field({})

    def _factor_columns(self) -> list[str]:
        return list(self.inputs)


def forecaster_from(document: object) -> Forecaster:
    """A new forecaster from the parsed content of a spec file."""
    spec = validate(ForecastSpec, document)
    options = spec.arguments()
    if options.pop("factors"):
        raise InputError("factors: those of a forecast follow from `lags` and `inputs`; leave this key out")
    response = options.pop("responses")
    if not isinstance(response, str):
        if len(response) != 1:
            raise InputError("responses: a forecast has one response")
        response = response[0]
    return Forecaster(response, spec.lags, spec.inputs, **options)
