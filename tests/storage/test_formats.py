"""What each released format version stored must open whole, for good."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray
from summarized import assert_agree

import onlinekrig as ok
from onlinekrig.maps import map_store
from onlinekrig.storage import log_file, model_file
from serving import Service

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


def unpacked(name, folder):
    with zipfile.ZipFile(FIXTURES / f"{name}.zip") as archive:
        archive.extractall(folder)
    return folder


def assert_as_stored(found, name):
    np.testing.assert_allclose(
        np.ravel([found["mean"], found["std"]]), np.ravel([EXPECTED[name]["mean"], EXPECTED[name]["std"]]), rtol=1e-7
    )


@pytest.mark.parametrize("version", range(1, model_file.FORMAT + 1))
@pytest.mark.parametrize("kind", ["automatic", "functionals"])
def test_model_files(kind, version, tmp_path):
    name = f"model-{version}-{kind}"
    model = ok.load(shutil.copy(FIXTURES / f"{name}.krig", tmp_path))
    assert model.ids.tolist() == EXPECTED[name]["ids"]
    predicted = model.predict(EXPECTED[name]["at"])
    assert_as_stored({"mean": predicted.mean, "std": predicted.std}, name)


def test_a_large_model_of_format_1_uses_every_reading():
    model, at = ok.load(FIXTURES / "model-1-large.krig"), np.linspace(0, 1, 30)[:, None]
    stored = np.load(FIXTURES / "model-1-large.krig")
    exact = ok.Model(["x"], covariance=model.covariance, noise=model.noise, neighbors=None)
    exact.observe(stored["x"], stored["y"][:, 0])
    assert model.engine == "local"
    assert_agree((model, exact), at)


def with_knots(folder, change):
    """A copy of the stored model whose plan `change` has edited."""
    with zipfile.ZipFile(FIXTURES / "model-2-knots.krig") as old, zipfile.ZipFile(folder / "m.krig", "w") as new:
        header = json.loads(old.read("model.json"))
        change(header["plan"])
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "model.json" else old.read(name))
    return folder / "m.krig"


def test_stored_knots_are_used_and_missing_ones_are_drawn(tmp_path):
    expected = EXPECTED["model-2-knots"]
    kept = ok.load(FIXTURES / "model-2-knots.krig").predict(expected["at"])
    assert_as_stored({"mean": kept.mean, "std": kept.std}, "model-2-knots")
    drawn = ok.load(with_knots(tmp_path, lambda plan: plan.pop("knots"))).predict(expected["at"])
    assert (np.abs(drawn.mean - kept.mean) > 1e-6).all() and (np.abs(drawn.mean - kept.mean) < kept.std).all()


@pytest.mark.parametrize(
    "damage",
    [{"response": [1] * 40}, {"response": [-1] * 40}, {"x": [[np.nan]] * 40}, {"x": [[0.0]]}, {"removed": None}],
)
def test_damaged_knots_are_refused(damage, tmp_path):
    with pytest.raises(ok.InputError, match="damaged"):
        ok.load(with_knots(tmp_path, lambda plan: plan["knots"].update(damage)))


@pytest.mark.parametrize("version", range(1, map_store.FORMAT + 1))
def test_maps_open_and_can_be_updated(version, tmp_path):
    store = unpacked(f"map-{version}", tmp_path / "map.zarr")
    assert_as_stored(xarray.open_zarr(store), f"map-{version}")
    model, grid = ok.load(FIXTURES / "model-1-automatic.krig"), ok.Grid({"x": (0, 1, 3), "y": (0, 1, 2)})
    model.forget(model.ids[:5])
    updated = ok.predict_grid(model, grid, store, update=True)
    assert updated["mean"].values[0, 0] == pytest.approx(model.predict([[0, 0]]).mean[0])


def test_a_map_of_format_1_exports_and_gets_wide_flags_from_an_update(tmp_path):
    store = unpacked("map-1", tmp_path / "map.zarr")
    ok.export_map(store, tmp_path / "map.nc")
    with xarray.open_dataset(tmp_path / "map.nc") as exported:
        assert_as_stored({name: exported[name].transpose("x", "y") for name in ("mean", "std")}, "map-1")
    model, grid = ok.load(FIXTURES / "model-1-automatic.krig"), ok.Grid({"x": (0, 1, 3), "y": (0, 1, 2)})
    ok.predict_grid(model, grid, store, update=True)
    updated = xarray.open_zarr(store)
    assert_as_stored(updated, "map-1")
    assert updated.attrs["onlinekrig_format"] == 2 and updated.attrs["complete"]
    assert updated["status"].dtype == np.uint16 and not updated["status"].values.any()
    assert ok.Status.MEAN_FROM_VARIANCE in updated["status"].attrs["flag_masks"]


@pytest.mark.parametrize("version", range(1, log_file.FORMAT + 1))
@pytest.mark.long
def test_data_folders_with_a_snapshot_a_tail_and_a_study(version, tmp_path):
    name = f"data-{version}"
    trials = ok.Study.open(unpacked(name, tmp_path / "data")).trials
    assert [[trial.status, trial.value] for trial in trials] == EXPECTED[name]["trials"]
    with Service(tmp_path) as service:
        assert service.call("GET", "/v1/models/air")["observations"] == EXPECTED[name]["observations"]
        assert_as_stored(service.call("POST", "/v1/models/air/predict", EXPECTED[name]["at"]), name)


@pytest.mark.parametrize("version", range(1, log_file.FORMAT + 1))
def test_study_folders_open_and_go_on(version, tmp_path):
    expected = json.loads((FIXTURES / f"study-{version}.json").read_text())
    study = ok.Study.open(unpacked(f"study-{version}", tmp_path / "study"))
    assert [[t.id, t.status, t.params, t.values, t.reason] for t in study.trials] == expected["trials"]
    assert study.best.id == expected["best"]
    assert [trial.id for trial in study.ask(6, key="plate-1")] == [row[0] for row in expected["trials"]]
    (trial,) = study.ask()
    assert trial.id == 6
    assert trial.params["heat"] + 5 * trial.params["passes"] <= 95 + 1e-9
