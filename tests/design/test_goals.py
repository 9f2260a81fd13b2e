"""Studies of several goals, and of targets."""

import pickle

import numpy as np
import pytest
from numpy.random import default_rng
from scipy.spatial.distance import pdist

import onlinekrig as ok

SQUARE = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
GOALS = {"yield": "maximize", "cost": "minimize"}


def process(a, b):
    """The front is the line b = 0.3."""
    return {"yield": 100 * a - 80 * (b - 0.3) ** 2, "cost": a**2 + (b - 0.3) ** 2}


def run(study, function, rounds, count=1):
    for _ in range(rounds):
        for trial in study.ask(count):
            study.tell(trial, function(**trial.params))
    return study


def places(trials):
    return np.array([list(trial.params.values()) for trial in trials])


def test_the_front_is_found_and_spread():
    study = run(ok.Study(SQUARE, GOALS, noise=0, seed=0), process, 11)
    early = study.outlook
    front = run(study, process, 9).front
    found = places(front)[np.abs(places(front)[:, 1] - 0.3) < 0.05]
    assert len(found) >= 10 and np.diff([0, *sorted(found[:, 0]), 1]).max() < 0.2
    yields = [member.values["yield"] for member in front]
    assert yields == sorted(yields, reverse=True) == [member.mean for member in front]
    assert study.best in front and 0.5 < study.best.params["a"] < 0.7  # (1 - a)² + a⁴ is least at 0.59
    assert not early.converged and 0 < study.outlook.remaining < early.remaining
    at = {"a": [0.5], "b": [0.3]}
    assert [study.predict(at).mean[0], study.predict(at, "cost").mean[0]] == pytest.approx([50, 0.25], rel=0.02)
    assert "maximize yield, minimize cost over a, b" in repr(study)
    assert pickle.loads(pickle.dumps(study)).ask()[0].params == study.ask()[0].params


def test_the_front_of_told_results():
    study = ok.Study({"x": (0, 9)}, GOALS, noise=0, limits={"cost": (None, 8), "waste": (None, 1)})
    assert study.front == [] and study.best is None and np.isnan(study.outlook.remaining)
    rows = [(0, 1, 1, 0), (1, 5, 3, 0), (2, 4, 3, 0), (3, 6, 7, 0), (4, 9, 9, 0), (5, 9, 0, 2), (1, 5, 3, 0)]
    study.tell_table([dict(zip(["x", "yield", "cost", "waste"], row, strict=True)) for row in rows])
    assert [member.id for member in study.front] == [3, 1, 0] and study.best.id == 1
    assert study.best.values == {"yield": 5, "cost": 3, "waste": 0} and study.best.stds == {"yield": 0, "cost": 0}
    plain = ok.Study({"x": (0, 9)}, {"yield": "maximize"}, noise=0)
    plain.tell_table({"x": [1, 2], "yield": [3, 4]})
    assert plain.front == [plain.best] and plain.best.means == {"yield": 4}


def test_results_from_a_bench():
    study = ok.Study({"x": (0, 9)}, GOALS, noise=0, initial=3, seed=0)
    with pytest.warns(ok.KrigingWarning, match="cost"):
        study.tell({"x": 0}, 99.0)
    with pytest.warns(ok.KrigingWarning, match="bound"):
        study.tell_table({"x": [1, 2, 3], "yield": ["<50", 5, 4], "cost": [1, "<2", 3]})
    assert [member.id for member in study.front] == [2] and len(study.ask(2)) == 2
    study.tell(0, {"cost": 7})
    assert [member.id for member in study.front] == [0, 2]


def test_luck_does_not_put_a_trial_on_the_front():
    random, study = default_rng(0), ok.Study(SQUARE, GOALS, seed=0)
    a, b = random.random((2, 60))
    truth = process(a, b)
    measured = {"yield": truth["yield"] + random.normal(0, 8, 60), "cost": truth["cost"] + random.normal(0, 0.08, 60)}
    study.tell_table({"a": a, "b": b} | measured)
    exact = ok.Study(SQUARE, GOALS, noise=0)
    exact.tell_table({"a": a, "b": b} | measured)
    judged, lucky = (np.abs(places(each.front)[:, 1] - 0.3).mean() for each in (study, exact))
    assert judged < 0.8 * lucky
    for name in GOALS:
        errors = [(member.means[name] - truth[name][member.id]) / member.stds[name] for member in study.front]
        assert 0.2 < np.sqrt(np.mean(np.square(errors))) < 2


@pytest.mark.parametrize("goal", [GOALS, {"cost": ok.Target(0.3)}], ids=["front", "target"])
@pytest.mark.parametrize("noise", [0, None])
def test_a_plate_is_varied_and_aimed(goal, noise):
    random, study = default_rng(1), ok.Study(SQUARE, goal, noise=noise, seed=0)
    a, b = random.random((2, 16))
    error = random.normal(0, 0.02, (2, 16)) * (noise is None)
    truth = process(a, b)
    study.tell_table({"a": a, "b": b, "yield": truth["yield"] + 100 * error[0], "cost": truth["cost"] + error[1]})
    plate = places(study.ask(6) + [study.ask()[0] for _ in range(2)])
    assert pdist(plate).min() > 0.01
    misses = plate[:, 1] - 0.3 if goal is GOALS else process(*plate.T)["cost"] - 0.3
    assert np.median(np.abs(misses)) < 0.06


