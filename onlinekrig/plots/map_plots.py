"""Pictures of maps: the mean and its uncertainty, with the data."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from onlinekrig.arrays import Array, Bools
from onlinekrig.field.angles import FULL_TURN, bearing
from onlinekrig.field.east_north import east_first
from onlinekrig.field.sites import Sites
from onlinekrig.inference.queries import predict
from onlinekrig.inference.results import Prediction
from onlinekrig.maps.default_grid import default_grid
from onlinekrig.maps.nodes import Nodes
from onlinekrig.plots.figures import STDS_FOR_95_PERCENT, literal
from onlinekrig.status import Status
from onlinekrig.stream.screening import review
from onlinekrig.stream.state import State

if TYPE_CHECKING:
    from xarray import DataArray, Dataset  # slow to load

_MODEL_NODES = 30_000  # of the grid that `model_figure` predicts on: smooth to the eye, and quick
_MOST_PIXELS = 1200  # along one side; a larger map is read with a stride
_MOST_POINTS = 20_000  # observations drawn; more are sampled
_FEW_POINTS = 2000  # more would hide the mean, so they are drawn on the uncertainty alone
_MOST_LARGE_DOTS = 300  # on a curve; more would run together
_MOST_MARKED_NODES = 20  # a curve through fewer nodes shows where they are
_NEAR = 0.15  # of a held factor's span: how far from a slice an observation counts as on it
_MOST_ELONGATION = 3  # two spans that differ more are unlikely to share a unit
_PLAIN_POWERS = (-5, 8)  # tick labels between these powers of ten are written out in full
_MEAN_COLOURS = "viridis"
_ANGLE_COLOURS = "twilight"  # which ends as it begins
_QUARTERS = (0, 90, 180, 270, 360)
_GREYED_OUT = "0.85"
_STD_COLOURS = "magma_r"
_LAYER_COLOURS = {"std": _STD_COLOURS, "exceedance": "YlOrRd", "slope": "coolwarm"}
_MOST_LAYERS = 128  # panels; more would pass the greatest size of an image

# Sizes in inches.
_PANEL_SIDE = 4.8  # the width of a panel, and the greatest height of a map
_PANEL_HEIGHT = 3.4  # of one that is no map
_SIDE_MARGINS = 3.6  # for the labels and the colour bars of a row
_ROW_MARGIN = 1  # for a row's titles and labels
_TOP_MARGIN = 0.35
_CHARACTER_WIDTH = 0.1


class _Dots(NamedTuple):
    """Observations to draw."""

    places: list[Array]  # a column for each factor that is shown
    values: Array


def data_of(state: State) -> tuple[dict[str, Array], dict[str, Array]]:
    """The observed point values, strays aside: columns by factor, and columns by response."""
    batch = state.readings.all()
    batch = batch[Sites(batch.x, np.zeros(len(batch), np.int32), batch.parts).plain]
    batch = batch[~review.are_strays(state, batch.x)]
    return state.space.decode(batch.x), dict(zip(state.setup.responses, batch.y.T, strict=True))


def model_figure(
    state: State,
    fixed: Mapping[str, Any],
    figure: Figure | None = None,
    include_noise: bool = False,
    derived: Callable[[Prediction], dict[str, Array]] | None = None,
    covariates: Callable[[dict[str, Array]], dict[str, Array]] | None = None,
) -> Figure:
    """`map_figure` of a fitted state on a small grid over its data, computed in this process.

    `derived` gives further layers of a prediction. `covariates` gives the factors that follow from the others,
    with NaN where they are unknown; those nodes stay blank.
    """
    import xarray  # slow to load

    nodes = Nodes.of(default_grid(state, fixed, _MODEL_NODES), state.space)
    space = nodes.space
    every_node = np.unravel_index(np.arange(np.prod(nodes.shape)), nodes.shape)
    columns = space.decode(nodes.points(every_node))
    sampled = covariates(columns) if covariates else {}
    known = np.ones(len(every_node[0]), bool)
    for values in sampled.values():
        known &= ~np.isnan(values)
    columns = {name: column[known] for name, column in (columns | sampled).items()}
    prediction = predict(state, columns, include_noise=include_noise)

    coordinates = {name: space.decode_column(name, values) for name, values in nodes.axes.items()}
    for name, value in nodes.fixed.items():
        if name not in sampled:
            coordinates[name] = space.decode_column(name, np.array([value]))[0]
    arrays = {"mean": prediction.mean, "std": prediction.std, "status": prediction.status}
    layers = {}
    for name, values in (arrays | (derived(prediction) if derived else {})).items():
        whole = np.full((len(known), len(state.setup.responses)), 0 if name == "status" else np.nan, values.dtype)
        whole[known] = values.reshape(-1, whole.shape[1])
        layers[name] = ([*nodes.axes, "response"], whole.reshape(*nodes.shape, -1))
    dataset = xarray.Dataset(layers, coordinates)
    return map_figure(dataset, *data_of(state), figure, state.setup.angular, include_noise)


def map_figure(
    dataset: "Dataset",
    points: Mapping[str, Array],
    values: Mapping[str, Array],
    figure: Figure | None = None,
    angular: Sequence[bool] = (),
    include_noise: bool = False,
) -> Figure:
    """Mean and uncertainty side by side, in a row for each response, with the data that `data_of` gives.

    The map's further layers follow, two in a row. Nodes without a value stay blank.
    Beyond two dimensions the middle slice is shown. A single dimension is drawn as a curve. `angular` says
    which responses are angles. Means that rest on the variance are greyed out, lest they take up the whole scale.
    """
    view, shown = _slice_to_show(dataset, list(points))
    held = {name: view[name].values for name in points if name in view.coords and name not in shown}
    near = _near_the_slice(points, held)
    proportion = _map_proportion(view, shown)
    if figure is None:
        figure = Figure()
    layers = _further_layers(view, list(values))
    row_count = len(values) + math.ceil(len(layers) / 2)
    panel_width = _lay_out(figure, row_count, proportion)
    rows = figure.subplots(row_count, 2, squeeze=False)
    spread = "standard deviation of a reading" if include_noise else "standard deviation"

    def finish(panel: Axes, title: str) -> None:
        panel.set(xlabel=literal(shown[0]), title=literal(title))
        panel.set_aspect("auto" if proportion is None else "equal")
        _space_ticks(panel, view[shown[0]].values, panel_width)

    for row, (response, measured) in enumerate(values.items()):
        mean_panel, std_panel = rows[row]
        own_view = view.isel(response=row) if "response" in view.dims else view
        is_angle = bool(angular) and angular[row]
        measured = bearing(measured) if is_angle else measured
        on_slice, off_slice = _sampled_dots([np.asarray(points[dim]) for dim in shown], measured, near)
        inflated = (own_view["status"] & Status.MEAN_FROM_VARIANCE.value) != 0
        own_view = own_view[["mean", "std"]].where(~inflated)
        if len(shown) == 1:
            _draw_curves(mean_panel, std_panel, own_view, shown[0], on_slice, off_slice, is_angle)
        else:
            _draw_images(figure, mean_panel, std_panel, own_view, shown, on_slice, off_slice, is_angle)
        if inflated.any():
            _grey_out([mean_panel, std_panel], inflated, shown)
        finish(mean_panel, f"{response}: mean")
        finish(std_panel, f"{response}: {spread}")

    panels = rows[len(values) :].ravel()
    for panel, (title, layer) in zip(panels, layers.items(), strict=False):
        _draw_further_layer(figure, panel, layer, shown)
        finish(panel, title)
    for panel in panels[len(layers) :]:
        panel.remove()

    if held:
        heading = "At " + ", ".join(f"{name} = {_brief(value)}" for name, value in held.items())
        if not near.all():
            heading += " (grey crosses: data far from this slice)"
        figure.suptitle(literal(heading), wrap=True)
    return figure


def _slice_to_show(dataset: "Dataset", factors: list[str]) -> tuple["Dataset", list[str]]:
    """The part of a map that is drawn, loaded into memory, and the one or two factors along which it runs."""

    def unsuitability(dim: str) -> tuple[bool, bool]:
        is_category = dataset[dim].dtype.kind not in "fiM"
        return dataset.sizes[dim] == 1, is_category

    dims = sorted((factor for factor in factors if factor in dataset["mean"].dims), key=unsuitability)
    is_image = len(dims) > 1 and dataset.sizes[dims[1]] > 1
    shown = dims[:2] if is_image else dims[:1]
    cuts: dict[str, slice | int] = {}
    for dim in dims:
        size = dataset.sizes[dim]
        if dim in shown:
            cuts[dim] = slice(None, None, math.ceil(size / _MOST_PIXELS))
        else:
            cuts[dim] = size // 2
    if "status" not in dataset:
        dataset = dataset.assign(status=np.isinf(dataset["mean"]) * Status.MEAN_FROM_VARIANCE.value)
    if is_image:
        shown = list(east_first(*shown))
    arrays = [name for name in dataset.data_vars if set(shown) <= set(dataset[name].dims)]
    return dataset[arrays].isel(cuts).load().sortby(shown), shown


def _further_layers(view: "Dataset", responses: list[str]) -> dict[str, "DataArray"]:
    """By title, each array but mean, std and status, for each response that it has."""
    layers: dict[str, DataArray] = {}
    for name in sorted({str(name) for name in view.data_vars} - {"mean", "std", "status"}):
        if "response" in view[name].dims:
            layers |= {f"{each}: {name}": view[name].isel(response=row) for row, each in enumerate(responses)}
        else:
            layers[f"{responses[0]}: {name}" if len(responses) == 1 else name] = view[name]
    return dict(list(layers.items())[:_MOST_LAYERS])


def _draw_further_layer(figure: Figure, panel: Axes, layer: "DataArray", dims: list[str]) -> None:
    """A layer as a curve or an image, in colours that suit its kind."""
    name = str(layer.name)
    if len(dims) == 1:
        panel.plot(layer[dims[0]].values, layer.values)
        panel.grid(alpha=0.25)
        return
    kind = "std" if name.endswith("_std") else name.partition("_")[0]
    nothing = _Dots([layer[dim].values[:0] for dim in dims], np.empty(0))
    mesh = _draw_layer(figure, panel, layer, dims, _LAYER_COLOURS.get(kind, _MEAN_COLOURS), nothing)
    if kind == "exceedance":
        mesh.set_clim(0, 1)
    elif kind == "slope":  # so that level ground has the middle colour
        steepest = np.abs(mesh.get_clim()).max()
        mesh.set_clim(-steepest, steepest)


def _near_the_slice(points: Mapping[str, Array], held: Mapping[str, Array]) -> Bools:
    """Which observations lie close to a slice, and so should resemble its picture."""
    count = len(next(iter(points.values())))
    near = np.ones(count, bool)
    for name, value in held.items():
        column = np.asarray(points[name])
        if count and column.dtype.kind in "fM":  # numbers or times
            near &= np.abs(column - value) <= _NEAR * np.ptp(column)
        else:
            near &= column.astype(str) == str(value)
    return near


def _map_proportion(view: "Dataset", shown: list[str]) -> float | None:
    """Height over width, if the spans are so alike that the picture is most likely a map; else None."""
    if len(shown) < 2 or any(view[dim].dtype.kind != "f" for dim in shown):
        return None
    across, up = (float(np.ptp(view[dim].values)) for dim in shown)
    proportion = up / across
    return proportion if 1 / _MOST_ELONGATION < proportion < _MOST_ELONGATION else None


def _lay_out(figure: Figure, rows: int, proportion: float | None) -> float:
    """Size the figure for rows of two panels, and return the width of one panel in inches."""
    if proportion is None:
        height = _PANEL_HEIGHT
        width = _PANEL_SIDE
    else:
        height = min(_PANEL_SIDE, _PANEL_SIDE * proportion)
        width = height / proportion
    figure.set_layout_engine("constrained" if proportion is None else "compressed", w_pad=0.12, h_pad=0.08)
    figure.set_size_inches(2 * width + _SIDE_MARGINS, (height + _ROW_MARGIN) * rows + _TOP_MARGIN)
    return width


def _sampled_dots(places: list[Array], measured: Array, near: Bools) -> tuple[_Dots, _Dots]:
    """As many of the observations as can be drawn: those near the slice, and those away from it."""
    sample = np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(measured)))[:_MOST_POINTS]
    on_slice = sample[near[sample]]
    off_slice = sample[~near[sample]][:_FEW_POINTS]
    return (
        _Dots([column[on_slice] for column in places], measured[on_slice]),
        _Dots([column[off_slice] for column in places], measured[off_slice]),
    )


def _space_ticks(panel: Axes, along: Array, inches: float) -> None:
    """Keep the labels of the horizontal axis apart."""
    if along.dtype.kind == "M":
        dates = ConciseDateFormatter(panel.xaxis.get_major_locator())  # type: ignore[no-untyped-call]
        panel.xaxis.set_major_formatter(dates)
    elif along.dtype.kind == "f":
        digits = max(len(f"{end:.0f}") for end in along[[0, -1]])
        decimals = max(0, 1 - int(np.floor(np.log10(np.ptp(along) or 1))))
        # A label of more than nine digits goes to scientific notation. Three more characters part it from the next.
        characters = min(digits + decimals, 9) + 3
        labels_that_fit = inches / (_CHARACTER_WIDTH * characters)
        panel.locator_params(axis="x", nbins=int(np.clip(labels_that_fit, 2, 8)), steps=[1, 2, 5, 10])
        panel.ticklabel_format(axis="x", useOffset=False, scilimits=_PLAIN_POWERS)


def _brief(value: Array) -> str:
    """The value of a held factor, for the heading."""
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value, "s"))
    return f"{value:.6g}" if value.dtype.kind == "f" else str(value)


def _grey_out(panels: list[Axes], inflated: "DataArray", dims: list[str]) -> None:
    """Shade the nodes whose mean rests on the variance, and say so in the first panel's legend."""
    across = inflated[dims[0]].values
    for panel in panels:
        if len(dims) == 1:
            height = panel.get_xaxis_transform()
            panel.fill_between(across, 0, 1, where=inflated.values, color=_GREYED_OUT, transform=height, zorder=0)
        else:
            pixels = np.ma.masked_equal(inflated.transpose(*dims[::-1]).values.astype(float), 0)
            grey = ListedColormap([_GREYED_OUT])
            panel.pcolormesh(across, inflated[dims[1]].values, pixels, cmap=grey, shading="nearest", zorder=0)
    patch = Patch(color=_GREYED_OUT, label="mean rests on the variance:\nuse the median")
    panels[0].legend(handles=[*panels[0].get_legend_handles_labels()[0], patch], fontsize="small")


