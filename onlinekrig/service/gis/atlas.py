"""Finding the edition of a map that a request is to get, and making its files."""

import asyncio
import math
import time
from pathlib import Path

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.maps.geotiff import write_geotiff
from onlinekrig.service.config import GridSpec
from onlinekrig.service.gis.downloads import Downloads, Headers
from onlinekrig.service.gis.editions import Edition
from onlinekrig.service.gis.images import Scale
from onlinekrig.service.gis.other_times import OtherTimes
from onlinekrig.service.gis.planes import Choice, Plane, chosen
from onlinekrig.service.hub import Hub
from onlinekrig.service.maps import node_count
from onlinekrig.service.recent import Recent
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.served import ServedModel

_FIRST_MAP_SECONDS = 20  # that a request waits for a grid's first map; the worker may have to start
_CATCH_UP_SECONDS = 5  # that it waits for a map that has the latest readings
_POLL_SECONDS = 0.05
_KEPT_PLANES = 16  # at most; each keeps its edition on the disk, so fewer of large maps
_NODES_OF_KEPT_PLANES = 1 << 28
_KEPT_TIFF_BYTES = 512 << 20
_KEPT_PNG_BYTES = 64 << 20


def grid_named(model: ServedModel, grid: str) -> GridSpec:
    grids = model.spec.grids
    if grid not in grids:
        raise Refusal(404, str(unknown_name("grid", grid, grids)))
    return grids[grid]


class Atlas:
    """All that the routes for maps keep between requests."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._planes: Recent[tuple[Plane, Scale]] = Recent(_NODES_OF_KEPT_PLANES)
        self.other_times = OtherTimes(hub)
        self.tiffs = Downloads(hub.maps.scratch, "image/tiff", _KEPT_TIFF_BYTES)
        self.pngs = Downloads(hub.maps.scratch, "image/png", _KEPT_PNG_BYTES)

    async def latest(self, model: ServedModel, grid: str, catch_up: bool) -> Edition:
        """The last finished map. With `catch_up` it waits for one with the readings so far, if that is due soon."""
        began = time.monotonic()
        wanted = model.state.version
        while True:
            self._hub.get(model.name)  # it may be deleted meanwhile, and so may the grid
            spec = grid_named(model, grid)
            if not len(model.state.readings):
                raise Refusal(409, f"the model {model.name} has no observations to map")
            standing = self._hub.maps.standing(model, grid, spec)
            edition = self._hub.maps.edition(model, grid, spec)
            now = time.monotonic()
            can_wait = standing.error is None and not self._hub.stopping.is_set()
            if edition is not None:
                is_due_soon = max(now, standing.not_before + standing.seconds) < began + _CATCH_UP_SECONDS
                if edition.version >= wanted or not (catch_up and can_wait and is_due_soon):
                    return _unless_outside(edition)
            elif not can_wait or now > began + _FIRST_MAP_SECONDS:
                cause = "" if standing.error is None else f": {standing.error}"
                raise Refusal(503, f"the map of {grid} is not computed yet{cause}", retry_after=5)
            await asyncio.sleep(_POLL_SECONDS)

    def plane(self, edition: Edition, choice: Choice) -> tuple[Plane, Scale]:
        """With its own colour scale, which all its images share. It may read the map, so call it in a thread."""
        found = self._planes.get((edition.tag, choice))
        if found is None:
            plane = Plane(edition, choice)
            found = plane, Scale.of(plane)
            size = max(node_count(edition.spec), _NODES_OF_KEPT_PLANES // _KEPT_PLANES)
            self._planes.put((edition.tag, choice), found, min(size, _NODES_OF_KEPT_PLANES))
        return found

    def write_tiff(self, edition: Edition, choice: Choice, path: Path) -> Headers:
        dataset = chosen(edition, choice)
        values = sum(math.prod(array.shape) for array in dataset.data_vars.values())
        most = self._hub.limits.map_values
        if values > most:
            message = f"the GeoTIFF would hold {values:,} values, and the limit is {most:,}"
            raise Refusal(413, f"{message}; choose one layer or response, or use the tiles", retry_after=60)
        write_geotiff(dataset, str(path))
        return {}


def _unless_outside(edition: Edition) -> Edition:
    if edition.outside.all():
        raise InputError("the grid's time is outside what the model holds now; ask for it with ?time=, to use the log")
    return edition
