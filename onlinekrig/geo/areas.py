"""Means and totals over polygons: from what a user gives to a table with a row for each."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from onlinekrig.aliases import PathLike
from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError, KrigingWarning, unknown_name
from onlinekrig.extras import require
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.east_north import east_and_north_of
from onlinekrig.geo.cells import Cells
from onlinekrig.geo.crs import check_within, could_be_degrees, crs_name, crs_of, is_geographic, parse_crs, reprojected
from onlinekrig.geo.polygons import Polygons, PolygonSource, read_polygons
from onlinekrig.geo.rasters import RasterFile, open_raster
from onlinekrig.inference.area_moments import MOST_NODES, NO_MEAN, Area, AreaMean, Averager, Points
from onlinekrig.inference.exchange import DataFrame, as_frame, named_arrays
from onlinekrig.inference.predictors import refuse_unless_kriging
from onlinekrig.status import STATUS_TYPE, Status
from onlinekrig.stream.observations.kind import is_angle
from onlinekrig.stream.state import State

MOST_POLYGONS = 100_000  # about an hour's work
_NODES_PER_PIXEL = 2.5  # so that every pixel inside a polygon has a node, even one without data
_DISTORTION = 0.02  # of areas, beyond which a projection is objected to
_FAR = 10  # extents of the readings; polygons that are all further away are probably in another CRS
_UNCOVERED = NO_MEAN._replace(status=(Status.EMPTY | Status.MASKED).value)


@dataclass(frozen=True)
class Request:
    """The arguments of `predict_areas`."""

    hold: Mapping[str, Any]
    covariates: Mapping[str, PathLike | RasterFile]
    level: float = 0.95
    quantiles: Sequence[float] = ()
    exceedances: Sequence[float] = ()
    seed: int = 0


class _NoDataError(Exception):
    """A covariate has no value at a node."""


def as_table(state: State, source: PolygonSource, request: Request) -> DataFrame:
    """What `predict_areas` returns."""
    polygons = read_polygons(source, crs_of(state))
    results = over_polygons(state, polygons, request)
    if hasattr(source, "geometry") and hasattr(source, "columns"):  # a GeoDataFrame keeps its types and index
        return source.rename(columns=names_beside(polygons.columns, results)).assign(**results)
    frame = as_frame(beside(polygons.columns, results), None)
    return frame.set_axis(source.index) if hasattr(source, "geometry") else frame


def names_beside(own: Mapping[str, Array], results: Mapping[str, Array]) -> dict[str, str]:
    """The names of the polygons' columns, which give way to the results. GIS formats ignore case."""
    taken = {name.casefold() for name in (*own, *results)}
    of_results = {name.casefold() for name in results}
    names = {}
    for name in own:
        names[name] = name
        while name.casefold() in of_results and names[name].casefold() in taken:
            names[name] = f"polygon_{names[name]}"
    return names


def beside(own: Mapping[str, Array], results: dict[str, Array]) -> dict[str, Array]:
    """The polygons' columns, and then the results."""
    return {new: own[name] for name, new in names_beside(own, results).items()} | results


def over_polygons(
    state: State, polygons: Polygons, request: Request, advance: Callable[[int, int], None] | None = None
) -> dict[str, Array]:
    """The columns of results, for polygons in the model's CRS."""
    request = _checked(state, request, len(polygons))
    placing = _Placing(state, polygons, request)
    averager = Averager(state, placing.horizontal, request.seed)
    responses = range(len(state.setup.responses))
    sizes, rows = np.zeros(len(polygons)), []
    for row, shape in enumerate(polygons.shapes):
        means = [NO_MEAN for _ in responses]
        if shape.area > 0:
            cells = Cells(shape, placing.degrees)
            sizes[row] = cells.area()
            try:
                area = placing.area(row, cells)
                means = [averager.average(area, response) for response in responses]
            except _NoDataError:
                means = [_UNCOVERED for _ in responses]
        rows.append([_summary(mean, sizes[row], request) for mean in means])
        if advance:
            advance(row + 1, len(polygons))
    arrays = {name: np.array([[each[name] for each in row] for row in rows]) for name in rows[0][0]}
    arrays["status"] = arrays["status"].astype(STATUS_TYPE)
    uncovered = np.flatnonzero(arrays["status"][:, 0] & Status.MASKED.value)
    if len(uncovered):
        _warn(
            f"{len(uncovered):,} polygons, such as feature {uncovered[0]}, reach where a covariate's raster has no "
            "data, so they have no mean; clip them to the raster, or fill it"
        )
    return {"area": sizes} | named_arrays(state.setup.responses, **arrays)


