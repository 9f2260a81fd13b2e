import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray
import zarr
from distributed import Client, LocalCluster
from hypothesis import given, strategies as st

import dense
import onlinekrig as ok
from onlinekrig.maps.tiling import Tiling
from onlinekrig_workers import map_run, tile_task
from onlinekrig_workers.cluster import embedded_client

SQUARE = {"x": (0, 1, 9), "y": (0, 1, 7)}


def observed(rng, factors="xy", neighbors=None, rows=40):
    x = rng.random((rows, len(factors)))
    y = np.sin(4 * x @ np.arange(1, len(factors) + 1)) + x[:, 0]
    covariance = ok.Matern(nu=1.5, variance=2.0, scale=0.4)
    model = ok.Model(list(factors), "z", covariance=covariance, noise=0.01, drift=0, neighbors=neighbors)
    model.observe(x, y)
    return model, x, y


def nodes_of(dataset, factors):
    """(n, d) in the order of the stored values, from the store's own coordinates."""
    like = dataset["mean"]
    return np.column_stack(
        [dataset[name].broadcast_like(like).transpose(*like.dims).values.ravel() for name in factors]
    )


def assert_holds(dataset, mean, variance):
    np.testing.assert_allclose(dataset["mean"].values.ravel(), mean, atol=1e-9)
    np.testing.assert_allclose(dataset["std"].values.ravel() ** 2, variance, atol=1e-9)


def assert_predicts(dataset, model, **options):
    expected = model.predict(nodes_of(dataset, model.factors), **options)
    assert_holds(dataset, expected.mean, expected.variance)
    np.testing.assert_array_equal(dataset["status"].values.ravel(), expected.status)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("factors", "axes", "shape"),
    [
        ("x", {"x": (-0.2, 1.2, 31)}, {"x": 31}),
        ("xy", {"y": (1, 0, 5), "x": [0.9, 0.1, 0.35]}, {"y": 5, "x": 3}),
        ("xy", {"x": 0.25, "y": np.array([0.1, 0.7])}, {"y": 2}),
        ("xyu", {"u": (0, 1, 4), "x": (0, 1, 3), "y": range(2)}, {"u": 4, "x": 3, "y": 2}),
        ("xyu", {"u": [0.5], "y": 0.3, "x": (0.2, 0.2, 1)}, {"u": 1, "x": 1}),
        ("xyuv", {"v": (0, 1, 2), "y": (0, 1, 3), "x": (0, 1, 4), "u": (0, 1, 5)}, {"v": 2, "y": 3, "x": 4, "u": 5}),
    ],
)
def test_a_map_equals_predict_and_a_dense_solve(tmp_path, rng, neighbors, factors, axes, shape):
    model, x, y = observed(rng, factors, neighbors)
    dataset = ok.predict_grid(model, ok.Grid(axes), tmp_path / "map", chunks=[3] * len(shape))
    assert list(dataset["mean"].sizes.items()) == list(shape.items())
    for name, axis in axes.items():
        np.testing.assert_array_equal(dataset[name], np.linspace(*axis) if isinstance(axis, tuple) else axis)
    assert_predicts(dataset, model)
    at = nodes_of(dataset, factors)
    assert_holds(dataset, *dense.krige(dense.matern(1.5, 2.0, 0.4), x, y, at, 0.01))


def test_few_neighbours_are_the_nearest_across_tile_edges(tmp_path, rng):
    model, x, y = observed(rng, neighbors=8, rows=300)
    grid = ok.Grid({"y": (-0.1, 1.1, 23), "x": (0, 1, 19)})
    dataset = ok.predict_grid(model, grid, tmp_path / "map", chunks=(10, 7))
    at = nodes_of(dataset, "xy")
    assert_holds(dataset, *dense.krige_nearest(dense.matern(1.5, 2.0, 0.4), x, y, at, 8, 0.01))


def test_default_tiles_and_the_noise_of_a_new_reading(tmp_path, rng):
    model, calls = observed(rng, neighbors="auto")[0], []
    dataset = ok.predict_grid(
        model,
        ok.Grid({"x": (0, 1, 131), "y": (0, 1, 70)}),
        tmp_path / "map",
        include_noise=True,
        progress=lambda *call: calls.append(call),
    )
    assert_predicts(dataset, model, include_noise=True)
    assert len(calls) > 1 and calls == sorted(set(calls)) and calls[-1][0] == calls[-1][1]


