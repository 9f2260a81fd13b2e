"""The id of each reading's sensor: how it is given, and that it stays with the reading."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray

import onlinekrig as ok
from onlinekrig.storage import entries
from onlinekrig.stream import changes, sensor_ids


def new_model(**settings):
    return ok.Model(["x"], "z", covariance=ok.Gaussian(1.0, 1.0), noise=0.1, **{"sensor": "unit"} | settings)


def held_ids(state):
    return state.sensor_names.decode(state.readings.all().sensor).tolist()


def test_ids_are_text_or_numbers_from_any_kind_of_table():
    model = new_model()
    model.observe({"x": [0, 1, 2], "z": [1, 2, 3], "unit": ["a", 7, None]})
    model.observe(pd.DataFrame({"x": [3, 4], "z": [1, 2], "unit": [7.0, np.nan]}))
    model.observe([{"x": 5, "z": 1, "unit": "7"}])
    model.observe([6.0, 7.0], [1.0, 2.0], sensor="b")
    model.observe([8.0], {"z": [1.0], "unit": [2.5]})
    model.observe(xarray.Dataset({"z": ("x", [1.0, 2.0])}, {"x": [9, 10], "unit": ("x", ["a", "c"])}))
    assert held_ids(model._state) == ["a", 7, None, 7, None, 7, "b", "b", 2.5, "a", "c"]


def test_ids_and_memory_outlast_corrections_files_and_the_log():
    model = new_model(valid=(0, None))
    empty = model._state
    checked = changes.check(empty, {"x": [0, 1], "z": [1, 2], "unit": ["a", 7]}, None)
    assert held_ids(entries.replay(empty, entries.observed(empty, checked))) == ["a", 7]

    model.observe({"x": [0, 1], "z": [1, 2], "unit": ["a", 7]})
    model._state = model._state.with_memory({**model._state.memory, "counts": np.arange(3)})
    model.correct([0], [1.5])
    copy = pickle.loads(pickle.dumps(model))._state
    assert held_ids(copy) == ["a", 7]
    assert copy.memory["counts"].tolist() == [0, 1, 2]
    assert (copy.setup.sensor, copy.setup.valid) == ("unit", ((0, np.inf),))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, "column 'unit'"),
        ({"unit": ["a"]}, "shape"),
        ({"unit": ["a", "b" * 201]}, "row 1.*200 characters"),
        ({"unit": ["a", {}]}, "row 1.*no sensor id"),
        ({"unit": [1, np.inf]}, "row 1.*no sensor id"),
        ({"unit": ["a", "b"]}, "row 1.*at most 1 "),
    ],
)
def test_bad_ids_change_nothing(columns, message, monkeypatch):
    monkeypatch.setattr(sensor_ids, "MAX_SENSORS", 1)
    model = new_model()
    with pytest.raises(ok.InputError, match=message):
        model.observe({"x": [0, 1], "z": [1, 2]} | columns)
    assert (len(model), model._state.sensor_names) == (0, ())


@pytest.mark.parametrize(
    "settings",
    [{"sensor": name} for name in ("x", "z", "", 3)]
    + [{"valid": ends} for ends in (5, (1,), (2, 1), (0, np.nan), ("a", 1), [(0, 1), (0, 1)])],
)
def test_bad_arguments_are_refused(settings):
    with pytest.raises(ok.InputError, match=next(iter(settings))):
        new_model(**settings)


def test_a_muted_sensor_is_listed_loses_its_weight_and_is_muted_by_the_log():
    model = new_model()
    assert len(model.sensors()) == 0
    model.observe({"x": [0, 0.1], "z": [1.0, 1.4], "unit": ["a", 7]})
    before = model.snapshot()
    model.set_sensor("7", "muted")
    replayed = ok.Snapshot(entries.replay(before._state, entries.overruled(np.int64(7), "muted")))
    for each in (model, replayed):
        assert (each.sensors()["status"].to_dict(), each.version) == ({"a": "ok", 7: "muted"}, before.version + 1)
        assert each.predict([0.1]).mean[0] == pytest.approx(1.0, abs=0.01)
    assert before.sensors().index.name == "unit"
    for refused in (lambda: model.set_sensor("b", "muted"), new_model(sensor=None).sensors):
        with pytest.raises(ok.InputError, match="sensor"):
            refused()
