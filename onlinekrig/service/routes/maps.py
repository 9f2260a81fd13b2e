"""A grid's map as GeoTIFF, PNG and web tiles, and the sensors as GeoJSON."""

import asyncio
import pathlib
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, Path, Query, Request, Response

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.extras import MissingExtraError, require
from onlinekrig.geo.crs import crs_of
from onlinekrig.service import moments
from onlinekrig.service.events import to_json
from onlinekrig.service.gis import images
from onlinekrig.service.gis.atlas import Atlas, grid_named
from onlinekrig.service.gis.downloads import Headers
from onlinekrig.service.gis.editions import Edition
from onlinekrig.service.gis.planes import Choice, Plane
from onlinekrig.service.gis.sensor_features import feature_collection
from onlinekrig.service.placement import NOT_PLACED, placement_of
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.routes.common import STRICT, Name, Problem, TheHub, TheModel, answer, fitted_state

router = APIRouter(prefix="/v1/models/{name}", tags=["maps"], dependencies=[STRICT])
Route = TypeVar("Route", bound=Callable[..., Any])
_DEEPEST_ZOOM = 30  # at which a pixel is under a millimetre
Pixels = Annotated[int | None, Query(ge=1, le=images.MOST_PIXELS, description="By default a pixel is a node.")]
TileNumber = Annotated[int, Path(ge=0)]


class MapRequest:
    """What all requests for a map say."""

    def __init__(
        self,
        request: Request,
        hub: TheHub,
        model: TheModel,
        grid: Name,
        at: Annotated[list[str], Query(default_factory=list, description="FACTOR:VALUE, for each further axis.")],
        layer: Annotated[str | None, Query(description="`mean`, `std`, `status`, or one of the grid's.")] = None,
        response: Annotated[str | None, Query(description="An image shows the first by default.")] = None,
        time: Annotated[str | None, Query(description=moments.HELP)] = None,
    ) -> None:
        self.atlas: Atlas = request.app.state.atlas
        self.request = request
        self.hub = hub
        self.model = model
        self.grid = grid
        self.spec = grid_named(model, grid)
        self.choice = Choice(layer, response, tuple(at))
        self._time = time

    async def edition(self, catch_up: bool = True) -> Edition:
        if self._time is None:
            return await self.atlas.latest(self.model, self.grid, catch_up)
        if not len(self.model.state.readings):
            raise Refusal(409, f"the model {self.model.name} has no observations to map")
        state = await fitted_state(self.hub, self.model)
        moment = await asyncio.to_thread(moments.moment, state, self._time, "time")
        return await self.atlas.other_times.edition(self.model, state, self.grid, self.spec, moment)


def _colour_range(
    low: Annotated[float | None, Query(alias="min", allow_inf_nan=False, description="Of the colours.")] = None,
    high: Annotated[float | None, Query(alias="max", allow_inf_nan=False, description="Of the colours.")] = None,
) -> tuple[float | None, float | None]:
    return low, high


TheMap = Annotated[MapRequest, Depends()]
ColourRange = Annotated[tuple[float | None, float | None], Depends(_colour_range)]


def _download(path: str, media_type: str) -> Callable[[Route], Route]:
    """Register a route that gives a file. GDAL asks for its size by HEAD."""
    content: dict[str, Any] = {"content": {media_type: {}}}
    responses: dict[int | str, dict[str, Any]] = {
        200: content,
        206: content | {"description": "The `Range` that was asked for."},
        304: {"description": "It is still the one of `If-None-Match`."},
        416: {"description": "The `Range` is beyond the file."},
        501: {"description": "An extra is not installed.", "model": Problem},
    }

    def register(route: Route) -> Route:
        router.get(path, response_class=Response, responses=responses)(route)
        router.head(path, include_in_schema=False)(route)
        return route

    return register


def _headers_of(edition: Edition) -> Headers:
    of_time = {} if edition.time is None else {"X-Map-Time": str(edition.time)}
    return {"X-Model-Version": str(edition.version)} | of_time


