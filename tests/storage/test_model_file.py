import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import dense
import onlinekrig as ok
from onlinekrig.model import model_holding, state_of
from onlinekrig.storage import model_file


def varied_model(neighbors=None):
    rng = np.random.default_rng(3)
    at = pd.DataFrame(
        {
            "a": rng.random(30),
            "when": pd.date_range("2026-03-01", periods=30, freq="h", tz="Europe/Paris"),
            "kind": list("pqr") * 10,
        }
    )
    covariance = ok.Coregional(ok.Matern(2.5, scale=[ok.Estimate(0.5), "6h", 2]))
    model = ok.Model(
        ["a", "when", "kind"], ["u", "v"], covariance=covariance, drift=["1", "a"], window="3d", neighbors=neighbors
    )
    model.observe(at, np.where(rng.random((30, 2)) < 0.2, np.nan, rng.normal(size=(30, 2))))
    model.observe(ok.Derivative(at[:4], "a"), rng.normal(size=(4, 2)))
    model.observe(at[:3], {"u": [1, 2, 3]}, noise=0.2 + np.eye(3))
    model.fit()
    model.correct([4], [[1.0, 2.0]])
    model.forget([2])
    return model, at


@pytest.mark.long
def test_a_loaded_model_is_the_same_and_goes_on_the_same(neighbors, tmp_path):
    model, at = varied_model(neighbors)
    model.save(tmp_path / "m.krig")
    loaded = ok.load(tmp_path / "m.krig")
    assert (loaded.version, loaded.ids.tolist(), loaded.covariance) == (
        model.version,
        model.ids.tolist(),
        model.covariance,
    )
    for each in (model, loaded):
        assert each.observe(at[:1], [[0.5, 0.5]]).ids[0] == model.ids[-1]
        each.fit()
    dense.assert_matches(loaded.predict(at), model.predict(at), 1e-7)


def test_another_process_loads_it_and_predicts_the_same(neighbors, tmp_path, rng):
    model = ok.Model(["a"], covariance=ok.Matern(1.5), neighbors=neighbors)
    model.observe(np.arange(20.0), rng.normal(size=20))
    model.fit()
    model.save(tmp_path / "m.krig")
    script = "import onlinekrig as ok; m = ok.load('m.krig'); m.observe([3.3], [1.0]); print(m.predict([3.5]).mean[0])"
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True).stdout
    model.observe([3.3], [1.0])
    assert float(printed) == pytest.approx(model.predict([3.5]).mean[0], abs=1e-10)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model = ok.Model(["a"], covariance=ok.Gaussian(1, 1), noise=0.1)
    model.observe([0, 1, 2], [1, 3, 2])
    path = tmp_path_factory.mktemp("saved") / "m.krig"
    model.save(path)
    return path


@given(place=st.floats(0, 0.999), cut=st.booleans())
def test_damage_is_reported_or_harmless(saved, place, cut):
    raw = bytearray(saved.read_bytes())
    at = int(place * len(raw))
    raw[at] ^= 0x10
    damaged = saved.with_name("damaged.krig")
    damaged.write_bytes(raw[:at] if cut else raw)
    try:
        outcome = ok.load(damaged).predict([0.5]).mean.tolist()
    except ok.InputError as error:
        outcome = "damaged.krig is damaged" in str(error)
    assert outcome in (True, ok.load(saved).predict([0.5]).mean.tolist())


def test_a_newer_format_and_a_pickle_are_refused(saved, tmp_path):
    with zipfile.ZipFile(tmp_path / "new.krig", "w") as archive:
        archive.writestr("model.json", json.dumps({"format": 99, "written_by": "9.0"}))
    with pytest.raises(ok.InputError, match=r"format 99.*Upgrade"):
        ok.load(tmp_path / "new.krig")
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(tmp_path / "pickle.krig", "w") as archive:
        archive.writestr("model.json", source.read("model.json"))
        with archive.open("x.npy", "w") as member:
            np.save(member, np.array([{}], object))
    with pytest.raises(ok.InputError, match="does not hold numbers"):
        ok.load(tmp_path / "pickle.krig")


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def fail(state, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    before, listed = saved.read_bytes(), set(saved.parent.iterdir())
    monkeypatch.setattr(model_file, "write", fail)
    with pytest.raises(OSError, match="No space"):
        ok.load(saved).save(saved)
    assert (saved.read_bytes(), set(saved.parent.iterdir())) == (before, listed)


def test_drift_functions_cannot_be_saved(tmp_path):
    with pytest.raises(ok.InputError, match="data only"):
        ok.Model(["a"], drift=["1", lambda x: x[:, 0] ** 0.5]).save(tmp_path / "m.krig")


def root_of_first(x):
    return x[:, 0] ** 0.5


def test_the_pickled_form_carries_drift_functions():
    model = ok.Model(["a"], covariance=ok.Gaussian(1, 1), noise=0.1, drift=["1", root_of_first])
    model.observe([0, 1, 2, 4], [1, 3, 2, 5])
    carried = pickle.loads(pickle.dumps(model_file.to_pickled(state_of(model))))
    copy = model_holding(model_file.from_pickled(carried))
    dense.assert_matches(copy.predict([0.5, 9]), model.predict([0.5, 9]))
