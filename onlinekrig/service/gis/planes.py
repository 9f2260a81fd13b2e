"""Choosing a part of an edition, and reading one layer of it at any places."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.angles import FULL_TURN
from onlinekrig.maps.geotiff import raster_dims
from onlinekrig.service.gis.editions import OVERVIEW_STRIDE, Edition
from onlinekrig.status import Status

_MOST_NODES_READ = 1 << 24  # for one image; beyond that it is drawn from the overview, however fine its pixels
_SAME_VALUE = 1e-9  # relative; a value in a URL has lost its last digits


class Choice(NamedTuple):
    """The part of a map that a request asks for. What is None or missing is not narrowed."""

    layer: str | None = None
    response: str | None = None
    at: tuple[str, ...] = ()  # FACTOR:VALUE, for dimensions besides east and north


def chosen(edition: Edition, choice: Choice) -> Any:
    """The Dataset of that part, with its arrays in the order of a GeoTIFF's bands."""
    layers = edition.layers if choice.layer is None else [_known_layer(edition, choice.layer)]
    if edition.outside.any() and "status" not in layers:  # without it, nothing would tell those times apart
        layers = [*layers, "status"]
    return edition.dataset[layers].isel(_positions(edition, choice), missing_dims="ignore")


def _known_layer(edition: Edition, layer: str) -> str:
    if layer not in edition.layers:
        raise unknown_name("layer", layer, edition.layers)
    return layer


def _positions(edition: Edition, choice: Choice) -> dict[str, int]:
    """The position along each dimension that a choice holds still."""
    dataset = edition.dataset
    responses = list(edition.angular)
    positions = {}
    if choice.response is not None:
        if choice.response not in responses:
            raise unknown_name("response", choice.response, responses)
        if len(responses) > 1:
            positions["response"] = responses.index(choice.response)
    further = [dim for dim in dataset["mean"].dims if dim not in (*raster_dims(dataset), "response")]
    for text in choice.at:
        dim = next((dim for dim in further if text.startswith(f"{dim}:")), None)
        if dim is None or dim in positions:
            listed = ", ".join(further) or "none"
            raise InputError(f"at takes FACTOR:VALUE, once for each of the grid's further axes; it has {listed}")
        positions[dim] = _position_of(dataset[dim].values, dim, text.removeprefix(f"{dim}:"))
    return positions


def _position_of(values: Any, dim: str, text: str) -> int:
    try:
        if values.dtype.kind == "f":
            matches = np.abs(values - float(text)) <= _SAME_VALUE * np.abs(values).max()
            matches &= np.abs(values - float(text)) == np.abs(values - float(text)).min()
        elif values.dtype.kind == "M":
            matches = values == np.datetime64(text.removesuffix("Z"))
        else:
            matches = values == text
    except (ValueError, OverflowError):
        matches = np.zeros(1, bool)
    if not matches.any():
        raise InputError(f"at: the grid has no {dim} of {text[:80]!r}; it goes from {values[0]} to {values[-1]}")
    return int(matches.argmax())


class _Axis:
    """Cells around nodes that are in any order and at any spacing. A cell reaches halfway to the next node."""

    def __init__(self, values: Floats) -> None:
        self._order = np.argsort(values)
        nodes = values[self._order]
        self._inner_edges = (nodes[1:] + nodes[:-1]) / 2
        self.low = float(2 * nodes[0] - self._inner_edges[0])
        self.high = float(2 * nodes[-1] - self._inner_edges[-1])
        self.count = len(nodes)

    def nodes_at(self, places: Floats) -> Ints:
        return self._order[np.searchsorted(self._inner_edges, places)]

    def pixel_centres(self, count: int) -> Floats:
        return self.low + (np.arange(count) + 0.5) * ((self.high - self.low) / count)