@_download("/grids/{grid}/map.tif", "image/tiff")
async def map_as_geotiff(asked: TheMap) -> Response:
    """One whole version of the map, north up. The bands are `mean`, `std`, the grid's layers and `status`."""
    try:
        await asyncio.to_thread(require, "rasterio", "geotiff", "map.tif")
    except MissingExtraError as error:
        raise Refusal(501, f"{error}, where the service runs; map.png needs no extra") from None
    atlas = asked.atlas
    if (further_range := atlas.tiffs.continued(asked.request)) is not None:
        return further_range
    edition = await asked.edition()
    headers = _headers_of(edition) | {"Content-Disposition": f'inline; filename="{asked.model.name}-{asked.grid}.tif"'}
    identity = (edition.tag, asked.choice)
    return await atlas.tiffs.answer(
        asked.request, identity, headers, lambda path: atlas.write_tiff(edition, asked.choice, path)
    )


@_download("/grids/{grid}/map.png", "image/png")
async def map_as_png(asked: TheMap, ends: ColourRange, width: Pixels = None, height: Pixels = None) -> Response:
    """One layer in colours, in the grid's own coordinates and north up. What is empty is transparent."""
    return await _image(asked, ends, images.whole_map, (width, height), catch_up=True)


@_download("/grids/{grid}/tiles/{z}/{x}/{y}.png", "image/png")
async def map_tile(
    asked: TheMap, ends: ColourRange, z: Annotated[int, Path(ge=0, le=_DEEPEST_ZOOM)], x: TileNumber, y: TileNumber
) -> Response:
    """An XYZ tile in Web Mercator, of 256 by 256 pixels. What is empty or off the grid is transparent."""
    if max(x, y) >= 2**z:
        raise InputError(f"at zoom {z}, x and y go from 0 to {2**z - 1}")
    if asked.spec.crs is None and crs_of(asked.model.state) is None:
        raise Refusal(409, f"the grid {asked.grid} has no tiles, as {NOT_PLACED}")
    # On a busy model, waiting would give each row of tiles a later version than the last.
    return await _image(asked, ends, images.tile, (z, x, y), catch_up=False)


async def _image(
    asked: MapRequest, ends: ColourRange, values_of: Callable[..., Floats], view: tuple[int | None, ...], catch_up: bool
) -> Response:
    """A PNG of `values_of(plane, *view)`."""
    if (further_range := asked.atlas.pngs.continued(asked.request)) is not None:
        return further_range
    edition = await asked.edition(catch_up)

    def write(path: pathlib.Path) -> Headers:
        plane, scale = _plane_and_scale(asked, edition, ends)
        images.write_png(values_of(plane, *view), scale, path)
        return {"X-Color-Min": repr(scale.low), "X-Color-Max": repr(scale.high)}

    identity = (edition.tag, asked.choice, ends, view)
    return await asked.atlas.pngs.answer(asked.request, identity, _headers_of(edition), write)


def _plane_and_scale(asked: MapRequest, edition: Edition, ends: ColourRange) -> tuple[Plane, images.Scale]:
    plane, scale = asked.atlas.plane(edition, asked.choice)
    return plane, scale.between(*ends)


@router.get("/grids/{grid}/legend.json")
async def map_legend(asked: TheMap, ends: ColourRange) -> Response:
    """The colour scale of the PNG and the tiles that have the same query, and where the map lies."""
    edition = await asked.edition()
    legend = await asyncio.to_thread(lambda: images.legend(*_plane_and_scale(asked, edition, ends)))
    is_in_own_unit = legend["layer"] in ("mean", "std")
    return answer(legend | {"unit": asked.model.spec.units.get(legend["response"]) if is_in_own_unit else None})


@router.get("/sensors.geojson", response_class=Response, responses={200: {"content": {"application/geo+json": {}}}})
def sensors_as_geojson(model: TheModel) -> Response:
    """The sensors as points in WGS84, each with its health and its latest `value`."""
    state, spec = model.state, model.spec
    placement = placement_of(state.space, spec.grids, state.setup.crs)
    if placement is None:
        raise Refusal(409, f"the model {model.name} has no GeoJSON, as {NOT_PLACED}")
    return Response(to_json(feature_collection(state, spec, placement)), media_type="application/geo+json")
