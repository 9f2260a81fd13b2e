"""`onlinekrig demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from onlinekrig.cli import console
from onlinekrig.errors import InputError


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where the map and the picture go.")] = Path("onlinekrig-demo"),
    readings: Annotated[int, Option(min=20, max=100_000, help="How many readings the survey takes.")] = 12_000,
    live: Annotated[bool, Option("--live", help="Run the service on simulated sensors, and show its page.")] = False,
    port: Annotated[int, Option(min=0, max=65535, help="With --live. Zero takes any free port.")] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="With --live, only print the page's address.")] = False,
) -> None:
    """Survey real terrain: stream readings in, refit on the way, map it on dask, check the map."""
    if live:
        from onlinekrig.cli.live_demo import watch

        return watch(port, not no_browser)
    if port or no_browser:
        raise InputError("--port and --no-browser need --live")

    import numpy as np

    import onlinekrig as ok
    from onlinekrig.cli.terrain import Terrain
    from onlinekrig.maps.location import Location
    from onlinekrig.maps.map_store import MapStore
    from onlinekrig.model import state_of
    from onlinekrig.plots import figures, map_plots as plots

    MapStore.existing(Location.of(out / "map.zarr"), overwrite=False, update=True)
    terrain = Terrain.load()
    places, heights = terrain.survey(readings, np.random.default_rng(0))
    out.mkdir(parents=True, exist_ok=True)
    console.say(f"Surveying {terrain.description} with {readings:,} noisy readings.")
    model, known, done = ok.Model(["east_km", "north_km"], "elevation_m"), None, 0
    with console.progress("Streaming") as advance:
        while done < readings:
            batch = slice(done, done + max(100, done // 2))
            model.observe(places[batch], heights[batch])
            done = len(model)
            if model.covariance != known:
                known = model.covariance
                console.say(f"{done:>7,} readings, {model.engine} engine, refitted: {known!r}")
            advance(done, readings)
    grid = ok.Grid({"east_km": terrain.east, "north_km": terrain.north})
    with console.progress("Mapping") as advance:
        dataset = ok.predict_grid(model, grid, out / "map.zarr", update=True, progress=advance)
    error = dataset["mean"].values - terrain.height
    rmse = np.sqrt(np.mean(error**2))
    covered, between = np.abs(error) <= 1.96 * dataset["std"].values, np.ones(error.shape, bool)
    between[np.searchsorted(terrain.east, places[:, 0]), np.searchsorted(terrain.north, places[:, 1])] = False
    coverage = covered.mean()
    figure = plots.map_figure(dataset, *plots.data_of(state_of(model)))
    figure.suptitle(
        f"{readings:,} readings of {terrain.description}: RMSE {rmse:.1f} m, "
        f"{coverage:.1%} of the terrain within the 95% intervals"
    )
    figures.save_figure(figure, out / "map.png")
    print(f"Mapped {error.size:,} nodes to {out / 'map.zarr'}; the picture is {out / 'map.png'}")
    print(f"RMSE against the true terrain: {rmse:.1f} m (its own spread is {terrain.height.std():.0f} m)")
    print(f"Coverage of the 95% intervals: {coverage:.1%} ({covered[between].mean():.1%} away from the surveyed nodes)")