class _Raster:
    """A lazy (north, east) DataArray, with the `status` whose `hidden` flags blank a node."""

    def __init__(self, values: Any, status: Any, hidden: int) -> None:
        self._values = values.variable
        self._status = status.variable
        self._hidden = hidden
        self.north, self.east = (_Axis(values[dim].values) for dim in values.dims)

    def read(self, rows: Ints | slice, columns: Ints | slice) -> Floats:
        values: Floats = self._values[rows, columns].values.astype(float)
        values[(self._status[rows, columns].values & self._hidden != 0) | np.isinf(values)] = np.nan
        return values

    def at_nodes(self, rows: Ints, columns: Ints) -> Floats:
        """The value at each pair. Only the chunks of those rows and columns are read."""
        distinct_rows, row_of = np.unique(rows, return_inverse=True)
        distinct_columns, column_of = np.unique(columns, return_inverse=True)
        return self.read(distinct_rows, distinct_columns)[row_of, column_of]


class Plane:
    """One layer of one response, east by north."""

    def __init__(self, edition: Edition, choice: Choice) -> None:
        self.edition = edition
        self.layer = _known_layer(edition, choice.layer or "mean")
        self.response = choice.response or next(iter(edition.angular))
        dataset = edition.dataset
        east, north = raster_dims(dataset)
        positions = _positions(edition, choice._replace(response=self.response))
        for dim, size in dataset["mean"].sizes.items():
            if dim in (east, north) and size < 2:
                raise InputError(f"an image needs two or more values of {dim}")
            if dim not in (east, north, *positions):
                if size > 1:
                    raise InputError(f"an image shows one {dim}; choose it as in at={dim}:{dataset[dim].values[0]}")
                positions[dim] = 0
        hidden = 0 if self.layer == "status" else Status.OUTSIDE_TIME.value
        if self.layer in ("mean", "std"):  # a mean that rests on the variance would take up the whole scale
            hidden |= Status.MEAN_FROM_VARIANCE.value

        def raster(arrays: Sequence[Any]) -> _Raster:
            values, status = (array.isel(positions, missing_dims="ignore").transpose(north, east) for array in arrays)
            return _Raster(values, status, hidden)

        self._whole = raster([dataset[self.layer], dataset["status"]])
        overview = [edition.overview(self.layer), edition.overview("status")]
        self._coarse = self._whole if overview[0] is None else raster(overview)
        self.east, self.north = self._whole.east, self._whole.north

    @property
    def kind(self) -> str:
        """What the values are: an "angle", a "chance", a "deviation" or any other "value"."""
        layer = next((each for each in self.edition.content.layers if self.layer in each.arrays), None)
        if self.layer == "std" or (layer is not None and self.layer != layer.name):
            return "deviation"
        if layer is not None and layer.kind == "exceedance":
            return "chance"
        is_like_readings = self.layer == "mean" or (layer is not None and layer.kind in ("quantile", "cell_mean"))
        return "angle" if is_like_readings and self.edition.angular[self.response] else "value"

    def extremes(self) -> tuple[float, float] | None:
        """The least and the greatest value, of the overview if there is one. None if all is empty."""
        values = self._coarse.read(slice(None), slice(None))
        return None if np.isnan(values).all() else (float(np.nanmin(values)), float(np.nanmax(values)))

    def at(self, east: Floats, north: Floats) -> Floats:
        """The value of the cell that holds each place, or NaN."""
        east, north = np.broadcast_arrays(east, north)
        values = np.full(east.shape, np.nan)
        inside = (self.east.low <= east) & (east <= self.east.high)
        inside &= (self.north.low <= north) & (north <= self.north.high)
        if inside.any():
            east, north = east[inside], north[inside]
            raster = self._whole
            spanned = math.prod(
                int(np.ptp(each)) + 1 for each in (self.north.nodes_at(north), self.east.nodes_at(east))
            )
            if spanned > min(OVERVIEW_STRIDE**2 * values.size, _MOST_NODES_READ):
                raster = self._coarse
            values[inside] = raster.at_nodes(raster.north.nodes_at(north), raster.east.nodes_at(east))
        return values

    def at_lonlat(self, lon: Floats, lat: Floats) -> Floats:
        """As `at`, for WGS84 degrees. The map must have a placement."""
        placement = self.edition.placement
        assert placement is not None
        east, north = placement.from_lonlat(*np.broadcast_arrays(lon, lat))
        if placement.in_degrees:  # the grid may run from 0 to 360, or across the date line
            with np.errstate(invalid="ignore"):
                east = self.east.low + np.mod(east - self.east.low, FULL_TURN)
        return self.at(east, north)
