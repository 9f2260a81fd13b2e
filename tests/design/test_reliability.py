"""What matters in a study and how often it fails: from Python, the shell and HTTP."""

import json
import pickle
import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest
from hub_in_process import InProcess
from scipy import stats

import onlinekrig as ok
from onlinekrig.cli import main
from serving import Service

SPACE = {"a": (-6.0, 6.0), "b": (-6.0, 6.0)}
NORMALS = {"a": stats.norm(), "b": "normal(0,1)"}
# More rows than the covariance's own doubt is sampled for, which is the slow part.
RUNS = pd.DataFrame(12 * stats.qmc.LatinHypercube(2, rng=0).random(210) - 6, columns=["a", "b"])
RUNS["value"] = (2 * RUNS.a + RUNS.b) / np.sqrt(5)  # standard normal, with the shares 0.8 and 0.2
MODEL = {"factors": ["a", "b"], "responses": ["value"], "noise": 1e-6, "drift": 1}
MODEL["covariance"] = {"family": "exponential", "variance": 1e-6, "scale": 1.0}


def four_branches(a, b):
    return min(3 + 0.1 * (a - b) ** 2 - abs(a + b) / np.sqrt(2), 6 / np.sqrt(2) - abs(a - b))


@pytest.mark.long
@pytest.mark.parametrize("batch", [1, 5])
def test_a_small_probability_within_a_tenth_in_100_runs(batch):
    study = ok.Study(SPACE, ok.Contour(0, NORMALS, fails="below"), noise=0, seed=7)
    for done in range(0, 100, batch):
        if done == 15:
            assert not study.outlook.converged
        for trial in study.ask(batch):
            study.tell(trial, four_branches(**trial.params))
    found = study.failure_probability()
    assert found.probability == pytest.approx(0.004457, rel=0.1)
    assert found.lower < 0.004457 < found.upper and not found.warnings
    assert study.outlook.converged and found.text in study.outlook.text


def test_runs_go_to_the_likely_part_of_the_contour():
    goal = ok.Contour(3, {"a": "normal(0, 1)", "b": "normal(4, 0.3)"})
    candidates = RUNS[["a", "b"]][70:]
    for options, fixed in (({}, None), ({"candidates": candidates}, None), ({}, {"b": 4.5})):
        study = ok.Study(SPACE, goal, noise=0, seed=0, **options)
        study.tell_table(RUNS[:70].assign(value=lambda runs: runs.a + np.sin(runs.a) + np.sin(2 * runs.b)))
        asked = np.array([trial.params["b"] for trial in study.ask(3, fixed=fixed)])
        assert np.median(np.abs(asked - 4)) < 1 and (not fixed or (asked == 4.5).all())


def test_distributions_are_stored_with_the_study(tmp_path):
    goal = ok.Contour(0, NORMALS, fails="below")
    study, copy = ok.Study(SPACE, goal, seed=0, path=tmp_path), ok.Study(SPACE, goal, seed=0)
    for each in (study, copy):
        each.tell_table(RUNS[:8])
    ok.Study(SPACE, goal, path=tmp_path)
    assert "{'a': 'scipy.norm(0, 1)', 'b': 'normal(0, 1)'}, fails='below'" in repr(ok.Study.open(tmp_path))
    assert ok.Study.open(tmp_path).ask()[0].params == pickle.loads(pickle.dumps(copy)).ask()[0].params
    with pytest.raises(ok.InputError, match="another goal"):
        ok.Study(SPACE, ok.Contour(0, NORMALS), path=tmp_path)
    for given, message in (({"a": stats.kstwobign()}, "cannot be stored"), ({"c": 1}, "no factor named 'c'")):
        with pytest.raises(ok.InputError, match=message):
            ok.Study(SPACE, ok.Contour(0, given))
    with pytest.raises(ok.InputError, match="at least 3 results"):
        ok.Study(SPACE).sensitivity()


@pytest.mark.long
def test_a_study_answers_in_its_own_units_and_keeps_mass_outside_its_ranges():
    space = {"dose": ok.Range(0.01, 100, log=True), "speed": ok.Ordered(["low", "high"]), "idle": range(1, 4)}
    study = ok.Study(space, "maximize", noise=0, seed=0, initial=36, limits={"cost": (None, 1.0)})
    for trial in study.ask(36):
        size = np.log10(trial.params["dose"])
        study.tell(trial, {"value": size + 2 * (trial.params["speed"] == "high"), "cost": size})
    assert study.sensitivity()["first"].tolist() == pytest.approx([4 / 7, 3 / 7, 0], abs=0.02)
    assert study.failure_probability({"speed": "low"}, above=1.6).probability == pytest.approx(0.1, abs=0.01)
    with pytest.warns(ok.KrigingWarning, match="outside the study's ranges with a probability of 0.2 "):
        found = study.failure_probability({"dose": stats.loguniform(0.01, 1000)}, response="cost")
    assert found.probability == pytest.approx(0.4, abs=0.02)


@pytest.mark.long
def test_a_search_that_has_closed_in_still_tells_what_matters_everywhere():
    study = ok.Study(SPACE, noise=0, seed=0)
    for _ in range(30):
        (trial,) = study.ask()
        study.tell(trial, 2 * trial.params["a"] ** 2 + trial.params["b"] ** 2)
    assert study.sensitivity()["total"].tolist() == pytest.approx([0.8, 0.2], abs=0.02)