def test_a_target_is_hit_and_its_response_is_modelled():
    study = run(ok.Study(SQUARE, ok.Target(2.0), noise=0, seed=0), lambda a, b: np.exp(a) + b**2, 13)
    assert study.best.value == pytest.approx(2.0, abs=1e-3) and study.front == [study.best]
    assert study.predict({"a": [0.1, 0.9], "b": [0.5, 0.5]}).mean == pytest.approx([1.355, 2.71], abs=0.05)
    assert study.outlook.converged and "nearer to 2" in study.outlook.text
    beyond = run(ok.Study(SQUARE, ok.Target(50), noise=0, seed=0), lambda a, b: a - b, 9)
    assert beyond.best.value == pytest.approx(1, abs=0.01)


@pytest.mark.long
def test_limits_failures_and_categories():
    study = ok.Study(SQUARE | {"kind": ["poor", "good"]}, GOALS, noise=0, seed=0, limits={"heat": (None, 0.7)})

    def result(a, b, kind):
        lost = np.nan if b > 0.8 else 20 * (kind == "poor")
        return process(a, b) | {"yield": process(a, b)["yield"] - lost, "heat": a}

    late = run(study, result, 12, 2).trials[-10:]
    assert sum(trial.status == "done" and trial.values["heat"] < 0.71 for trial in late) >= 8
    assert sum(trial.params["kind"] == "good" for trial in late) >= 8
    assert 0.65 < study.front[0].params["a"] <= 0.7


@pytest.mark.long
def test_four_goals_among_candidates(tmp_path):
    pool = default_rng(2).random((150, 2))
    goals = GOALS | {"pH": ok.Target(7), "flat": "minimize"}

    def result(a, b):
        return process(a, b) | {"pH": 4 + 10 * b, "flat": 1.0}

    study = run(ok.Study(None, goals, noise=0, seed=0, candidates={"a": pool[:, 0], "b": pool[:, 1]}), result, 5, 4)
    late = places(study.trials[8:])
    assert len(np.unique(late, axis=0)) == 12 and np.median(np.abs(late[:, 1] - 0.3)) < 0.06
    assert len(study.plot(tmp_path / "front.png").axes) == 6


@pytest.mark.long
def test_runs_are_not_spent_on_getting_past_a_floor():
    def result(a, b, c):
        return {"defects": max(0.6 - a, 0) * (1 + b), "cost": a + (b - 0.5) ** 2 + (c - 0.5) ** 2}

    goals = {"defects": "minimize", "cost": "minimize"}
    study = run(ok.Study(SQUARE | {"c": (0.0, 1.0)}, goals, noise=0, seed=0), result, 26)
    on_front = {member.id for member in study.front}
    assert sum(trial.id in on_front for trial in study.trials[-10:]) >= 7


def test_an_end_that_is_worse_than_all_results_in_one_goal_is_sought():
    study = ok.Study({"x": (0.0, 1.0)}, GOALS, noise=0, seed=0)
    x = np.linspace(0, 0.55, 8)
    study.tell_table({"x": x, "yield": x, "cost": x})
    assert study.ask()[0].params["x"] > 0.7


@pytest.mark.long
def test_a_function_is_run_for_several_goals():
    study = ok.Study({"x": (0.0, 1.0)}, GOALS, noise=0, seed=0)
    ok.run_study(study, lambda x: {"yield": x, "cost": x * x}, 2)
    assert [member.values["cost"] for member in study.front] == [each.value * each.value for each in study.front] != []


def test_goals_are_stored(tmp_path):
    goals = {"target": ok.Target(1), "contour": "maximize"}
    ok.Study(SQUARE, goals, path=tmp_path).tell({"a": 0, "b": 0}, {"target": 2, "contour": 3})
    assert ok.Study.open(tmp_path).front[0].values == {"target": 2, "contour": 3}
    assert len(ok.Study(SQUARE, goals, path=tmp_path).trials) == 1
    with pytest.raises(ok.InputError, match="another goal"):
        ok.Study(SQUARE, goals | {"target": ok.Target(2)}, path=tmp_path)


@pytest.mark.parametrize(
    ("goal", "options", "cause"),
    [
        ({}, {}, "1 to 4 goals"),
        (dict.fromkeys("vwxyz", "minimize"), {}, "not 5"),
        ({"y": "explore", "z": "minimize"}, {}, "goal of y"),
        ({"y": 7}, {}, "goal of y"),
        ({"a": "minimize", "z": "minimize"}, {}, "'a' is taken"),
        (GOALS, {"response": "purity"}, "leave out the response"),
        (["minimize", "maximize"], {}, "mapping"),
    ],
)
def test_bad_goals_are_refused(goal, options, cause):
    with pytest.raises(ok.InputError, match=cause):
        ok.Study(SQUARE, goal, **options)


def test_other_refusals():
    for value in (np.nan, np.inf, "7", None):
        with pytest.raises(ok.InputError, match="finite number"):
            ok.Target(value)
    study = ok.Study(SQUARE, GOALS)
    with pytest.raises(ok.InputError, match="cost"):
        study.model_of("cots")