def _warn(message: str) -> None:
    warnings.warn(message, KrigingWarning, stacklevel=5)


def _checked(state: State, request: Request, count: int) -> Request:
    refuse_unless_kriging(state, "a mean over a polygon")
    if count > MOST_POLYGONS:
        raise InputError(f"{count:,} polygons are more than the limit of {MOST_POLYGONS:,}; give them in parts")
    for number, name in enumerate(state.setup.responses):
        if is_angle(state, number):
            raise InputError(f"{name} is an angle, which has no mean or total over a polygon")
    quantiles = as_numbers(request.quantiles, "quantiles").ravel().tolist()
    exceedances = as_numbers(request.exceedances, "exceedances").ravel().tolist()
    for probability in (request.level, *quantiles):
        if not isinstance(probability, float | np.floating) or not 0 < probability < 1:
            raise InputError(f"a level or a quantile's probability must be between 0 and 1, not {probability!r}")
    if np.isnan(exceedances).any():
        raise InputError("a threshold must be a number, not nan")
    if not isinstance(request.seed, int | np.integer) or request.seed < 0:
        raise InputError(f"seed must be a whole number from zero up, not {request.seed!r}")
    return replace(request, quantiles=quantiles, exceedances=exceedances)


def _summary(found: AreaMean, size: float, request: Request) -> dict[str, float]:
    is_known = math.isfinite(found.mean) or found.std == math.inf
    tails = {"lower": (1 - request.level) / 2, "upper": (1 + request.level) / 2}
    summary = {"mean": found.mean, "std": found.std} | {name: found.quantile(tail) for name, tail in tails.items()}
    summary |= {"total": found.mean * size, "total_std": found.std * size}
    summary |= {f"quantile_{each:g}": found.quantile(each) for each in request.quantiles}
    summary |= {
        f"exceedance_{each:g}": found.exceedance(each) if is_known else math.nan for each in request.exceedances
    }
    return summary | {"status": found.status}


