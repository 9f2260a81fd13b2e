import numpy as np
import pytest
import zarr

import onlinekrig as ok

GRID = ok.Grid({"a": (0, 1, 256), "b": (0, 1, 192)})
PATCHES = 12


def new_model(rng, rows=4000, **options):
    model = ok.Model(
        ["a", "b"], **{"covariance": ok.Exponential(1, [0.2, 0.1], 25), "noise": 0.01, "neighbors": 10} | options
    )
    model.observe(rng.random((rows, 2)), rng.normal(size=rows))
    return model


def refresh(model, store, grid=GRID, deviations=0.0, **options):
    """Update the map, check it against a full run, and return how many patches were due."""
    due = [0]
    live = ok.predict_grid(
        model,
        grid,
        store / "live.zarr",
        update=True,
        chunks=(128, 64),
        progress=lambda _, total: due.append(total),
        **options,
    )
    full = ok.predict_grid(model, grid, store / "full.zarr", overwrite=True, **options)
    for name in full.data_vars:
        if deviations and name != "status":
            assert (np.abs(live[name].values - full[name].values) <= deviations * full["std"].values).all()
        else:
            np.testing.assert_allclose(live[name], full[name], atol=1e-10)
    assert (live.attrs["complete"], live.attrs["model_version"]) == (True, model.version)
    return due[-1]


@pytest.mark.parametrize("neighbors", [10, "auto", ok.Neighborhood(8, radius=0.03, sectors=4)])
def test_only_patches_in_reach_of_a_change_are_recomputed(neighbors, tmp_path, rng):
    model = new_model(rng, neighbors=neighbors)
    stale = 0.05 if neighbors == "auto" else 0.0  # there every reading moves every node a little
    assert refresh(model, tmp_path) == PATCHES
    assert refresh(model, tmp_path) == 0
    seen = model.observe([[0.1, 0.1]], [9.0])
    assert 0 < refresh(model, tmp_path, deviations=stale) < PATCHES
    model.correct(seen.ids, [-9.0])
    assert 0 < refresh(model, tmp_path, deviations=stale) < PATCHES
    model.forget([seen.ids[0], 7])
    model.save(tmp_path / "m.krig")
    assert 0 < refresh(ok.load(tmp_path / "m.krig"), tmp_path, deviations=stale) < PATCHES


def test_a_far_reading_matters_while_there_are_too_few_neighbours(tmp_path, rng):
    model = new_model(rng, 10)
    refresh(model, tmp_path)
    model.forget([0])
    assert refresh(model, tmp_path) == PATCHES
    model.observe([[30.0, 30.0]], [5.0])
    assert refresh(model, tmp_path) == PATCHES


def test_the_exact_engine_new_parameters_and_a_new_slice_redo_everything(tmp_path, rng):
    model = new_model(rng, 20, neighbors=None)
    refresh(model, tmp_path)
    model.observe([[0.5, 0.5]], [3.0])
    assert refresh(model, tmp_path) == PATCHES
    assert refresh(new_model(np.random.default_rng(1)), tmp_path) == PATCHES
    assert refresh(new_model(np.random.default_rng(1), noise=0.5), tmp_path) == PATCHES
    for b in (0.2, 0.6):
        line = ok.predict_grid(model, ok.Grid({"a": (0, 1, 5), "b": b}), tmp_path / "line.zarr", update=True)
        assert (line["b"].item(), line["mean"].values[0]) == (b, pytest.approx(model.predict([[0, b]]).mean[0]))


def test_an_interrupted_map_says_so_and_resumes(tmp_path, rng):
    def interrupt(done, due):
        if done >= 4:
            raise KeyboardInterrupt

    model = new_model(rng)
    with pytest.raises(KeyboardInterrupt):
        ok.predict_grid(model, GRID, tmp_path / "live.zarr", chunks=(128, 64), progress=interrupt)
    assert zarr.open_group(tmp_path / "live.zarr", mode="r").attrs["complete"] is False
    assert refresh(model, tmp_path) == PATCHES - 4


def test_a_cut_short_refresh_is_redone_even_if_the_change_is_taken_back(tmp_path, rng):
    def interrupt(done, due):
        raise KeyboardInterrupt

    model = new_model(rng)
    refresh(model, tmp_path)
    seen = model.observe(rng.random((50, 2)), np.full(50, 9.0))
    with pytest.raises(KeyboardInterrupt):
        ok.predict_grid(model, GRID, tmp_path / "live.zarr", update=True, progress=interrupt)
    model.forget(seen.ids)
    assert refresh(model, tmp_path) > 2


def test_another_grid_or_a_newer_format_is_not_updated(tmp_path, rng):
    model, store = new_model(rng, 20), tmp_path / "map.zarr"
    ok.predict_grid(model, ok.Grid({"a": (0, 1, 4), "b": (0, 1, 4)}), store)
    with pytest.raises(ok.InputError, match="another grid"):
        ok.predict_grid(model, ok.Grid({"a": (0, 2, 4), "b": (0, 1, 4)}), store, update=True)
    zarr.open_group(store).attrs["onlinekrig_format"] = 99
    with pytest.raises(ok.InputError, match="format 99"):
        ok.predict_grid(model, GRID, store, update=True)
