"""Mapping a model onto a grid: finding the stale patches of a store, and having workers write them."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from onlinekrig.aliases import PathLike
from onlinekrig.arrays import Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.geo.crs import warn_if_swapped
from onlinekrig.inference import simulation
from onlinekrig.inference.finishing import for_responses
from onlinekrig.inference.results import NO_EXCEEDANCE_OF_ANGLES
from onlinekrig.maps import tiles
from onlinekrig.maps.grid import Grid
from onlinekrig.maps.inflated import warn_of_inflated_means
from onlinekrig.maps.layers import parse_layers
from onlinekrig.maps.ledger import STRUCK_OUT, Ledger
from onlinekrig.maps.location import Location
from onlinekrig.maps.map_claim import claimed
from onlinekrig.maps.map_store import MapStore, check_names
from onlinekrig.maps.nodes import Nodes
from onlinekrig.maps.seals import Seals, TileFiles
from onlinekrig.maps.tiling import Tiling
from onlinekrig.model import fitted_state_of
from onlinekrig.progress import shown
from onlinekrig.snapshot import Reader
from onlinekrig.stream.intervals.face_value import for_functionals
from onlinekrig.stream.state import State
from onlinekrig.version import __version__
from onlinekrig_workers import tile_task
from onlinekrig_workers.cluster import check_client, embedded_client
from onlinekrig_workers.map_identity import layout_of, signature_of
from onlinekrig_workers.map_run import MapRun, OpenMap, Progress, fingerprints
from onlinekrig_workers.submission import check_workers, on_workers

if TYPE_CHECKING:
    from distributed import Client
    from xarray import Dataset

StorageOptions: TypeAlias = Mapping[str, object]
"""Keyword arguments for an fsspec file system, such as `endpoint_url`."""

MAX_REALIZATIONS = 1000  # a worker holds the waves of all of them at once


def predict_grid(
    model: Reader,
    grid: Grid,
    store: PathLike,
    client: "Client | None" = None,
    *,
    overwrite: bool = False,
    update: bool = False,
    layers: Sequence[str] | Mapping[str, str] | None = None,
    include_noise: bool = False,
    chunks: Sequence[int] | None = None,
    shards: Sequence[int] | None = None,
    storage_options: StorageOptions | None = None,
    progress: Progress | None = None,
) -> "Dataset":
    """Predict at every node of a grid, and write the result to a zarr store.

    The work is done tile by tile on dask, so memory follows the tile and not the grid. A node
    costs what a target of `Model.predict` does.

    Parameters
    ----------
    model : Model or Snapshot
        What to map. A model refits first if that is due.
    grid : Grid
        The nodes. It must give each factor of the model once.
    store : str or Path
        A folder, or a URL such as ``s3://bucket/map.zarr``. Every worker must find it there.
    client : distributed.Client, optional
        The cluster to work on. Without one, threads of this process do the work.
    overwrite : bool, default False
        Replace an existing store. Anything that is not a zarr store is never replaced.
    update : bool, default False
        Bring an existing store up to date, computing only the patches of nodes that are missing or
        whose observations have changed. This also resumes an interrupted run. The axes and the
        layers must be the store's own.
    layers : sequence of str, or mapping from names to str, optional
        Further arrays, such as ``"slope:x"``, ``"cell_mean"``, ``"quantile:0.9"`` or
        ``"exceedance:50"``. Slopes, cell means and combinations of responses come with a second
        array for their deviation, ``NAME_std``. A mapping names the arrays.
    include_noise : bool, default False
        Give the deviation of a new reading in place of the field's.
    chunks : sequence of int, optional
        The nodes along each dimension of a chunk. By default a chunk has up to 65,536 nodes.
        An update keeps the store's own sizes.
    shards : sequence of int, optional
        The nodes along each dimension of a shard, which packs whole chunks into one file. By
        default only grids of over 2²⁸ nodes have shards.
    storage_options : mapping, optional
        Passed to fsspec, here and on the workers.
    progress : callable, optional
        Called as ``progress(done, due)`` with counts of patches. An exception from it stops the run.
        By default a terminal or a notebook shows a bar after two seconds.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. `mean` and `std` are in the units of the response, and `status`
        holds `Status` flags. They and the layers have the grid's dimensions, and a last one,
        `response`, if there are several responses.

    Raises
    ------
    InputError
        If the store exists and neither `overwrite` nor `update` is set, if another run is writing
        it, or if the grid or a layer does not suit the model.
    ConnectionError
        If the cluster's scheduler is lost. Resume with ``update=True``.

    Examples
    --------
    >>> import tempfile
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x", "y"], covariance=ok.Exponential(1.0, 0.5), noise=0.01)
    >>> _ = model.observe([[0.0, 0.0], [1.0, 1.0]], [1.0, 3.0])
    >>> grid = ok.Grid({"y": (0, 1, 3), "x": (0, 1, 5)})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mean = ok.predict_grid(model, grid, f"{folder}/map.zarr")["mean"].load()
    >>> mean.dims, mean.shape
    (('y', 'x'), (3, 5))
    >>> round(float(mean.sel(x=0.5, y=0.5)), 3)
    2.0
    """
    state = fitted_state_of(model)
    location = Location.of(store, storage_options)
    content = tiles.Content(parse_layers(layers, state.space, state.setup.responses), include_noise)
    write_map(
        state,
        _nodes_of(grid, state),
        content,
        location,
        client,
        overwrite=overwrite,
        update=update,
        chunks=chunks,
        shards=shards,
        progress=progress,
    )
    dataset: Dataset = location.dataset()
    warn_of_inflated_means(state, dataset)
    return dataset


def simulate_grid(
    model: Reader,
    grid: Grid,
    store: PathLike,
    n: int = 1,
    client: "Client | None" = None,
    *,
    seed: int | None = None,
    conditional: bool = True,
    overwrite: bool = False,
    update: bool = False,
    chunks: Sequence[int] | None = None,
    shards: Sequence[int] | None = None,
    storage_options: StorageOptions | None = None,
    progress: Progress | None = None,
) -> "Dataset":
    """Draw realizations of the field on a grid, and write them to a zarr store.

    The method is spectral. One seed gives the same fields, to round-off, whatever the tiles and
    the workers, and the same as ``model.simulate(..., method="spectral")`` at the nodes.

    Parameters
    ----------
    model : Model or Snapshot
        What to simulate. It must predict by kriging.
    grid : Grid
        The nodes. It must give each factor of the model once.
    store : str or Path
        A folder, or a URL such as ``s3://bucket/fields.zarr``.
    n : int, default 1
        How many realizations, up to 1,000.
    client : distributed.Client, optional
        The cluster to work on. Without one, threads of this process do the work.
    seed : int, optional
        From zero up. Without one, a seed is drawn. Either way it is stored as the attribute `seed`.
    conditional : bool, default True
        Whether the fields honour the readings. If not, they vary about the known mean or the
        estimated drift.
    overwrite : bool, default False
        Replace an existing store.
    update : bool, default False
        Bring an existing store up to date, or resume a run. With another seed, all is drawn again.
    chunks : sequence of int, optional
        The nodes along each dimension of a chunk.
    shards : sequence of int, optional
        The nodes along each dimension of a shard, which packs whole chunks into one file.
    storage_options : mapping, optional
        Passed to fsspec, here and on the workers.
    progress : callable, optional
        Called as ``progress(done, due)`` with counts of patches. An exception from it stops the run.
        By default a terminal or a notebook shows a bar after two seconds.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. `simulation` is in the units of the response, and has the grid's
        dimensions and then `realization`. `status` has the grid's dimensions. With several
        responses, both end with `response`.

    See Also
    --------
    predict_grid : The mean and the deviation, with more on stores and clusters.

    Examples
    --------
    >>> import tempfile
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x", "y"], covariance=ok.Exponential(1.0, 0.5), noise=0.01)
    >>> _ = model.observe([[0.0, 0.0], [1.0, 1.0]], [1.0, 3.0])
    >>> grid = ok.Grid({"y": (0, 1, 3), "x": (0, 1, 5)})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fields = ok.simulate_grid(model, grid, f"{folder}/fields.zarr", 4, seed=1)["simulation"].load()
    >>> fields.dims, fields.shape
    (('y', 'x', 'realization'), (3, 5, 4))
    """
    state = fitted_state_of(model)
    location = Location.of(store, storage_options)
    seed = simulation.check(state, n, seed)
    nodes = _nodes_of(grid, state)
    if n > MAX_REALIZATIONS:
        raise InputError(f"a store can hold at most {MAX_REALIZATIONS} realizations; use further seeds and stores")
    ends = np.concatenate([_first_node(nodes), _node_at(nodes, [size - 1 for size in nodes.shape])])
    ensemble = tiles.Ensemble(
        count=int(n), seed=seed, conditional=conditional, corners=tuple(map(tuple, ends.tolist()))
    )
    write_map(
        state,
        nodes,
        tiles.Content(ensemble=ensemble),
        location,
        client,
        overwrite=overwrite,
        update=update,
        chunks=chunks,
        shards=shards,
        progress=progress,
    )
    dataset: Dataset = location.dataset()
    return dataset


def write_map(
    state: State,
    nodes: Nodes,
    content: tiles.Content,
    location: Location,
    client: "Client | None" = None,
    *,
    overwrite: bool = False,
    update: bool = False,
    chunks: Sequence[int] | None = None,
    shards: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> int:
    """Create or update a store, with the options of `predict_grid`. Returns how many patches were computed."""
    if client is not None:
        check_client(client)
        check_workers(client)
    if any(layer.is_functional for layer in content.layers):
        state = for_functionals(state)
    first_node = _first_node(nodes)
    _check_layers(state, content, first_node)
    values_per_node = 1 if content.ensemble is None else content.ensemble.count
    tiling = Tiling.choose(nodes.shape, chunks, shards, values_per_node)
    arrays = content.arrays(state)
    layout = layout_of(nodes, arrays)
    check_names(nodes, arrays)
    MapStore.existing(location, overwrite, update, layout)  # a store that is refused is not even claimed

    with claimed(location) as claim:
        _wait_for_old_writes(client, location)
        store = MapStore.existing(location, overwrite, update, layout)
        is_new = store is None
        if store is None:
            store = MapStore.create(location, nodes, tiling, arrays, state.setup.responses, layout)
        else:
            tiling = Tiling(nodes.shape, *map(tuple, store.group.attrs["tiling"]))
            store.migrate(nodes, tiling, arrays, state.setup.responses)
            store.update_coordinates(nodes, arrays)
        signature = signature_of(state, nodes, content, first_node)
        ledger = _current_ledger(state, store, signature, math.prod(tiling.patches))
        seals = Seals(store, TileFiles.of(location, tiling, arrays), tiling)
        if not is_new:
            _strike_out_broken_tiles(store, ledger, seals, tiling)

        stale = np.flatnonzero(ledger.fingerprints == STRUCK_OUT)
        if len(stale):
            store.mark_incomplete()
            target = OpenMap(
                nodes=nodes, content=content, claim=claim, store=store, ledger=ledger, seals=seals, tiling=tiling
            )
            with nullcontext(progress) if progress else shown("Mapping") as advance:
                MapRun(state, target, stale, client or embedded_client(), advance).compute()
        claim.check()
        _mark_complete(store, state, content, signature)
        return len(stale)


def _node_at(nodes: Nodes, position: Sequence[int]) -> Floats:
    """(1, d) the factors at one node, with zero for a missing covariate."""
    alone = nodes.cut(tuple(slice(at, at + 1) for at in position))
    origin: list[Ints] = [np.zeros(1, int) for _ in position]
    return np.nan_to_num(alone.points(origin))


def _first_node(nodes: Nodes) -> Floats:
    return _node_at(nodes, [0 for _ in nodes.shape])


def _check_layers(state: State, content: tiles.Content, node: Floats) -> None:
    """Refuse a layer that the model cannot predict, before anything is written."""
    for layer in content.layers:
        if layer.is_functional:
            for_responses(state, node, layer.parts(node))
        elif layer.kind == "exceedance" and all(state.setup.angular):
            raise InputError(NO_EXCEEDANCE_OF_ANGLES)


def _wait_for_old_writes(client: "Client | None", location: Location) -> None:
    """An object store has no lock to hold a new run back while an old task ends its write."""
    if not location.is_local:
        on_workers(client or embedded_client(), tile_task.settle, location.url)


def _current_ledger(state: State, store: MapStore, signature: str, patches: int) -> Ledger:
    """The store's ledger, with all that is out of date struck out. The store is marked as incomplete first."""
    if store.group.attrs.get("signature") != signature:
        store.mark_incomplete()
    locality = state.fitted_engine.locality()
    ledger = Ledger(store, signature, patches, locality.record_width)
    entered = np.flatnonzero(ledger.fingerprints != STRUCK_OUT)
    changed = entered[ledger.fingerprints[entered] != fingerprints(locality, ledger.records[entered])]
    if len(changed):
        store.mark_incomplete()
        ledger.strike_out(changed)
    return ledger


def _strike_out_broken_tiles(store: MapStore, ledger: Ledger, seals: Seals, tiling: Tiling) -> None:
    """A tile that was lost or damaged is computed again as a whole."""
    broken = seals.broken()
    if len(broken):
        store.mark_incomplete()
        entered = np.flatnonzero(ledger.fingerprints != STRUCK_OUT)
        ledger.strike_out(entered[np.isin(tiling.tiles_of(entered), broken)])
        seals.discard(broken)


def _mark_complete(store: MapStore, state: State, content: tiles.Content, signature: str) -> None:
    attributes: dict[str, Any] = {
        "complete": True,
        "signature": signature,
        "model_version": state.version,
        "observations": len(state.readings),
        "covariance": repr(state.fitted_parameters.covariance),
        "source": f"onlinekrig {__version__}",
    }
    if content.ensemble is not None:
        attributes["seed"] = content.ensemble.seed
    store.describe(**attributes)
    store.consolidate()


def _nodes_of(grid: Grid, state: State) -> Nodes:
    """The grid's nodes in the model's CRS, with a warning if its axes seem to be exchanged."""
    nodes = Nodes.of(grid, state.space, state.setup.crs)
    warn_if_swapped(state, nodes.axes, " of the grid")
    return nodes
