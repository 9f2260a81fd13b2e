"""Which factors matter, and the probability of failure, for models and for studies."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response

from onlinekrig.design.study_spec import DistributionSpec
from onlinekrig.design.study_variation import failure_of, sensitivity_of
from onlinekrig.inference.variation import of_state
from onlinekrig.inference.variation.failure import FailureProbability, Limits
from onlinekrig.inference.variation.sampling import Effort
from onlinekrig.inference.variation.sobol import Sensitivity
from onlinekrig.service.bodies import parse_json, read_body
from onlinekrig.service.hub import Hub
from onlinekrig.service.routes.common import STRICT, TheHub, TheModel, answer, body_of, fitted_state
from onlinekrig.service.routes.studies import TheStudy
from onlinekrig.storage.spec import Section, validate

router = APIRouter(prefix="/v1", dependencies=[STRICT])


class SensitivityRequest(Section):
    """A distribution is a text such as "normal(10, 2)", one value, or a weight for each level."""

    distributions: dict[str, DistributionSpec] | None = None
    response: str | None = None
    level: float = 0.95
    seed: int = 0


class FailureRequest(SensitivityRequest):
    """The response fails above the one limit or below the other. A study's default is its contour."""

    above: float | None = None
    below: float | None = None


_EXAMPLE = {"distributions": {"x": "normal(0.5, 0.1)"}}
_SENSITIVITY_BODY = body_of(SensitivityRequest, _EXAMPLE)
_FAILURE_BODY = body_of(FailureRequest, _EXAMPLE | {"above": 2.5})
for _body in (_SENSITIVITY_BODY, _FAILURE_BODY):
    _body["requestBody"]["required"] = False  # every key has a default


async def _document(request: Request, hub: Hub) -> Any:
    body = await read_body(request, hub.limits)
    return parse_json(body) if body.strip() else {}


def _sensitivity(compute: Callable[..., Sensitivity], document: Any) -> Response:
    asked = validate(SensitivityRequest, document)
    return answer(compute(asked.distributions, asked.response, Effort(asked.level, asked.seed)).to_json())


def _failure(compute: Callable[..., FailureProbability], document: Any) -> Response:
    asked = validate(FailureRequest, document)
    limits = Limits.checked(asked.above, asked.below)
    return answer(compute(asked.distributions, limits, asked.response, Effort(asked.level, asked.seed)).to_dict())


@router.get("/models/{name}/sensitivity", tags=["models"])
@router.post("/models/{name}/sensitivity", tags=["models"], openapi_extra=_SENSITIVITY_BODY)
async def model_sensitivity(model: TheModel, request: Request, hub: TheHub) -> Response:
    """Sobol's indices with their intervals. A factor without a distribution is uniform over the data."""
    document = await _document(request, hub)
    return await asyncio.to_thread(
        _sensitivity, partial(of_state.sensitivity, await fitted_state(hub, model)), document
    )


@router.post("/models/{name}/failure-probability", tags=["models"], openapi_extra=_FAILURE_BODY)
async def model_failure_probability(model: TheModel, request: Request, hub: TheHub) -> Response:
    """How often the response passes a limit when the factors vary, with an interval."""
    document = await _document(request, hub)
    state = await fitted_state(hub, model)
    return await asyncio.to_thread(_failure, partial(of_state.failure_probability, state), document)


@router.get("/studies/{name}/sensitivity", tags=["studies"])
@router.post("/studies/{name}/sensitivity", tags=["studies"], openapi_extra=_SENSITIVITY_BODY)
async def study_sensitivity(served: TheStudy, request: Request, hub: TheHub) -> Response:
    """Sobol's indices with their intervals. A factor without a distribution is uniform over its range."""
    document = await _document(request, hub)
    return await hub.studies.work(served, lambda: _sensitivity(partial(sensitivity_of, served.study), document))


@router.get("/studies/{name}/failure-probability", tags=["studies"])
@router.post("/studies/{name}/failure-probability", tags=["studies"], openapi_extra=_FAILURE_BODY)
async def study_failure_probability(served: TheStudy, request: Request, hub: TheHub) -> Response:
    """How often the response passes a limit, by default the study's contour, with an interval."""
    document = await _document(request, hub)
    return await hub.studies.work(served, lambda: _failure(partial(failure_of, served.study), document))
