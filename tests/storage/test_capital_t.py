"""A factor named T is not time, except in what release 0.1 stored. That release wrote capital-t-1.zip."""

import copy
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hub_in_process import InProcess, Named

import onlinekrig as ok
from onlinekrig.model import state_of

COVARIANCE = {"family": "matern", "nu": 1.5, "variance": 1, "scale": 30}
SPEC = {"factors": ["T", "p"], "responses": "v", "covariance": COVARIANCE, "noise": 0.01, "window": 3}
ROWS = [{"T": value, "p": 1.0, "v": value / 10} for value in (90, 85, 80, 20, 25)]
HIGHEST, NEWEST = [0, 1, 2], [2, 3, 4]

pytestmark = pytest.mark.filterwarnings("ignore:readings were set aside")


@pytest.fixture
def released(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures" / "capital-t-1.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize(("name", "held"), [("T", NEWEST), ("t", HIGHEST), ("Time", HIGHEST)])
def test_only_a_capital_t_is_not_time(name, held, tmp_path):
    ok.from_spec(SPEC | {"factors": [name, "p"]}).save(tmp_path / "empty.krig")
    model = ok.load(tmp_path / "empty.krig")
    model.observe(pd.DataFrame(ROWS).rename(columns={"T": name}))
    assert copy.deepcopy(model).ids.tolist() == held


def test_dates_in_t_make_it_time():
    model = ok.from_spec(SPEC)
    model.observe([row | {"T": f"2024-01-01T00:00:{row['T'] // 2}"} for row in ROWS])
    assert model.ids.tolist() == HIGHEST


def test_a_released_model_file_keeps_t_as_time_also_when_saved_again(released):
    ok.load(released / "model.krig").save(released / "again.krig")
    model = ok.load(released / "again.krig")
    model.observe([{"T": 30, "p": 1.0, "v": 3.0}])
    assert model.ids.tolist() == HIGHEST


def test_a_released_data_folder_keeps_t_as_time_and_new_models_do_not(released):
    with InProcess(released / "data") as service:
        Named(service, "new").call("PUT", "", SPEC)
        for name in ("empty", "new"):
            Named(service, name).call("POST", "/observations", ROWS)
        Named(service, "filled").call("PUT", "", SPEC)
        Named(service, "filled").patch(noise=0.02)
        service.start()
        held = {name: model.state.readings.all().id.tolist() for name, model in service.hub.models.items()}
    assert held == {"filled": HIGHEST, "empty": HIGHEST, "new": NEWEST}


@pytest.mark.parametrize("number", [np.int64, np.float32])
def test_numpy_numbers_are_taken_and_can_be_copied(number):
    model = ok.Model(
        ["x"],
        covariance=ok.Matern(np.float32(1.5), number(1), number(2)),
        drift=np.int64(0),
        noise=number(1),
        neighbors=ok.Neighborhood(np.int64(8), radius=number(5), sectors=np.int32(1)),
        refit=ok.RefitPolicy(growth=number(2), every=number(50), evidence=number(9)),
        window=np.int64(9),
        valid=(number(0), number(9)),
        rounding=number(1),
    )
    model.observe([0.0, 1.0], [1.0, 2.0])
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model.snapshot())):
        assert state_of(twin).setup.neighbors == ok.Neighborhood(8, radius=5)
        assert twin.predict([0.1]).mean == pytest.approx(model.predict([0.1]).mean)
