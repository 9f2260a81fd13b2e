import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import onlinekrig as ok
from onlinekrig.maps import location, seals
from onlinekrig.maps.ledger import Ledger

GRID = ok.Grid({"x": (0, 1, 20), "y": (0, 1, 14), "depth": 2.0})
TILES = 6


@pytest.fixture(scope="module")
def model():
    x = np.random.default_rng(0).random((20, 3))
    model = ok.Model(["x", "y", "depth"], "z", covariance=ok.Exponential(variance=1, scale=1), noise=0.01)
    model.observe(x, x[:, 0])
    return model


@pytest.fixture(scope="module", params=[{"chunks": (8, 8)}, {"chunks": (4, 8), "shards": (8, 8)}], ids=["", "shards"])
def sound(request, model, tmp_path_factory):
    store = tmp_path_factory.mktemp("sound") / "map.zarr"
    return store, ok.predict_grid(model, GRID, store, **request.param).load()


def update(model, store):
    """The updated map, and how many patches were due."""
    due = [0]
    return ok.predict_grid(model, GRID, store, update=True, progress=lambda _, total: due.append(total)), due[-1]


def zero_unnoticed(path):
    before = path.stat()
    path.write_bytes(path.read_bytes()[:-40] + bytes(40))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_an_update_restores_just_the_lost_and_torn_tiles(model, sound, tmp_path):
    store = shutil.copytree(sound[0], tmp_path / "map.zarr")
    (store / "mean/c/0/0").unlink()
    os.truncate(store / "std/c/2/1", 30)  # at the grid's edge
    os.truncate(store / "status/c/1/0", 0)
    zero_unnoticed(store / "mean/c/1/1")
    (store / "x/c/0").unlink()
    os.truncate(store / "depth/c", 3)
    updated, due = update(model, store)
    xr.testing.assert_identical(updated, sound[1])
    assert due == (4 if sound[1]["mean"].encoding["shards"] is None else 7)
    assert update(model, store)[1] == 0


@pytest.mark.long
@pytest.mark.parametrize("table", ["ledger", "seals"])
def test_torn_bookkeeping_only_costs_work(model, sound, tmp_path, table):
    store = shutil.copytree(sound[0], tmp_path / "map.zarr")
    os.truncate(store / f"_onlinekrig/{table}/c/0/0", 5)
    os.truncate(store / "mean/c/2/1", 5)
    xr.testing.assert_identical(update(model, store)[0], sound[1])


def test_of_a_large_map_only_touched_files_are_read_and_a_copy_is_kept(model, tmp_path, monkeypatch):
    monkeypatch.setattr(seals, "_ALWAYS_READ_NODES", 0)
    ok.predict_grid(model, GRID, tmp_path / "map.zarr", chunks=(8, 8))
    store = shutil.copytree(tmp_path / "map.zarr", tmp_path / "copy.zarr", copy_function=shutil.copyfile)
    read, checksum = [], seals.TileFiles.checksum
    monkeypatch.setattr(seals.TileFiles, "checksum", lambda self, tile: read.append(tile) or checksum(self, tile))
    assert (update(model, store)[1], len(read)) == (0, TILES)
    os.truncate(store / "mean/c/0/1", 30)
    assert (update(model, store)[1], set(read[TILES:])) == (1, {1})


def test_an_update_restores_a_lost_object(model, tmp_path):
    import fsspec

    store = f"memory://{tmp_path.name}/map.zarr"
    whole = ok.predict_grid(model, GRID, store, chunks=(8, 8)).load()
    fsspec.filesystem("memory").rm(f"{store}/mean/c/1/0")
    updated, due = update(model, store)
    xr.testing.assert_identical(updated, whole)
    assert due == 1


def test_files_and_their_folders_are_synced_before_the_ledger_vouches_for_them(model, tmp_path, monkeypatch):
    store, synced, entered, enter = tmp_path / "map.zarr", set(), [], Ledger.enter

    def checked_enter(self, patches, *rest):
        for row, column in zip(*np.unravel_index(patches, (3, 2)), strict=True):
            for name in ("mean", "std", "status"):
                file = Path(name, "c", str(row), str(column))
                assert {store / path for path in (file, *file.parents, f"{name}/zarr.json", "x/c/0")} <= synced
        entered.extend(patches)
        enter(self, patches, *rest)

    monkeypatch.setattr(location, "sync", lambda path: path.stat() and synced.add(path))
    monkeypatch.setattr(Ledger, "enter", checked_enter)
    ok.predict_grid(model, GRID, store, chunks=(8, 8))
    assert len(entered) == TILES


def test_an_overwrite_frees_the_old_map_and_what_a_killed_run_left(model, sound, tmp_path, monkeypatch):
    store = shutil.copytree(sound[0], tmp_path / "map.zarr")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (elsewhere / "kept").touch()
    (store / "link").symlink_to(elsewhere)
    discarded = store / "_onlinekrig/runs/discarded"
    with monkeypatch.context() as killed:
        killed.setattr(location.Location, "remove_discarded", lambda self: None)
        ok.predict_grid(model, GRID, store, overwrite=True)
    assert any(discarded.iterdir())
    xr.testing.assert_allclose(xr.open_zarr(store), sound[1])
    assert update(model, store)[1] == 0
    assert not discarded.exists()
    ok.predict_grid(model, GRID, store, overwrite=True)
    assert not discarded.exists()
    assert (elsewhere / "kept").exists()


def test_a_folder_is_synced_again_after_each_folder_made_in_it(model, tmp_path, monkeypatch):
    store, seen = tmp_path / "map.zarr", set()
    monkeypatch.setattr(location, "sync", lambda path: seen.update(path.iterdir() if path.is_dir() else ()))
    ok.predict_grid(model, ok.Grid({"x": (0, 1, 6), "y": (0, 1, 4), "depth": (0, 1, 4)}), store, chunks=(2, 2, 2))
    assert set((store / "mean").rglob("*")) <= seen


def power(exponent):
    return lambda at: at[:, 0] ** exponent


class Bump:
    """Has no code of its own to compare, and differs from others at one node."""

    def __init__(self, height):
        self.height = height

    def __call__(self, at):
        return at[:, 0] + self.height * (np.abs(at - [2, 1]).max(axis=1) < 1e-9)


def bent_off_the_grid(slope):
    return lambda at: at[:, 0] + slope * np.minimum(at[:, 0], 0)


@pytest.mark.parametrize("term", [power, Bump, bent_off_the_grid])
def test_an_update_notices_a_changed_drift_function(term, tmp_path, rng):
    x, grid = rng.random((40, 2)) - [0.3, 0], ok.Grid({"a": (0, 2, 12), "b": (0, 1, 12)})
    nodes = np.stack(np.meshgrid(np.linspace(0, 2, 12), np.linspace(0, 1, 12), indexing="ij"), -1).reshape(-1, 2)
    due = []
    for number in (1, 3, 3):
        model = ok.Model(["a", "b"], covariance=ok.Matern(1.5, 1, 0.2), noise=0.01, drift=["1", term(number)])
        model.observe(x, np.sin(5 * x[:, 0]) + 3 * x[:, 0] ** 2)
        mapped = ok.predict_grid(model, grid, tmp_path / "map.zarr", update=True, progress=lambda *_: due.append(1))
        np.testing.assert_allclose(mapped["mean"].values.ravel(), model.predict(nodes).mean, atol=1e-9)
    assert len(due) == 2  # the same function, made anew, keeps the map