def test_a_narrowed_range_keeps_the_distributions_and_says_what_is_outside():
    study = ok.Study(SPACE, ok.Contour(2.5, NORMALS), noise=0, seed=0)
    study.tell_table(RUNS)
    with pytest.warns(ok.KrigingWarning):
        study.change_space({"a": (-2.0, 2.0)})
        found = study.failure_probability()
    assert found.outside == pytest.approx(2 * stats.norm.sf(2), rel=0.02) and found.warnings
    assert found.probability == pytest.approx(stats.norm.sf(2.5), rel=0.05)
    assert abs(study.ask()[0].params["a"]) <= 2


@pytest.mark.long
def test_a_mixture_is_warned_of():
    study = ok.Study(dict.fromkeys("abc", (0.0, 1.0)), constraints=["a + b = 1"], seed=0)
    for trial in study.ask(8):
        study.tell(trial, trial.params["a"] + trial.params["c"])
    with pytest.warns(ok.KrigingWarning) as caught:
        study.sensitivity()
    assert "tied to others by the constraints (a, b)" in str(caught[0].message)


@pytest.mark.long
def test_each_goal_has_its_columns():
    study = ok.Study(SPACE, {"value": "maximize", "cost": "minimize"}, noise=0, seed=0)
    study.tell_table(RUNS.assign(cost=RUNS.b))
    table = study.sensitivity()
    assert table[["first_value", "first_cost"]].to_numpy() == pytest.approx(np.array([[0.8, 0], [0.2, 1]]), abs=0.01)
    assert study.failure_probability(above=3, response="cost").probability == pytest.approx(0.25, abs=0.01)


def test_with_a_cheap_version_the_answers_are_about_the_real_one():
    study = ok.Study(SPACE | {"by": ok.Fidelity({"model": 1, "bench": 10})}, "maximize", noise=0, seed=0)
    study.tell_table(RUNS[:30].assign(by="model", value=RUNS.value + RUNS.b / 2 + 9))
    study.tell_table(RUNS[30:55].assign(by="bench"))
    assert study.sensitivity()["first"].to_dict() == pytest.approx({"a": 0.8, "b": 0.2}, abs=0.02)
    assert study.failure_probability(NORMALS, above=2).probability == pytest.approx(stats.norm.sf(2), rel=0.1)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RUNS.to_csv("runs.csv", index=False)

    def call(line, status=0):
        monkeypatch.setattr(sys, "argv", ["onlinekrig", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.err if status else printed.out

    return call


FLAGS = "--distribution 'a=normal(0, 1)' --distribution 'b=normal(0, 1)'"


def assert_found(sensitivity, failure):
    assert [row["first"] for row in sensitivity["indices"]] == pytest.approx([0.8, 0.2], abs=0.02)
    assert failure["probability"] == pytest.approx(stats.norm.sf(2.5), rel=0.05)


def test_check(command, tmp_path):
    (tmp_path / "spec.json").write_text(json.dumps(MODEL))
    assert "\n  a   80% (" in command("check runs.csv --spec spec.json")
    found = json.loads(command(f"check runs.csv --spec spec.json --json --fails-above value=2.5 {FLAGS}"))
    assert_found(found["sensitivity"], found["failure_probability"])
    assert "no distribution" in command("check runs.csv --spec spec.json --distribution 'a=normal(1)'", status=2)


@pytest.mark.long
def test_study_show(command):
    new = "study new lab --factor a=-6:6 --factor b=-6:6 --noise 0"
    assert "give one of" in command(f"{new} --goal maximize {FLAGS}", status=2)
    command(f"{new} --fails-below -2.5 {FLAGS}")
    assert json.loads(command("study show lab --json"))["sensitivity"] is None
    command("study tell lab runs.csv")
    found = json.loads(command("study show lab --json"))
    assert_found(found["sensitivity"], found["failure_probability"])
    text = command("study show lab --fails-above 0")
    assert (
        "below -2.5 is 0.006" in text
        and re.search(r"above 0 is 0\.(49|50|5 )", text)
        and "Shares of the variance of value" in text
    )


@pytest.mark.long
def test_over_http(tmp_path):
    space = {name: {"low": -6, "high": 6} for name in "ab"}
    distributions = dict.fromkeys("ab", "normal(0, 1)")
    with InProcess(tmp_path) as service:
        path = "/v1/studies/lab"
        service.call(
            "PUT", path, {"space": space, "noise": 0, "goal": {"contour": 2.5, "distributions": distributions}}
        )
        assert service.http.get(f"{path}/sensitivity").status_code == 422
        service.call("POST", f"{path}/tell", RUNS.to_dict("records"))
        service.start()
        assert_found(service.call("GET", f"{path}/sensitivity"), service.call("GET", f"{path}/failure-probability"))
        held = service.call("POST", f"{path}/failure-probability", {"distributions": {"b": 0}, "below": -2})
        assert held["probability"] == pytest.approx(stats.norm.sf(np.sqrt(5)), rel=0.05)
        for body in ({"distributions": {"a": "exit(1)"}}, {"abov": 1}, [1], {"level": 2}):
            assert service.http.post(f"{path}/failure-probability", json=body).status_code == 422


@pytest.mark.long
def test_a_client_that_may_only_read_gets_what_the_model_gives(tmp_path):
    with Service(tmp_path, config={"token": "w" * 20, "read_token": "r" * 20}) as service:
        with ok.Client(service.url, "w" * 20) as client:
            client.create("m", MODEL)
            client.observe("m", RUNS)
        model = ok.from_spec(MODEL)
        model.observe(RUNS)
        with ok.Client(service.url, "r" * 20) as client:
            pd.testing.assert_frame_equal(client.sensitivity("m", NORMALS), model.sensitivity(NORMALS), atol=0.005)
            found = client.failure_probability("m", NORMALS, above=2.5)
        assert found.probability == pytest.approx(stats.norm.sf(2.5), rel=0.05)
