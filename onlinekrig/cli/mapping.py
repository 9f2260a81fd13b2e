"""`onlinekrig map`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from onlinekrig.cli import console
from onlinekrig.cli.options import IncludeNoise, ModelOptions, Scheduler, Seed, Source, listed, with_option_groups
from onlinekrig.errors import InputError


@with_option_groups
def map_grid(
    source: Source,
    out: Annotated[str, Option(metavar="STORE", help="The zarr store to write: a folder or an s3:// URL.")],
    options: ModelOptions,
    grid: Annotated[
        list[str] | None,
        Option(
            metavar="x=0:1:1000", help="A factor's start:stop:count, values a,b,c or one value. Repeat it for each."
        ),
    ] = None,
    layer: Annotated[
        list[str] | None, Option(metavar="KIND", help="A further layer, such as slope:x or cell_mean. Repeatable.")
    ] = None,
    realizations: Annotated[
        int | None, Option(min=1, help="Write this many conditional realizations, not mean and std.")
    ] = None,
    crs: Annotated[str | None, Option("--crs", metavar="CODE", help="What x and y are in, such as EPSG:28992.")] = None,
    seed: Seed = None,
    scheduler: Scheduler = None,
    plot: Annotated[Path | None, Option(help="Also draw mean and uncertainty, with the data, in this picture.")] = None,
    include_noise: IncludeNoise = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing store.")] = False,
    update: Annotated[bool, Option("--update", help="Resume or refresh an existing store.")] = False,
) -> None:
    """Predict on a grid with dask, into zarr. Without --grid it spans the data."""
    axes = _axes(grid or [])
    if (realizations and (layer or include_noise or plot)) or (seed is not None and not realizations):
        raise InputError("--realizations goes with --seed, and not with --layer, --include-noise or --plot")
    from onlinekrig.cli.sources import fitted, open_source
    from onlinekrig.maps.default_grid import default_grid
    from onlinekrig.maps.location import Location
    from onlinekrig.maps.map_store import MapStore
    from onlinekrig.maps.nodes import Nodes
    from onlinekrig.model import state_of
    from onlinekrig_workers.cluster import connect
    from onlinekrig_workers.grids import predict_grid, simulate_grid

    MapStore.existing(Location.of(out), overwrite, update)  # a refusal should not wait for the fit
    if plot:
        from onlinekrig.plots import figures, map_plots as plots

        figures.check_picture_path(plot)
    model = open_source(source, options)
    nodes = default_grid(state_of(model), axes, crs=crs)
    Nodes.of(nodes, state_of(model).space)
    with connect(scheduler) if scheduler else nullcontext() as client:
        fitted(model)
        with console.progress("Mapping") as advance:
            how: dict[str, Any] = {"overwrite": overwrite, "update": update, "progress": advance}
            if realizations:
                dataset = simulate_grid(model, nodes, out, realizations, client, seed=seed, **how)
            else:
                dataset = predict_grid(model, nodes, out, client, layers=layer, include_noise=include_noise, **how)
    console.say(f"wrote {repr(nodes).removeprefix('<Grid ').removesuffix('>')} to {out}")
    if plot:
        figures.save_figure(plots.map_figure(dataset, *plots.data_of(state_of(model))), plot)


def _axes(entries: list[str]) -> dict[str, Any]:
    axes = {}
    for entry in entries:
        for name, axis in map(_axis, entry.split() if entry.count("=") > 1 else [entry]):
            if name in axes:
                raise InputError(f"--grid gives {name} twice")
            axes[name] = axis
    return axes


def _axis(text: str) -> tuple[str, Any]:
    name, equals, values = text.partition("=")
    separator = "/" if values.count("/") == 2 else ":"  # times hold colons themselves
    parts = values.split(separator)
    is_time = separator == ":" and parts[0].count("-") >= 2 and len(parts[0]) > 10
    if not equals or not values or (len(parts) > 1 and not is_time and (len(parts) != 3 or not parts[2].isdecimal())):
        raise InputError(
            f"--grid {text}: write name=start:stop:count (for times start/stop/count), name=a,b,c or name=value"
        )
    if len(parts) == 3 and not is_time:
        if not 1 <= float(parts[2]) <= 1e8:
            raise InputError(f"--grid {text}: the count must be from 1 to 100,000,000")
        return name, (parts[0], parts[1], int(parts[2]))
    return name, listed(values) if "," in values else values
