"""Ranges and levels change in mid-campaign, and no result is lost."""

import pickle

import numpy as np
import pytest

import onlinekrig as ok


def values(trials, name):
    return [trial.params[name] for trial in trials]


def test_a_wider_range_is_searched_by_another_process_too(tmp_path):
    study = ok.Study({"heat": (20.0, 60.0)}, "maximize", noise=0, seed=0, path=tmp_path)
    other = ok.Study.open(tmp_path)
    heats = np.array([20.0, 30, 45, 60])
    told = study.tell_table({"heat": heats, "value": -((heats - 80) ** 2)})
    assert other.best.params == {"heat": 60}
    study.change_space({"heat": (20.0, 100.0)})
    for _ in range(6):
        (trial,) = other.ask()
        other.tell(trial, -((trial.params["heat"] - 80) ** 2))
    assert study.trials[:4] == told
    assert study.best.params["heat"] == pytest.approx(80, abs=1)
    for heat in [(20.0, 60.0), (20.0, 100.0)]:
        resumed = ok.Study({"heat": heat}, "maximize", noise=0, path=tmp_path)
        assert values(resumed.ask(fixed={"heat": 90 + len(resumed.trials) / 10}), "heat")[0] > 90
    with pytest.raises(ok.InputError, match="another space"):
        ok.Study({"heat": (20.0, 99.0)}, "maximize", noise=0, path=tmp_path)


def test_a_narrower_range_keeps_its_results_but_not_as_the_best():
    study = ok.Study({"heat": (20.0, 80.0)}, "maximize", noise=0, seed=0)
    study.tell_table({"heat": [25, 40, 55, 75], "value": [1, 2, 3, 9]})
    (waiting,) = study.ask(fixed={"heat": 70})
    with pytest.warns(ok.KrigingWarning) as warned:
        study.change_space({"heat": ok.Range(20, 60, step=2)})
    assert [str(each.message).rpartition(": ")[2] for each in warned] == ["trial 3", "trial 4"]
    copy = pickle.loads(pickle.dumps(study))
    assert (copy.best.id, len(copy.model)) == (2, 4)
    assert set(values(copy.ask(3), "heat")) <= set(range(20, 61, 2))
    copy.change_space({"heat": (20.0, 80.0)})
    assert (copy.best.id, study.best.id) == (3, 2)
    assert copy.tell(waiting, 8.0).params == {"heat": 70}


@pytest.mark.filterwarnings("ignore::onlinekrig.KrigingWarning")
@pytest.mark.parametrize("kind", [list, ok.Ordered])
def test_levels_are_dropped_and_added(kind, tmp_path):
    study = ok.Study({"gas": kind(["a", "b", "c"]), "x": (0.0, 1.0)}, noise=0, seed=0, path=tmp_path)
    for trial in study.ask(6):
        study.tell(trial, trial.params["x"] - 5 * (trial.params["gas"] == "b"))
    assert len(study.model) == 6
    study.change_space({"gas": kind(["new", "a", "c"])})
    assert np.isfinite(study.predict([{"gas": gas, "x": 0.5} for gas in ("new", "b")]).mean).all()
    reopened = ok.Study.open(tmp_path)
    assert reopened.best.params["gas"] != "b"
    assert "b" not in values(reopened.ask(4) + reopened.ask(), "gas")
    assert values(reopened.ask(fixed={"gas": "new"}), "gas") == ["new"]
    with pytest.raises(ok.InputError, match="was dropped"):
        reopened.ask(fixed={"gas": "b"})
    reopened.change_space({"gas": kind(["a", "b"])})
    assert study.best.params["gas"] == "b"


def test_a_result_that_was_set_aside_counts_once_its_level_is_added():
    study = ok.Study({"gas": ["air", "argon"]}, noise=0)
    with pytest.warns(ok.KrigingWarning, match="set aside"):
        study.tell_table({"gas": ["air", "neon"], "value": [2.0, 1.0]})
    with pytest.warns(ok.KrigingWarning, match="now count: trial 1"):
        study.change_space({"gas": ["air", "argon", "neon"]})
    assert study.best.params == {"gas": "neon"}


def test_candidates_leave_with_a_range_and_return_with_it():
    study = ok.Study(candidates={"x": [1.0, 2.0, 3.0, 4.0]}, noise=0)
    study.change_space({"x": (1.5, 3.0)})
    assert sorted(values(study.ask(4), "x")) == [2, 3]
    with pytest.raises(ok.InputError, match="no candidate"):
        study.change_space({"x": (7.0, 8.0)})
    study.change_space({"x": (0.0, 9.0)})
    assert sorted(values(study.ask(4), "x")) == [1, 4]


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({"z": (0, 1)}, "cannot gain a factor"),
        ({}, "by factor"),
        ({"a": (1, 0)}, "low < high"),
        ({"a": (2, 3)}, "no point"),
        ({"c": ok.Range(1, 2, log=True)}, "would lose trial 0"),
        ({"c": ["x", "y"]}, "would lose trial 0"),
        ({"c": ["0", "1"]}, "would lose trial 0"),
        ({"c": ok.Fidelity({"sim": 1, "real": 9})}, "cannot be changed"),
    ],
)
def test_a_bad_change_changes_nothing(factors, message, tmp_path):
    study = ok.Study(dict.fromkeys("abc", (0.0, 1.0)), constraints=["a + b = 1"], path=tmp_path)
    study.tell({"a": 0.5, "b": 0.5, "c": 0}, 1.0)
    with pytest.raises(ok.InputError, match=message):
        study.change_space({"b": (0.0, 0.1)} | factors if factors else factors)
    assert ok.Study.open(tmp_path).ask(fixed={"b": 0.75, "c": 0.5})[0].params["a"] == pytest.approx(0.25)
