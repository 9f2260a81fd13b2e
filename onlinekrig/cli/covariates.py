"""`--covariate NAME=RASTER`: the factor and the drift that it adds to a model, and its values at points."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Bools
from onlinekrig.cli.options import TableOptions, listed
from onlinekrig.errors import InputError, KrigingWarning, unknown_name
from onlinekrig.field.columns import is_number
from onlinekrig.field.drift_terms import name_of, polynomial
from onlinekrig.field.east_north import east_and_north_of
from onlinekrig.field.space import Space
from onlinekrig.geo.crs import crs_name, crs_of
from onlinekrig.geo.rasters import RasterFile, open_raster
from onlinekrig.storage import spec
from onlinekrig.stream.state import State
from onlinekrig.tables.style import folded
from onlinekrig.tables.table import Origin

Rasters = Mapping[str, RasterFile]


def rasters_of(options: TableOptions) -> dict[str, RasterFile]:
    """The rasters that the options name, by factor."""
    rasters = {}
    for entry in getattr(options, "covariate", None) or ():
        name, _, path = (part.strip() for part in entry.partition("="))
        if not name or not path:
            raise InputError(f"--covariate {entry}: write NAME=RASTER, such as dist=river.tif")
        if name in rasters:
            raise InputError(f"--covariate gives {name} twice")
        stated = [text.rpartition("=") for text in options.missing or ()]
        codes = [code for column, _, codes in stated if column in ("", name) for code in listed(codes)]
        rasters[name] = open_raster(path, [float(code) for code in codes if is_number(code)])
    return rasters


def with_covariates(document: dict[str, Any], rasters: Rasters) -> dict[str, Any]:
    """A spec in which each raster is a factor and a term of the drift, and the covariance is on the other factors."""
    if not rasters:
        return document
    checked = spec.validate(spec.SpecWithFields, document)
    others = [name for name in checked.factors if name not in rasters]
    for name in rasters:
        if name in ([checked.responses] if isinstance(checked.responses, str) else checked.responses):
            raise InputError(f"--covariate {name}: that is the response; give the covariate another name")
    document = document | {
        "factors": [*checked.factors, *(name for name in rasters if name not in checked.factors)],
        "covariance": _only_on(document.get("covariance") or {"family": "matern"}, others),
    }
    if checked.crs is None and not checked.lonlat:
        document |= _crs_from(rasters)
    return document | {"drift": _drift(checked.drift, spec.new_state(document).space, rasters)}


def _crs_from(rasters: Rasters) -> dict[str, str]:
    """Points that name no CRS are taken to be in the rasters'."""
    systems = {raster.crs for raster in rasters.values() if raster.crs}
    if len(systems) > 1:
        raise InputError(f"the rasters are in {' and '.join(sorted(map(crs_name, systems)))}; give the points' --crs")
    for crs in systems:
        message = f"the points name no CRS, so they are taken to be in the raster's, {crs_name(crs)}; see --crs"
        warnings.warn(message, KrigingWarning, stacklevel=2)
    return {"crs": systems.pop()} if systems else {}


def _only_on(covariance: Any, factors: list[str]) -> Any:
    """A covariance whose terms are on these factors, unless they say themselves what they are on."""
    if isinstance(covariance, list):
        return [_only_on(term, factors) for term in covariance]
    if covariance.get("terms"):
        return covariance | {"terms": _only_on(covariance["terms"], factors)}
    return covariance | {"on": covariance.get("on") or factors}


def _drift(stated: Any, space: Space, rasters: Rasters) -> list[str]:
    """The stated terms, and a linear one for each raster that they do not mention."""
    if isinstance(stated, list):
        terms = stated
    elif stated in (None, "none"):
        raise InputError('--covariate adds a term to the drift, so the spec cannot say drift = "none"')
    else:
        others = [space.index(name) for name in space.names if name not in rasters]
        terms = [name_of(term) for term in polynomial(space, others, 0 if stated == "auto" else stated)]
    mentioned = {piece.partition("^")[0].strip() for term in terms for piece in term.split("*")}
    return [*terms, *(name for name in rasters if name not in mentioned)]


def without(space: Space, rasters: Rasters) -> Space:
    """The factors that a table must hold itself."""
    for name in rasters:
        if name not in space.names:
            raise InputError(f"--covariate: {unknown_name('factor', name, space.names)}")
    if not rasters:
        return space
    levels = {name: known for name, known in space.levels.items() if name not in rasters}
    return replace(space, names=tuple(name for name in space.names if name not in rasters), levels=levels)


def horizontal_pair(space: Space, rasters: Rasters) -> tuple[str, str]:
    """The factors that place a point on a raster."""
    pair = east_and_north_of(without(space, rasters))
    if pair is None:
        raise InputError("rasters and polygons need to know which factors run east and north; name them x and y")
    return pair


def sampled_columns(points: Mapping[str, Array], state: State, rasters: Rasters) -> dict[str, Array]:
    """Each raster's values at the points, with NaN off the raster and on no data."""
    if not rasters:
        return {}
    east, north = (points[name] for name in horizontal_pair(state.space, rasters))
    if east.dtype.kind not in "fiu" or north.dtype.kind not in "fiu":
        raise InputError("--covariate needs numbers for east and north")
    crs = crs_of(state)
    return {name: raster.sample(east, north, crs, name in state.space.levels) for name, raster in rasters.items()}


def add_to_readings(
    columns: dict[str, Array], origin: Origin, state: State, rasters: Rasters
) -> tuple[dict[str, Array], Origin]:
    """The readings with their covariates. Those that lack one are left out, and noted."""
    if not rasters:
        return columns, origin
    columns = columns | sampled_columns(columns, state, rasters)
    lines = np.asarray(origin.lines)
    kept: Bools = np.ones(len(lines), bool)
    for name, raster in rasters.items():
        lacking = np.isnan(columns[name])
        if lacking.all():
            raise InputError(
                f"no point of {origin.source} lies on a cell of {raster.name} that has data; check --crs, "
                f"as the raster is in {crs_name(raster.crs) if raster.crs else 'no stated CRS'}"
            )
        if folded(name) in map(folded, origin.names):
            origin.notes.append(f"{origin.source}: its column {name} is not used, as {name} is read from {raster.name}")
        origin.skipped(lines[lacking].tolist(), f"off {raster.name} or on its cells without data")
        kept &= ~lacking
    return {name: column[kept] for name, column in columns.items()}, replace(origin, lines=lines[kept].tolist())


def add_to_points(points: dict[str, Array], origin: Origin, state: State, rasters: Rasters) -> dict[str, Array]:
    """Points to predict at, with their covariates. One that lacks a value is refused, as any gap in them is."""
    columns = sampled_columns(points, state, rasters)
    for name, values in columns.items():
        lines = np.asarray(origin.lines)[np.isnan(values)].tolist()
        if lines:
            raise InputError(
                f"{origin.source}: {len(lines):,} of the points lie off {rasters[name].name} or on its cells "
                f"without data ({origin.listed(lines)}); leave them out"
            )
    return points | columns
