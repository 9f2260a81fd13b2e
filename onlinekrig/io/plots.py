"""Pictures of maps. Figures are made without pyplot, so they need no screen."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError
from onlinekrig.io.default_grid import default_grid
from onlinekrig.io.files import replacing
from onlinekrig.io.grid import Nodes
from onlinekrig.model.snapshot import Reader, Snapshot
from onlinekrig.model.state import State

_MOST_PIXELS = 1200  # along one side; a larger map is read with a stride
_MOST_POINTS = 20_000
MEAN_COLOURS, STD_COLOURS = "viridis", "magma_r"


def literal(text: object) -> str:
    """Users' names must not be read as matplotlib's mathematics."""
    return str(text).replace("$", r"\$")


def check_picture_path(path: str | Path) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise InputError(f"{path}: a picture's name must end in .png, .svg, .pdf or .jpg")
    if not Path(path).absolute().parent.is_dir():
        raise InputError(f"{path}: its folder does not exist")


def save_figure(figure: Figure, path: str | Path) -> None:
    check_picture_path(path)
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)


def data_of(state: State) -> tuple[dict[str, Array], dict[str, Array]]:
    """The observed point values: columns by factor, and by response."""
    batch = state.readings.all()
    batch = batch[~batch.parts.any(axis=(1, 2))]
    return state.space.decode(batch.x), dict(zip(state.setup.responses, batch.y.T, strict=True))


def model_figure(model: Reader, fixed: Mapping[str, Any], figure: Figure | None = None) -> Figure:
    """`map_figure` on a small grid over the data, computed in this process."""
    import xarray

    state = model._fitted()
    nodes = Nodes.of(default_grid(state, fixed, 30_000), state.space)
    x = nodes.points(np.unravel_index(np.arange(np.prod(nodes.shape)), nodes.shape))
    prediction = Snapshot(state).predict(nodes.space.decode(x))
    dims, shape = [*nodes.axes, "response"], (*nodes.shape, -1)
    coordinates = {
        name: nodes.space.decode_column(name, values) for name, values in nodes.axes.items()
    }
    coordinates |= {
        name: nodes.space.decode_column(name, np.array([value]))[0]
        for name, value in nodes.fixed.items()
    }
    dataset = xarray.Dataset(
        {
            "mean": (dims, prediction.mean.reshape(shape)),
            "std": (dims, prediction.std.reshape(shape)),
        },
        coordinates,
    )
    return map_figure(dataset, *data_of(state), figure)


def new_figure(path: str | Path | None) -> Figure:
    """One that pyplot will show, unless it is going to a file."""
    if path is not None:
        check_picture_path(path)
        return Figure()
    from matplotlib import pyplot

    return pyplot.figure()


def map_figure(
    dataset: Any,
    points: Mapping[str, Array],
    values: Mapping[str, Array],
    figure: Figure | None = None,
) -> Figure:
    """Mean and uncertainty side by side, a row for each response, with the data.

    Beyond two dimensions the middle slice is shown; a single dimension is drawn as a curve.
    """
    dims = [dim for dim in dataset["mean"].dims if dim != "response"]
    dims.sort(key=lambda dim: dataset.sizes[dim] == 1 or dataset[dim].dtype.kind not in "fiM")
    shown = dims[: 2 if len(dims) > 1 and dataset.sizes[dims[1]] > 1 else 1]
    view = (
        dataset[["mean", "std"]]
        .isel(
            {
                dim: slice(None, None, -(-dataset.sizes[dim] // _MOST_PIXELS))
                if dim in shown
                else dataset.sizes[dim] // 2
                for dim in dims
            }
        )
        .load()
    )
    figure = figure or Figure()
    figure.set_layout_engine("constrained")
    figure.set_size_inches(12, 4.6 * len(values))
    panels = figure.subplots(len(values), 2, squeeze=False)
    for row, (response, measured) in enumerate(values.items()):
        own = view.isel(response=row) if "response" in view.dims else view
        kept = np.flatnonzero(~np.isnan(measured))
        kept = np.random.default_rng(0).permutation(kept)[:_MOST_POINTS]
        places = [np.asarray(points[dim])[kept] for dim in shown]
        if len(shown) == 1:
            _curves(panels[row], own, shown[0], places[0], measured[kept], literal(response))
        else:
            _images(figure, panels[row], own, shown, places, literal(response))
    held = [
        f"{name} = {_brief(value.values)}"
        for name, value in view.coords.items()
        if not value.ndim and name != "crs"
    ]
    if held:
        figure.suptitle(literal(", ".join(held)))
    return figure


def _brief(value: Any) -> str:
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value, "s"))
    return f"{value:.5g}" if value.dtype.kind == "f" else str(value)


def _curves(
    panels: Any, view: Any, dim: str, places: Array, measured: Array, response: str
) -> None:
    along, mean, std = view[dim].values, view["mean"].values, view["std"].values
    panels[0].fill_between(
        along, mean - 1.96 * std, mean + 1.96 * std, alpha=0.25, linewidth=0, label="95% interval"
    )
    panels[0].plot(along, mean, label="mean")
    panels[0].plot(places, measured, "k.", markersize=4, label="data")
    panels[0].legend()
    panels[1].plot(along, std, color="firebrick")
    panels[1].set_ylim(bottom=0)
    for panel, title in zip(panels, ("mean", "standard deviation"), strict=True):
        panel.set(xlabel=literal(dim), title=f"{response}: {title}")


def _images(
    figure: Figure, panels: Any, view: Any, dims: list[str], places: list[Array], response: str
) -> None:
    across, up = (view[dim].values for dim in dims)
    spans = [np.ptp(values) if values.dtype.kind == "f" else np.nan for values in (across, up)]
    for panel, name, title, colours in zip(
        panels,
        ("mean", "std"),
        ("mean", "standard deviation"),
        (MEAN_COLOURS, STD_COLOURS),
        strict=True,
    ):
        values = np.ma.masked_invalid(view[name].transpose(*dims[::-1]).values)
        mesh = panel.pcolormesh(
            across, up, values, cmap=colours, shading="nearest", rasterized=True
        )
        figure.colorbar(mesh, ax=panel, shrink=0.85)
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())  # data outside must not widen it
        many = len(places[0]) > 2000
        if name == "std" or not many:
            size = float(np.clip(1500 / max(len(places[0]), 1), 0.3, 14))
            panel.scatter(
                *places,
                s=size,
                c="black",
                edgecolors="white",
                linewidths=0.3 * (size > 5),
                alpha=0.5 if many else 1,
                rasterized=True,
            )
        panel.set(xlabel=literal(dims[0]), ylabel=literal(dims[1]), title=f"{response}: {title}")
        if 1 / 3 < spans[0] / spans[1] < 3:  # similar spans are most likely a map
            panel.set_aspect("equal")
        if across.dtype.kind == "f":
            panel.locator_params(axis="x", nbins=6)
