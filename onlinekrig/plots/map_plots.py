"""Pictures of maps. Figures are made without pyplot, so they need no screen."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from onlinekrig.arrays import Array
from onlinekrig.errors import InputError
from onlinekrig.files import replacing
from onlinekrig.maps.default_grid import default_grid
from onlinekrig.maps.nodes import Nodes
from onlinekrig.snapshot import Reader, Snapshot
from onlinekrig.stream.state import State

_MOST_PIXELS = 1200  # along one side; a larger map is read with a stride
_MOST_POINTS = 20_000
_FEW_POINTS = 2000  # more would hide the mean, so they are drawn on the uncertainty alone
_NEAR = 0.15  # of a held factor's span: how far from a slice an observation counts as on it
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
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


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
    coordinates = {name: nodes.space.decode_column(name, values) for name, values in nodes.axes.items()}
    coordinates |= {name: nodes.space.decode_column(name, np.array([value]))[0] for name, value in nodes.fixed.items()}
    dataset = xarray.Dataset(
        {"mean": (dims, prediction.mean.reshape(shape)), "std": (dims, prediction.std.reshape(shape))}, coordinates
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
    dataset: Any, points: Mapping[str, Array], values: Mapping[str, Array], figure: Figure | None = None
) -> Figure:
    """Mean and uncertainty side by side, a row for each response, with the data.

    Beyond two dimensions the middle slice is shown; a single dimension is drawn as a curve.
    """
    dims = [factor for factor in points if factor in dataset["mean"].dims]
    dims.sort(key=lambda dim: (dataset.sizes[dim] == 1, dataset[dim].dtype.kind not in "fiM"))
    shown = dims[: 2 if len(dims) > 1 and dataset.sizes[dims[1]] > 1 else 1]
    cuts = {
        dim: slice(None, None, -(-dataset.sizes[dim] // _MOST_PIXELS)) if dim in shown else dataset.sizes[dim] // 2
        for dim in dims
    }
    view = dataset[["mean", "std"]].isel(cuts).load().sortby(shown)
    held = {name: view[name].values for name in points if name in view.coords and name not in shown}
    near = _near(points, held)
    proportion = _proportion(view, shown)
    height = 3.4 if proportion is None else min(4.8, 4.8 * proportion)
    width = 4.8 if proportion is None else height / proportion
    figure = figure or Figure()
    figure.set_layout_engine("constrained" if proportion is None else "compressed", w_pad=0.12, h_pad=0.08)
    figure.set_size_inches(2 * width + 3.6, (height + 1) * len(values) + 0.35)
    panels = figure.subplots(len(values), 2, squeeze=False)
    for row, (response, measured) in enumerate(values.items()):
        own = view.isel(response=row) if "response" in view.dims else view
        kept = np.flatnonzero(~np.isnan(measured))
        kept = np.random.default_rng(0).permutation(kept)[:_MOST_POINTS]
        on, off = kept[near[kept]], kept[~near[kept]][:_FEW_POINTS]
        columns = [*(np.asarray(points[dim]) for dim in shown), measured]
        data, far = [column[on] for column in columns], [column[off] for column in columns]
        if len(shown) == 1:
            _curves(panels[row], own, shown[0], data, far)
        else:
            _images(figure, panels[row], own, shown, data, far)
        for panel, title in zip(panels[row], ("mean", "standard deviation"), strict=True):
            panel.set(xlabel=literal(shown[0]), title=f"{literal(response)}: {title}")
            panel.set_aspect("auto" if proportion is None else "equal")
            _space_ticks(panel, view[shown[0]].values, width)
    if held:
        where = ", ".join(f"{name} = {_brief(value)}" for name, value in held.items())
        note = "" if near.all() else " (grey crosses: data far from this slice)"
        figure.suptitle(literal(f"At {where}{note}"), wrap=True)
    return figure


def _near(points: Mapping[str, Array], held: Mapping[str, Any]) -> Array:
    """Which observations lie close to a slice, and so should resemble its picture."""
    near = np.ones(len(next(iter(points.values()))), bool)
    for name, value in held.items():
        column = np.asarray(points[name])
        if len(column) and column.dtype.kind in "fM":
            near &= np.abs(column - value) <= _NEAR * np.ptp(column)
        else:
            near &= column.astype(str) == str(value)
    return near


def _proportion(view: Any, shown: list[str]) -> float | None:
    """Height over width, if the spans are so alike that this is most likely a map."""
    if len(shown) < 2 or any(view[dim].dtype.kind != "f" for dim in shown):
        return None
    across, up = (float(np.ptp(view[dim].values)) for dim in shown)
    return up / across if 1 / 3 < up / across < 3 else None


def _space_ticks(panel: Any, along: Array, inches: float) -> None:
    """Keep the labels of the horizontal axis apart."""
    if along.dtype.kind == "M":
        dates = ConciseDateFormatter(panel.xaxis.get_major_locator())  # type: ignore[no-untyped-call]
        panel.xaxis.set_major_formatter(dates)
    elif along.dtype.kind == "f":
        digits = max(len(f"{value:.0f}") for value in along[[0, -1]])
        decimals = max(0, 1 - int(np.floor(np.log10(np.ptp(along) or 1))))
        room = inches / (0.1 * (min(digits + decimals, 9) + 3))
        panel.locator_params(axis="x", nbins=int(np.clip(room, 2, 8)), steps=[1, 2, 5, 10])
        panel.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 8))


def _brief(value: Any) -> str:
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value, "s"))
    return f"{value:.6g}" if value.dtype.kind == "f" else str(value)


def _curves(panels: Any, view: Any, dim: str, data: list[Array], far: list[Array]) -> None:
    along, mean, std = view[dim].values, view["mean"].values, view["std"].values
    marker = "o" if len(along) < 20 else ""
    panels[0].fill_between(along, mean - 1.96 * std, mean + 1.96 * std, alpha=0.25, linewidth=0, label="95% interval")
    panels[0].plot(along, mean, marker=marker, label="mean", zorder=3)
    panels[1].plot(along, std, marker=marker, color="firebrick")
    for panel in panels:
        panel.set_xlim(panel.get_xlim())  # data outside must not widen it
        panel.grid(alpha=0.25)
    panels[0].plot(*far, "+", color="0.65", markersize=4, zorder=1)
    panels[0].plot(*data, "k.", markersize=6 if len(data[0]) < 300 else 2, label="data")
    panels[0].legend()
    panels[1].set_ylim(0, 1.05 * panels[1].get_ylim()[1])


def _images(figure: Figure, panels: Any, view: Any, dims: list[str], data: list[Array], far: list[Array]) -> None:
    """`data` and `far` are the observations near the slice and away from it: across, up, value."""
    across, up = (view[dim].values for dim in dims)
    *places, measured = data
    few, size = len(measured) <= _FEW_POINTS, float(np.clip(4000 / (len(measured) + 1), 1, 26))
    for panel, name, colours in zip(panels, ("mean", "std"), (MEAN_COLOURS, STD_COLOURS), strict=True):
        values = np.ma.masked_invalid(view[name].transpose(*dims[::-1]).values)
        mesh = panel.pcolormesh(across, up, values, cmap=colours, shading="nearest", rasterized=True)
        figure.colorbar(mesh, ax=panel, aspect=28, pad=0.02)
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())  # data outside must not widen it
        panel.set_ylabel(literal(dims[1]))
        if up.dtype.kind == "f":
            panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 8))
        panel.scatter(*far[:2], s=12, c="0.55", marker="+", linewidths=0.6)
        if name == "std":
            alpha = 1 if few else 0.5
            panel.scatter(*places, s=size / 3, c="black", linewidths=0, alpha=alpha, rasterized=True)
        elif few:  # on the map's own scale, so that a reading which disagrees stands out
            panel.scatter(
                *places,
                s=size,
                c=measured,
                cmap=colours,
                norm=mesh.norm,
                edgecolors="white",
                linewidths=0.6 if size > 10 else 0.25,
            )
