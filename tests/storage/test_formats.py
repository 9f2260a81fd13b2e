"""What each released format version stored must open whole, for good."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray

import onlinekrig as ok
from onlinekrig.maps import map_store
from onlinekrig.storage import log, model_file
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


@pytest.mark.parametrize("version", range(1, map_store.FORMAT + 1))
def test_maps_open_and_can_be_updated(version, tmp_path):
    store = unpacked(f"map-{version}", tmp_path / "map.zarr")
    assert_as_stored(xarray.open_zarr(store), f"map-{version}")
    model, grid = ok.load(FIXTURES / "model-1-automatic.krig"), ok.Grid({"x": (0, 1, 3), "y": (0, 1, 2)})
    model.forget(model.ids[:5])
    updated = ok.predict_grid(model, grid, store, update=True)
    assert updated["mean"].values[0, 0] == pytest.approx(model.predict([[0, 0]]).mean[0])


@pytest.mark.parametrize("version", range(1, log.FORMAT + 1))
def test_data_folders_with_a_snapshot_a_tail_and_a_study(version, tmp_path):
    name = f"data-{version}"
    trials = ok.Study.open(unpacked(name, tmp_path / "data")).trials
    assert [[trial.status, trial.value] for trial in trials] == EXPECTED[name]["trials"]
    with Service(tmp_path) as service:
        assert service.call("GET", "/v1/models/air")["observations"] == EXPECTED[name]["observations"]
        assert_as_stored(service.call("POST", "/v1/models/air/predict", EXPECTED[name]["at"]), name)


@pytest.mark.parametrize("version", range(1, log.FORMAT + 1))
def test_study_folders_open_and_go_on(version, tmp_path):
    expected = json.loads((FIXTURES / f"study-{version}.json").read_text())
    study = ok.Study.open(unpacked(f"study-{version}", tmp_path / "study"))
    assert [[t.id, t.status, t.params, t.values, t.reason] for t in study.trials] == expected["trials"]
    assert study.best.id == expected["best"]
    assert [trial.id for trial in study.ask(6, key="plate-1")] == [row[0] for row in expected["trials"]]
    (trial,) = study.ask()
    assert trial.id == 6
    assert trial.params["heat"] + 5 * trial.params["passes"] <= 95 + 1e-9
