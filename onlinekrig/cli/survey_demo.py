"""`onlinekrig demo` without --live: survey real terrain, map it, and compare the map with the truth."""

from pathlib import Path

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.cli import console
from onlinekrig.cli.terrain import Terrain
from onlinekrig.maps.grid import Grid
from onlinekrig.maps.location import Location
from onlinekrig.maps.map_store import MapStore
from onlinekrig.model import Model, state_of
from onlinekrig.plots import figures, map_plots as plots
from onlinekrig_workers.grids import predict_grid

_SMALLEST_BATCH = 100
_HALF_WIDTH_95 = 1.96  # of a normal distribution's 95% interval, in standard deviations


def survey(out: Path, readings: int) -> None:
    """Write the map and its picture into the folder `out`, and print how good the map is."""
    store = out / "map.zarr"
    picture = out / "map.png"
    MapStore.existing(Location.of(store), overwrite=False, update=True)  # a refusal should not wait for the fit
    terrain = Terrain.load()
    places, heights = terrain.survey(readings, np.random.default_rng(0))
    out.mkdir(parents=True, exist_ok=True)
    console.say(f"Surveying {terrain.description} with {readings:,} noisy readings.")
    model = _stream_in(places, heights)
    grid = Grid({"east_km": terrain.east, "north_km": terrain.north})
    with console.progress("Mapping") as advance:
        dataset = predict_grid(model, grid, store, update=True, progress=advance)

    error = dataset["mean"].values - terrain.height
    rmse = np.sqrt(np.mean(error**2))
    covered = np.abs(error) <= _HALF_WIDTH_95 * dataset["std"].values
    coverage = covered.mean()
    coverage_between = covered[terrain.is_unsurveyed(places)].mean()

    figure = plots.map_figure(dataset, *plots.data_of(state_of(model)))
    figure.suptitle(
        f"{readings:,} readings of {terrain.description}: RMSE {rmse:.1f} m, "
        f"{coverage:.1%} of the terrain within the 95% intervals"
    )
    figures.save_figure(figure, picture)
    print(f"Mapped {error.size:,} nodes to {store}; the picture is {picture}")
    print(f"RMSE against the true terrain: {rmse:.1f} m (its own spread is {terrain.height.std():.0f} m)")
    print(f"Coverage of the 95% intervals: {coverage:.1%} ({coverage_between:.1%} away from the surveyed nodes)")


def _stream_in(places: Floats, heights: Floats) -> Model:
    """Observe the readings in batches that each add half as many again, and report every refit."""
    model = Model(["east_km", "north_km"], "elevation_m")
    reported = None
    done = 0
    with console.progress("Streaming") as advance:
        while done < len(places):
            batch = slice(done, done + max(_SMALLEST_BATCH, done // 2))
            model.observe(places[batch], heights[batch])
            done = len(model)
            if model.covariance != reported:
                reported = model.covariance
                console.say(f"{done:>7,} readings, {model.engine} engine, refitted: {reported!r}")
            advance(done, len(places))
    return model
