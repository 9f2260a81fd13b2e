"""`onlinekrig map`."""

import math
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from onlinekrig.cli import console
from onlinekrig.cli.options import IncludeNoise, ModelOptions, Scheduler, Seed, Source, listed, with_option_groups
from onlinekrig.errors import InputError

_MOST_NODES = 100_000_000  # along one factor


@with_option_groups
def map_grid(
    source: Source,
    out: Annotated[str, Option(metavar="PATH", help="A .tif or .nc file, or a zarr store: a folder or an s3:// URL.")],
    options: ModelOptions,
    grid: Annotated[
        list[str] | None,
        Option(
            metavar="x=0:1:1000", help="A factor's start:stop:count, values a,b,c or one value. Repeat it for each."
        ),
    ] = None,
    cell: Annotated[float | None, Option(metavar="SIZE", help="Square cells that cover the mask or the data.")] = None,
    like: Annotated[str | None, Option(metavar="RASTER", help="Use this raster's grid and CRS.")] = None,
    mask: Annotated[str | None, Option(metavar="POLYGONS", help="Compute only the nodes inside these.")] = None,
    layer: Annotated[
        list[str] | None, Option(metavar="KIND", help="A further layer, such as slope:x or cell_mean. Repeatable.")
    ] = None,
    realizations: Annotated[
        int | None, Option(min=1, help="Write this many conditional realizations, not mean and std.")
    ] = None,
    seed: Seed = None,
    scheduler: Scheduler = None,
    plot: Annotated[Path | None, Option(help="Also draw the map's layers, with the data, in this picture.")] = None,
    include_noise: IncludeNoise = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing store or file.")] = False,
    update: Annotated[bool, Option("--update", help="Resume or refresh an existing store.")] = False,
) -> None:
    """Predict on a grid with dask, into GeoTIFF, NetCDF or zarr. Without --grid it spans the data."""
    axes = _axes(grid or [])
    has_prediction_options = layer or include_noise or plot
    if (realizations and has_prediction_options) or (seed is not None and not realizations):
        raise InputError("--realizations goes with --seed, and not with --layer, --include-noise or --plot")
    if cell is not None and (like or not 0 < cell < math.inf):
        raise InputError("--cell takes a size above zero, and does not go with --like")
    from onlinekrig.cli.covariates import rasters_of
    from onlinekrig.cli.map_extent import grid_for
    from onlinekrig.cli.map_files import check_fits, check_out, store_for
    from onlinekrig.cli.sources import fitted, open_source
    from onlinekrig.geo.rasters import raster_layout
    from onlinekrig.geo.vectors import vector_format
    from onlinekrig.maps.nodes import Nodes
    from onlinekrig.model import state_of
    from onlinekrig_workers.cluster import connect
    from onlinekrig_workers.fits import spread_over
    from onlinekrig_workers.grids import predict_grid, simulate_grid

    rasters = rasters_of(options)
    inputs = [source, mask or "", like or "", *options.inputs()]
    check_out(out, inputs, overwrite, update)  # a refusal should not wait for the fit
    template = raster_layout(like) if like else None
    if template and options.crs is None and vector_format(source):
        options = replace(options, crs=template.crs)  # to which the points are reprojected
    if plot:
        from onlinekrig.plots import figures, map_plots as plots

        figures.check_picture_path(plot)
    model = open_source(source, options)
    nodes = grid_for(state_of(model), axes, rasters, mask, cell, template)
    Nodes.of(nodes, state_of(model).space)  # nor should that of a grid which does not suit the model
    check_fits(out, nodes)
    with connect(scheduler) if scheduler else nullcontext() as client, store_for(out) as store:
        with spread_over(client):
            fitted(model)
        with console.progress("Mapping") as advance:
            how: dict[str, Any] = {"overwrite": overwrite, "update": update, "progress": advance}
            if realizations:
                dataset = simulate_grid(model, nodes, store, realizations, client, seed=seed, **how)
            else:
                dataset = predict_grid(model, nodes, store, client, layers=layer, include_noise=include_noise, **how)
        if plot:
            state = state_of(model)
            figure = plots.map_figure(dataset, *plots.data_of(state), None, state.setup.angular, include_noise)
            figures.save_figure(figure, plot)
    console.say(f"wrote {repr(nodes).removeprefix('<Grid ').removesuffix('>')} to {out}")


def _axes(entries: list[str]) -> dict[str, Any]:
    """The axes that the --grid options give. One option may hold several, with spaces between them."""
    axes = {}
    for entry in entries:
        texts = entry.split() if entry.count("=") > 1 else [entry]  # a single name or level may hold a space
        for text in texts:
            name, axis = _axis(text)
            if name in axes:
                raise InputError(f"--grid gives {name} twice")
            axes[name] = axis
    return axes


def _axis(text: str) -> tuple[str, Any]:
    """A factor's name, and its (start, stop, count), its list of values or its one value."""
    malformed = InputError(
        f"--grid {text}: write name=start:stop:count (for times start/stop/count), name=a,b,c or name=value"
    )
    name, _, values = text.partition("=")
    if not values:
        raise malformed
    parts = _range_parts(values)
    if len(parts) == 1:
        return name, listed(values) if "," in values else values
    if len(parts) != 3 or not parts[2].isdecimal():
        raise malformed
    start, stop, count = parts
    if not 1 <= float(count) <= _MOST_NODES:  # as a float, since `int` refuses thousands of digits
        raise InputError(f"--grid {text}: the count must be from 1 to {_MOST_NODES:,}")
    return name, (start, stop, int(count))


def _range_parts(values: str) -> list[str]:
    """Split a range at its colons. Times hold colons themselves, so a range of them is written with slashes."""
    if values.count("/") == 2:
        return values.split("/")
    parts = values.split(":")
    is_time_of_day = parts[0].count("-") >= 2 and len(parts[0]) > len("2025-01-31")
    return [values] if is_time_of_day else parts