class _Placing:
    """Gives every factor a value at each node: from its place, from a raster, or as it is held."""

    def __init__(self, state: State, polygons: Polygons, request: Request) -> None:
        space = self.space = state.space
        self.crs = polygons.crs
        for name in (*request.hold, *request.covariates):
            if name not in space.names:
                raise unknown_name("factor", name, space.names)
        given = {*request.hold, *request.covariates}
        free = tuple(name for name in space.names if name not in given)
        pair = east_and_north_of(space) or east_and_north_of(replace(space, names=free))
        if pair is None:
            raise InputError("polygons need to know which factors run east and north; name them x and y")
        for name in given:
            if name in pair or (name in request.hold and name in request.covariates):
                raise InputError(f"{name} has its values twice over, as a coordinate, a covariate or held; keep one")
        self.pair = pair
        self.horizontal = [space.index(name) for name in pair]
        self.degrees = bool(space.lonlat) or (self.crs is not None and is_geographic(self.crs))
        self.rasters = {
            name: raster if isinstance(raster, RasterFile) else open_raster(raster)
            for name, raster in request.covariates.items()
        }
        others = [name for name in space.names if name not in (*pair, *self.rasters)]
        self.held = {name: self._held(name, polygons, request) for name in others}
        self.places = np.unique(state.readings.all().x[:, self.horizontal], axis=0)
        self._check_whereabouts(polygons, crs_of(state))

    def _held(self, name: str, polygons: Polygons, request: Request) -> Array:
        """A factor's value in each polygon."""
        if name in request.hold:
            if np.ndim(request.hold[name]):
                raise InputError(f"{name} is held at one value; give one for each polygon as their column {name}")
            return np.repeat(np.array([request.hold[name]]), len(polygons))
        if name not in polygons.columns:
            raise InputError(
                f"the factor {name} needs a value in the polygons: give --hold {name}=VALUE or --covariate "
                f"{name}=RASTER (in Python, hold= or covariates=), or a column of that name"
            )
        if np.ma.is_masked(polygons.columns[name]):
            raise InputError(f"the polygons' column {name} has a gap")
        return np.asarray(polygons.columns[name])

    def _check_whereabouts(self, polygons: Polygons, crs: str | None) -> None:
        low, high = corners = np.reshape(polygons.bounds, (2, 2))
        if self.degrees:
            if not could_be_degrees(*corners.T):
                raise InputError(
                    f"the polygons reach {high.tolist()}, which is no longitude and latitude; give their CRS"
                )
        elif crs is not None:
            check_within(corners[:, 0], corners[:, 1], crs, "the polygons")
            projection = require("pyproj", "geo", "a CRS").Proj(parse_crs(crs))
            scale = projection.get_factors(*projection(*corners.mean(axis=0), inverse=True)).areal_scale
            if _DISTORTION < abs(scale - 1) < math.inf:
                _warn(f"{crs_name(crs)} scales areas here by {scale:.3g}, and so the totals; use another CRS")
        if crs is None and len(self.places) > 1:
            gap = np.maximum(low - self.places.max(axis=0), self.places.min(axis=0) - high).max()
            if self.degrees and not could_be_degrees(*self.places.T):
                raise InputError("the polygons are in degrees and the readings are not; give the model --crs or crs=")
            if gap > _FAR * np.ptp(self.places, axis=0).max():
                _warn("the polygons lie far from all readings; if their CRS differs, give the model --crs or crs=")

    def area(self, row: int, cells: Cells) -> Area:
        """One polygon, as it is averaged over."""

        @cache
        def points(count: int) -> Points:
            places, areas, sides = cells.nodes(count)
            columns = dict(zip(self.pair, places.T, strict=True))
            columns |= {name: np.repeat(values[[row]], len(places)) for name, values in self.held.items()}
            for name, raster in self.rasters.items():
                columns[name] = raster.sample(places[:, 0], places[:, 1], self.crs, name in self.space.levels)
                if np.isnan(columns[name]).any():
                    raise _NoDataError
            return Points(self.space.encode(columns)[1], areas / areas.sum(), sides)

        pixels = max((self._pixels(raster, cells) for raster in self.rasters.values()), default=0.0)
        if pixels * _NODES_PER_PIXEL > MOST_NODES:
            _warn("a polygon covers so many of a raster's cells that only some are read; small gaps may go unseen")
        return Area(points, cells.count_inside(self.places), int(min(pixels * _NODES_PER_PIXEL, MOST_NODES)))

    def _pixels(self, raster: RasterFile, cells: Cells) -> float:
        """How many squares as small as a raster's cell is narrow would cover a polygon."""
        places, _, sides = cells.nodes(1)
        corners: Floats = places[0] + np.array([[0, 0], [1, 0], [0, 1]]) * sides[0]
        east, north = corners.T
        if self.crs and raster.crs:
            east, north = reprojected(east, north, self.crs, raster.crs)
        a, b, _, d, e, _ = raster.transform
        steps = np.linalg.solve([[a, b], [d, e]], [east[1:] - east[0], north[1:] - north[0]])
        return float(np.linalg.norm(steps, 2) ** 2)