@pytest.mark.parametrize("ys", [[0, 1, 2], [2, 1, 0]], ids=["ascending", "descending"])
def test_a_plane_lands_where_its_coordinates_say(tmp_path, rng, neighbors, ys):
    x = rng.random((20, 2)) * 3
    covariance = ok.Exponential(variance=1.0, scale=1.0)
    model = ok.Model(["x", "y"], "z", covariance=covariance, drift=1, noise=0, neighbors=neighbors)
    model.observe(x, x[:, 0] + 10 * x[:, 1])
    grid = ok.Grid({"x": (0, 3, 4), "y": (ys[0], ys[-1], 3)})
    mean = ok.predict_grid(model, grid, tmp_path / "map")["mean"]
    np.testing.assert_allclose(mean, [[x + 10 * y for y in ys] for x in range(4)], atol=1e-8)
    assert float(mean.sel(x=3, y=2)) == pytest.approx(23)


def test_each_task_writes_one_whole_chunk(tmp_path, rng, monkeypatch):
    written, write = [], tile_task.write_region

    def recording(location, array, region, values):
        if array.path == "mean":
            written.append(tuple((side.start, side.stop) for side in region))
        write(location, array, region, values)

    monkeypatch.setattr(tile_task, "write_region", recording)
    ok.predict_grid(observed(rng)[0], ok.Grid(SQUARE), tmp_path / "map", chunks=(4, 5))
    assert zarr.open_array(tmp_path / "map" / "mean").chunks == (4, 5)
    assert sorted(written) == [(x, y) for x in [(0, 4), (4, 8), (8, 9)] for y in [(0, 5), (5, 7)]]