def _draw_curves(
    mean_panel: Axes, std_panel: Axes, view: "Dataset", dim: str, on_slice: _Dots, off_slice: _Dots, is_angle: bool
) -> None:
    """The mean with its 95% band and the data, and the standard deviation, along one factor."""
    along = view[dim].values
    mean = view["mean"].values
    std = view["std"].values
    margin = STDS_FOR_95_PERCENT * std
    marker = "o" if len(along) < _MOST_MARKED_NODES else ""
    copies = [mean]
    if is_angle:
        copies = _through_north(mean)
        mean_panel.set(ylim=(0, FULL_TURN), yticks=_QUARTERS)
    for number, curve in enumerate(copies):
        band, line = (None, None) if number else ("95% interval", "mean")
        mean_panel.fill_between(along, curve - margin, curve + margin, color="C0", alpha=0.25, linewidth=0, label=band)
        mean_panel.plot(along, curve, color="C0", marker=marker, label=line, zorder=3)
    std_panel.plot(along, std, marker=marker, color="firebrick")
    for panel in (mean_panel, std_panel):
        panel.set_xlim(panel.get_xlim())  # data outside must not widen it
        panel.grid(alpha=0.25)
    mean_panel.plot(off_slice.places[0], off_slice.values, "+", color="0.65", markersize=4, zorder=1)
    dot_size = 6 if len(on_slice.values) < _MOST_LARGE_DOTS else 2
    mean_panel.plot(on_slice.places[0], on_slice.values, "k.", markersize=dot_size, label="data")
    mean_panel.legend()
    std_panel.set_ylim(0, 1.05 * std_panel.get_ylim()[1])


