"""What is open, how each rule stands, and what has fired and resolved."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from onlinekrig.service.routes.common import STRICT, TheHub, TheModel, answer

router = APIRouter(tags=["watching"], dependencies=[STRICT])
Limit = Annotated[int, Query(ge=0, le=1000, description="Of the history.")]


@router.get("/v1/alerts")
def all_alerts(hub: TheHub, limit: Limit = 100) -> Response:
    """The worst `state`, the `open` alerts, all `rules` with their states, the `history`, and how `delivery` goes."""
    return answer(hub.alerts.described(None, limit))


@router.get("/v1/models/{name}/alerts")
def model_alerts(model: TheModel, hub: TheHub, limit: Limit = 100) -> Response:
    """As `/v1/alerts`, for this model and for the broker."""
    return answer(hub.alerts.described(model, limit))