def test_many_quick_tiles_share_tasks(tmp_path, rng, monkeypatch):
    sizes, run_bounded = [], map_run.run_bounded

    def watched(client, jobs, *rest):
        jobs = list(jobs)
        sizes.extend(len(label) for label, _ in jobs)
        return run_bounded(client, jobs, *rest)

    monkeypatch.setattr(map_run, "run_bounded", watched)
    monkeypatch.setattr(map_run, "_TASKS_A_THREAD", 2)
    monkeypatch.setattr(map_run, "threads_of", lambda client: 2)
    model = observed(rng, neighbors=8)[0]
    assert_predicts(ok.predict_grid(model, ok.Grid(SQUARE), tmp_path / "map", chunks=(3, 1)), model)
    assert sizes == [4, 4, 4, 4, 4, 1]


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=4).filter(lambda s: np.prod(s) < 1e8))
def test_default_tiles_are_bounded_cover_the_grid_and_share_no_chunk(shape):
    tiling = Tiling.choose(tuple(shape))
    assert np.prod(tiling.tile) <= 65536
    chunks, nodes = [], 0
    for patches in tiling.by_tile(np.arange(np.prod(tiling.patches))):
        bounds = np.array([[(s.start, s.stop - 1) for s in region] for region in tiling.regions(patches)])
        nodes += (np.diff(bounds)[..., 0] + 1).prod(axis=1).sum()
        chunks += {tuple(corner // tiling.chunk) for corner in np.vstack(bounds.swapaxes(1, 2))}
    assert nodes == np.prod(shape)
    assert len(chunks) == len(set(chunks)) == np.prod(-(-np.array(shape) // tiling.chunk))


@pytest.mark.filterwarnings("error")
def test_plain_xarray_opens_a_map_without_a_warning(tmp_path, rng):
    model = observed(rng, "xyu")[0]
    returned = ok.predict_grid(model, ok.Grid(SQUARE | {"u": 0.5}), tmp_path / "map")
    assert returned["mean"].chunks is not None
    dataset = xarray.open_zarr(tmp_path / "map")
    xarray.testing.assert_identical(dataset, returned)
    assert set(dataset.data_vars) == {"mean", "std", "status"}
    assert dataset["status"].dtype == np.uint16
    assert dataset.attrs["complete"] and dataset.attrs["model_version"] == model.version
    assert_predicts(dataset, model)


def test_a_map_is_replaced_only_when_asked(tmp_path, rng):
    model, store = observed(rng)[0], tmp_path / "map"
    store.mkdir()
    ok.predict_grid(model, ok.Grid(SQUARE), store)
    before, other = files_in(store), ok.Grid({"x": (0, 1, 3), "y": 0.5})
    with pytest.raises(ok.InputError, match=r"exists.*overwrite"):
        ok.predict_grid(model, other, store)
    with pytest.raises(ok.InputError, match="factor"):
        ok.predict_grid(model, ok.Grid({"x": (0, 1, 3)}), store, overwrite=True)
    with pytest.raises(ok.InputError, match="client"):
        ok.predict_grid(model, other, store, "a name", overwrite=True)
    assert files_in(store) == before
    assert_predicts(ok.predict_grid(model, other, store, overwrite=True), model)
    assert xarray.open_zarr(store)["mean"].shape == (3,)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("target", [".", "notes.txt"])
def test_other_files_are_never_replaced(tmp_path, rng, target, overwrite):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="not a zarr store"):
        ok.predict_grid(observed(rng)[0], ok.Grid(SQUARE), tmp_path / target, overwrite=overwrite)
    assert files_in(tmp_path) == {tmp_path / "notes.txt": b"mine"}


@pytest.mark.parametrize(
    ("axes", "options", "cause"),
    [
        ([(0, 1, 5)], {}, "mapping"),
        ({"x": (0, 1, 5)}, {}, "each factor once.*y"),
        (SQUARE | {"X": 1}, {}, "did you mean 'x'"),
        ({"x": 0, "y": 0}, {}, "at least one factor"),
        (SQUARE | {"x": []}, {}, "empty"),
        (SQUARE | {"x": (0, 1)}, {}, "x: a tuple is"),
        (SQUARE | {"x": (0, 1, 0)}, {}, "x: a tuple is"),
        (SQUARE | {"x": (0, 1, 0.1)}, {}, "whole count"),
        (SQUARE | {"x": (0, np.inf, 5)}, {}, "x must be finite"),
        (SQUARE | {"x": [0, np.nan]}, {}, "x must be finite"),
        (SQUARE | {"x": None}, {}, "x"),
        (SQUARE | {"x": ("west", "east", 5)}, {}, "west"),
        (SQUARE | {"x": [[0, 1], [2]]}, {}, "x"),
        (SQUARE | {"x": (1, 1, 5)}, {}, "x.*more than once"),
        (SQUARE | {"x": [0, 1, 0]}, {}, "x.*more than once"),
        ({"x": (0, 1, 10**7), "y": (0, 1, 10**7)}, {}, "limit"),
        (SQUARE, {"chunks": (4,)}, "chunks needs"),
        (SQUARE, {"chunks": (4, 0)}, "chunks needs"),
        (SQUARE, {"chunks": (4, 4), "shards": (6, 4)}, "multiples"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_written(tmp_path, rng, axes, options, cause):
    with pytest.raises(ok.InputError, match=cause):
        ok.predict_grid(observed(rng)[0], ok.Grid(axes), tmp_path / "map", **options)
    assert not (tmp_path / "map").exists()


def test_a_model_without_data_gives_a_map_that_says_so(tmp_path):
    dataset = ok.predict_grid(ok.Model(["x", "y"]), ok.Grid(SQUARE), tmp_path / "map")
    assert np.isnan(dataset["mean"].values).all()
    assert (dataset["status"].values & ok.Status.EMPTY).all()


def test_a_users_cluster_with_a_worker_process(tmp_path, rng):
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert os.getpid() not in client.run(os.getpid).values()
        for neighbors in (None, 8):
            model, store = observed(rng, neighbors=neighbors)[0], tmp_path / str(neighbors)
            dataset = ok.predict_grid(model, ok.Grid(SQUARE), store, client, chunks=(5, 4))
            assert_predicts(dataset, model)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert list(done.values()) == [8]
    with pytest.raises(ok.InputError, match="client is closed"):
        ok.predict_grid(model, ok.Grid(SQUARE), store, client, overwrite=True)


def test_the_embedded_worker_is_never_given_up_for_missing_heartbeats():
    scheduler = embedded_client().cluster.scheduler
    assert not scheduler.worker_ttl and "worker-ttl" not in scheduler.periodic_callbacks


def test_dask_loads_only_for_a_map_and_then_listens_only_on_loopback(tmp_path):
    code = """
import json, sys
import onlinekrig as ok

def stay_on_this_host(event, arguments):
    if event == "socket.connect" and arguments[1][0] != "127.0.0.1":
        raise RuntimeError(f"a socket was aimed at {arguments[1]}")

sys.addaudithook(stay_on_this_host)
model = ok.Model(["x"], covariance=ok.Gaussian(variance=1.0, scale=1.0), noise=0.1)
model.observe([[0.0], [1.0], [2.0]], [1.0, 2.0, 0.0])
model.predict([[0.5]])
grid = ok.Grid({"x": (0, 1, 5)})
loaded = list(sys.modules)
ok.predict_grid(model, grid, sys.argv[1])

import psutil
print(json.dumps([loaded, [each.laddr.ip for each in psutil.Process().net_connections("inet")]]))
"""
    loaded, addresses = python(code, tmp_path / "map")
    heavy = {"dask", "distributed", "fastapi", "starlette", "tornado", "uvicorn", "zarr"}
    assert "numpy" in loaded and not heavy & set(loaded)
    assert set(addresses) <= {"127.0.0.1"}
    assert (tmp_path / "map" / "mean").is_dir()
