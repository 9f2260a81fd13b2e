"""One place through time."""

import asyncio
import math
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.service import moments, positions, records
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.events import to_json
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import TheHub, TheModel, answer, fitted_state, refuse_unknown_parameters
from onlinekrig.service.sensor_health import listing
from onlinekrig.stream import clocks
from onlinekrig.stream.state import State

router = APIRouter(prefix="/v1/models/{name}", tags=["observations"])

MOST_TIMES = 50_000  # a year of quarter hours, and far more than a chart has pixels
_USUAL_TIMES = 500  # at most, if no step is given
_FACTOR_PREFIX = "at."  # before a factor's name, which may be that of a parameter
_OWN_PARAMETERS = ("from", "to", "every", "sensor", "response", "level", "include_noise")
_ROUND_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
_SAME_TIME = 1e-6  # of a step: the last one is taken to have reached the end


class Point(BaseModel):
    """With several responses and no `response`, each value but the time is a list in their order."""

    time: str | float
    mean: float | list[float | None] | None
    std: float | list[float | None] | None
    lower: float | list[float | None] | None
    upper: float | list[float | None] | None
    status: int | list[int]


@router.get("/series", responses={200: {"model": list[Point]}})
async def series(
    model: TheModel,
    request: Request,
    hub: TheHub,
    start: Annotated[
        str | None, Query(alias="from", description=f"{moments.HELP} By default, as far before `to` as is held.")
    ] = None,
    stop: Annotated[str, Query(alias="to", description=moments.HELP)] = "now",
    every: Annotated[
        str | None, Query(description=f"Such as `1h`. By default a round step, for up to {_USUAL_TIMES} times.")
    ] = None,
    sensor: Annotated[str | None, Query(description="Take the place from this sensor's present position.")] = None,
    response: Annotated[str | None, Query(description="Give only this one of several.")] = None,
    level: Annotated[float, Query(gt=0, lt=1, description="The probability between `lower` and `upper`.")] = 0.95,
    include_noise: bool = False,
) -> Response:
    """The field at one place, at equal steps from `from` up to and including `to`.

    Give each factor but the time as a parameter, as in `x=1&y=2`, or as `at.x=1` if its name is taken.
    Any time that the log holds is answered. Any other has 512 in its `status`.
    """
    names = model.state.space.names
    refuse_unknown_parameters(request, also=[*names, *(_FACTOR_PREFIX + name for name in names)])
    if model.state.space.time_index is None and model.state.space.settled:
        raise InputError(f"the model {model.name} has no time factor, so it has no series")
    if not model.state.space.settled:
        raise Refusal(409, f"the model {model.name} has no observations yet")
    state = await fitted_state(hub, model)
    responses = state.setup.responses
    if response is not None and response not in responses:
        raise unknown_name("response", response, responses)
    chosen = responses.index(response) if response is not None else 0 if len(responses) == 1 else slice(None)

    def points() -> tuple[Floats, Floats]:
        times = _times(state, start, stop, every, min(MOST_TIMES, hub.limits.rows))
        x = np.repeat(_place(state, model.spec, request, sensor), len(times), axis=0)
        x[:, state.space.time_index] = times
        return times, x

    times, x = await asyncio.to_thread(points)

    def compute() -> bytes:
        predicted = hub.past.predict(model, state, x, include_noise)
        lower, upper = predicted.interval(level)
        values = {"mean": predicted.mean, "std": predicted.std, "lower": lower, "upper": upper}
        table = {"time": records.point_table(state, x)[_time_name(state)]}
        for name, column in (values | {"status": predicted.status}).items():
            table[name] = column.reshape(len(x), -1)[:, chosen]
        return to_json(records.rows_of(table))

    return answer(await hub.past.in_turn(state, times, compute))


def _time_name(state: State) -> str:
    assert state.space.time_index is not None
    return state.space.names[state.space.time_index]


def _place(state: State, spec: ServedSpec, request: Request, sensor: str | None) -> Floats:
    """(1, factors) the encoded place, at any time."""
    query = request.query_params
    place: dict[str, Any] = {}
    if sensor is not None:
        known = {each["id"]: each for each in listing(state, spec)}
        if sensor not in known:
            raise unknown_name("sensor", sensor, known)
        place = dict(spec.sensors.get(sensor, known[sensor])) | {spec.sensor_column: sensor}
    for name in state.space.names:
        key = _FACTOR_PREFIX + name if name in _OWN_PARAMETERS or _FACTOR_PREFIX + name in query else name
        if name == _time_name(state):
            if key in query:
                raise InputError(f"{name} is the time; give from and to")
            place[name] = 0.0
        elif len(query.getlist(key)) > 1:
            raise InputError(f"{key} is given twice, but a series is of one place")
        elif key in query:
            place[name] = query[key]
        elif place.get(name) is None:
            raise InputError(f"the place lacks {name}; give {key}=..., or a sensor that has it")
    try:
        _, x = state.space.encode({name: np.array([place[name]], object) for name in state.space.names})
    except InputError as error:
        raise InputError(str(error).removeprefix("row 0: ")) from None
    return x


def _times(state: State, start: str | None, stop: str, every: str | None, most: int) -> Floats:
    """Steps from the first time on. The last is there too, even if it is less than a step after the one before."""
    last = moments.moment(state, stop, "to")
    if start is None:
        held = moments.now_of(state) - clocks.earliest_time(state)
        first = moments.moment(state, last - held, "from")
    else:
        first = moments.moment(state, start, "from")
    if first > last:
        raise InputError("from is later than to")
    try:
        is_dated = positions.is_dated(state.space)
        step = _round_step(last - first, is_dated) if every is None else moments.duration(state, every)
    except InputError as error:
        raise InputError(f"every: {error}") from None
    if step <= 0:
        raise InputError("every must be longer than zero")
    steps = (last - first) / step - _SAME_TIME
    if steps > most - 1:
        message = f"a series can have {most:,} times, and this would have {steps + 1:,.0f}"
        raise Refusal(413, f"{message}; make every longer", retry_after=1)
    before_last = max(math.ceil(steps), 1) if first < last else 0
    return np.append(first + step * np.arange(before_last), last)


def _round_step(length: float, is_dated: bool) -> float:
    least = length / (_USUAL_TIMES - 1)
    if not least > np.finfo(float).tiny:
        return 1.0
    if is_dated:
        day = _ROUND_SECONDS[-1]
        return next((step for step in _ROUND_SECONDS if step >= least), math.ceil(least / day) * day)
    power = 10.0 ** math.floor(math.log10(least))
    return next(multiple * power for multiple in (1, 2, 5, 10, 20) if multiple * power >= least)