def _through_north(bearings: Array) -> list[Array]:
    """Copies of a curve, whole turns apart, so that what leaves a panel of 0 to 360 comes in again opposite."""
    curve = bearings.copy()
    known = np.isfinite(curve)
    curve[known] = np.unwrap(curve[known], period=FULL_TURN)
    turns = np.floor(curve[known] / FULL_TURN)
    copies = [curve - FULL_TURN * each for each in np.unique([turns - 1, turns, turns + 1])]
    return [np.where(np.abs(copy - FULL_TURN / 2) < 2 * FULL_TURN, copy, np.nan) for copy in copies] or [curve]


def _draw_images(
    figure: Figure,
    mean_panel: Axes,
    std_panel: Axes,
    view: "Dataset",
    dims: list[str],
    on_slice: _Dots,
    off_slice: _Dots,
    is_angle: bool,
) -> None:
    """The mean and the standard deviation over two factors, with the places of the data."""
    across, up = on_slice.places
    few = len(on_slice.values) <= _FEW_POINTS
    dot_size = float(np.clip(4000 / (len(on_slice.values) + 1), 1, 26))  # smaller when there are many

    colours = _ANGLE_COLOURS if is_angle else _MEAN_COLOURS
    mesh = _draw_layer(figure, mean_panel, view["mean"], dims, colours, off_slice)
    if is_angle:
        mesh.set_clim(0, FULL_TURN)
    if few:
        # In the map's own colours, so that a reading which disagrees with it stands out.
        mean_panel.scatter(
            across,
            up,
            s=dot_size,
            c=on_slice.values,
            cmap=colours,
            norm=cast(Normalize, mesh.norm),
            edgecolors="white",
            linewidths=0.6 if dot_size > 10 else 0.25,
        )
    _draw_layer(figure, std_panel, view["std"], dims, _STD_COLOURS, off_slice)
    std_panel.scatter(across, up, s=dot_size / 3, c="black", linewidths=0, alpha=1 if few else 0.5, rasterized=True)


def _draw_layer(
    figure: Figure, panel: Axes, layer: "DataArray", dims: list[str], colours: str, off_slice: _Dots
) -> QuadMesh:
    """One image with its colour bar, and grey crosses for the data away from the slice."""
    horizontal, vertical = dims
    across = layer[horizontal].values
    up = layer[vertical].values
    pixels = np.ma.masked_invalid(layer.transpose(vertical, horizontal).values)
    mesh = panel.pcolormesh(across, up, pixels, cmap=colours, shading="nearest", rasterized=True)
    figure.colorbar(mesh, ax=panel, aspect=28, pad=0.02)
    panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())  # data outside must not widen it
    panel.set_ylabel(literal(vertical))
    if up.dtype.kind == "f":
        panel.ticklabel_format(axis="y", useOffset=False, scilimits=_PLAIN_POWERS)
    panel.scatter(off_slice.places[0], off_slice.places[1], s=12, c="0.55", marker="+", linewidths=0.6)
    return mesh
