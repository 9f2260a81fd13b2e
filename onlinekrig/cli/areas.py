"""`onlinekrig predict` when --at holds polygons."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from onlinekrig.cli import console
from onlinekrig.cli.covariates import rasters_of
from onlinekrig.cli.options import ModelOptions
from onlinekrig.cli.results import warn_of_statuses, write_table
from onlinekrig.cli.sources import fitted
from onlinekrig.errors import InputError
from onlinekrig.extras import require
from onlinekrig.field.columns import is_number
from onlinekrig.geo import areas
from onlinekrig.geo.crs import crs_of
from onlinekrig.geo.polygons import Polygons, file_and_layer, polygons_as_given, read_polygons
from onlinekrig.geo.vector_output import is_vector_name, write_features
from onlinekrig.geo.vectors import UnknownLayer, read_layer, vector_format
from onlinekrig.model import Model, fitted_state_of, state_of


def holds_polygons(at: str, sheet: str | None) -> bool:
    """Whether --at is a GIS file whose layer has polygons. One that is not named is of points, if any is."""
    file, name = file_and_layer(at)
    if not vector_format(file):
        return False
    try:
        layer = read_layer(file, name or sheet, "Point")
    except UnknownLayer:
        if name:
            raise
        layer = read_layer(file, None, "Point")  # --sheet was meant for the observations
    return bool((require("shapely", "geo", f"reading {at}").get_dimensions(layer.shapes) == 2).any())


def predict_areas(
    model: Model,
    at: str,
    options: ModelOptions,
    hold: Sequence[str],
    quantiles: Sequence[float],
    exceedances: Sequence[float],
    out: Path | None,
) -> None:
    """Write each polygon's columns and results; with its geometry as it came, if the name of `out` asks."""
    console.check_output(out, file_and_layer(at)[0])
    given = _layer(at, options.sheet)
    polygons = read_polygons(given, crs_of(state_of(model)))
    request = areas.Request(_held(hold, model), rasters_of(options), quantiles=quantiles, exceedances=exceedances)
    state = fitted_state_of(fitted(model))
    with console.progress("Averaging") as advance:
        results = areas.over_polygons(state, polygons, request, advance)
    warn_of_statuses(np.concatenate([each for name, each in results.items() if name.startswith("status")]), "means")
    columns = areas.beside(given.columns, results)
    if out is not None and is_vector_name(out):
        write_features(out, given.shapes, columns, given.crs or polygons.crs)
    else:
        with_gaps = {name: np.array(each.tolist(), object) for name, each in columns.items() if np.ma.is_masked(each)}
        write_table({name: np.asarray(each) for name, each in columns.items()} | with_gaps, out)


def _layer(at: str, sheet: str | None) -> Polygons:
    try:
        return polygons_as_given(f"{at}:{sheet}" if sheet and not file_and_layer(at)[1] else at)
    except UnknownLayer:
        return polygons_as_given(at)


def _held(entries: Sequence[str], model: Model) -> dict[str, str | float]:
    held: dict[str, str | float] = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.partition("="))
        if not name or not value or name in held:
            raise InputError(f"--hold {entry}: write NAME=VALUE once for each factor, such as depth=2")
        held[name] = float(value) if is_number(value) and name not in state_of(model).space.levels else value
    return held
