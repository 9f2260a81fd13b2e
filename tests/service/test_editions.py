"""Editions of a map: whole whatever happens to the store, thinned if large, and gone when unused."""

import gc

import numpy as np
import pytest
from zarr.storage import LocalStore

import onlinekrig as ok
from onlinekrig.maps.tiles import Content
from onlinekrig.model import fitted_state_of
from onlinekrig.service.config import GridSpec
from onlinekrig.service.gis import editions, images
from onlinekrig.service.gis.planes import Choice, Plane
from onlinekrig.service.gis.scratch import ScratchFolder
from onlinekrig.service.maps import grid_of, nodes_of

SPEC = GridSpec(axes={"x": {"start": 0, "stop": 1, "count": 150}, "y": {"start": 1, "stop": 0, "count": 97}})


@pytest.fixture
def live(tmp_path, rng, monkeypatch):
    """A model, and a function that updates its store and gives an edition and the mean, north up."""
    monkeypatch.setattr(editions, "_OVERVIEW_ABOVE_NODES", 1000)
    monkeypatch.setattr(editions, "_SHORTEST_THINNED", 50)
    model = ok.Model(
        ["x", "y"], covariance=ok.Exponential(1, 0.1), noise=0.01, neighbors=ok.Neighborhood(4, radius=0.05)
    )
    model.observe(rng.random((300, 2)), rng.normal(size=300))
    folder = ScratchFolder(tmp_path / "cache")

    def refresh(earlier=None, progress=None):
        state = fitted_state_of(model)
        store, grid, nodes = tmp_path / "map.zarr", grid_of(SPEC, state), nodes_of(SPEC, state)
        mean = ok.predict_grid(model, grid, store, update=True, chunks=(52, 50), progress=progress)["mean"].values.T
        edition = editions.Edition.of(folder.new(), SPEC, state, nodes, Content())
        edition.copy_from(store)
        edition.write_overview(nodes, earlier)
        return edition, mean

    return model, refresh, folder


@pytest.fixture
def chunks_read(monkeypatch):
    keys, get = [], LocalStore.get
    monkeypatch.setattr(LocalStore, "get", lambda self, key, *a, **k: keys.append(key) or get(self, key, *a, **k))
    return lambda: {keys.pop() for _ in range(len(keys))} & {f"mean/c/{i}/{j}" for i in range(3) for j in range(2)}


def test_an_edition_stays_whole_while_the_store_changes_and_goes_when_unused(live, rng):
    model, refresh, folder = live
    edition, mean = refresh()
    model.observe(rng.random((100, 2)), np.full(100, 9.0))
    seen = []
    refresh(progress=lambda *_, held=edition: seen.append(images.whole_map(Plane(held, Choice()), None, None)))
    np.testing.assert_array_equal(seen, [mean] * 6)
    empty = np.isnan(mean)
    assert empty.any() and ((images.Scale("viridis", 0, 1, False).rgba(seen[0])[..., 3] == 0) == empty).all()
    kept = edition.files.path
    folder.sweep()
    assert kept.exists()
    del edition
    gc.collect()
    folder.sweep()
    assert not list(kept.parent.iterdir())


def test_a_large_map_is_never_read_whole(live, chunks_read):
    model, refresh, _ = live
    first, _ = refresh()
    model.observe([[0.9, 0.1]], [9.0])
    second, mean = refresh(first)
    np.testing.assert_array_equal(second.overview("mean").values.T, mean[::8, ::8])
    chunks_read()
    second.write_overview(nodes_of(SPEC, fitted_state_of(model)), first)
    assert chunks_read() == {"mean/c/2/1"}
    plane = Plane(second, Choice())
    assert plane.extremes() == (np.nanmin(mean[::8, ::8]), np.nanmax(mean[::8, ::8]))
    assert np.isfinite(images.whole_map(plane, 10, 10)).any() and chunks_read() == set()
    np.testing.assert_array_equal(plane.at(np.arange(5) / 149, np.ones(5)), mean[0, :5])
    assert chunks_read() == {"mean/c/0/0"}


def test_a_start_removes_only_what_an_earlier_run_left(tmp_path):
    left = ScratchFolder(tmp_path).new()
    left.path.mkdir()
    (tmp_path / "notes.txt").write_text("mine")
    ScratchFolder(tmp_path).sweep()
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
