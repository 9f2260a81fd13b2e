"""Studies of an experiment with a cheap version."""

import pickle

import numpy as np
import pytest

import onlinekrig as ok
from onlinekrig.design.study import plan_of
from onlinekrig.design.surrogates.cokriging_learner import CokrigingLearner
from onlinekrig.design.surrogates.learner import NO_BEND

BY = ok.Fidelity({"bench": 10, "model": 1})
SPACE = {"a": (0.0, 1.0), "by": BY, "b": (0.0, 1.0)}
GRID = dict(zip("ab", np.random.default_rng(0).random((2, 200)), strict=True))


def real(a, b):
    """Least, at -1, where a is 0.7 and b is 0.3."""
    return -np.exp(-8 * (a - 0.7) ** 2) * np.cos(3 * (b - 0.3))


def biased(a, b):
    return 3 * real(a, b) + 0.4 * a - 20


def experiment(cheap=biased, noise=0.0):
    random = np.random.default_rng(0)
    return lambda a, b, by: (real if by == "bench" else cheap)(a, b) + random.normal(0, noise)


def spend(study, run, budget, batch=1):
    while study.spent < budget and (trials := study.ask(batch)):
        for trial in trials:
            study.tell(trial, run(**trial.params))
    return study


def versions(trials):
    return [trial.params["by"] for trial in trials]


def regret(study):
    assert study.best.params["by"] == "bench"
    return real(study.best.params["a"], study.best.params["b"]) + 1


@pytest.fixture(scope="module")
def finished():
    return spend(ok.Study(SPACE, noise=0, seed=0), experiment(), 90)


def test_the_optimum_costs_little_more_than_a_first_design_of_real_runs(finished):
    assert regret(finished) < 1e-4
    counts = versions(finished.trials)
    assert finished.spent == counts.count("model") + 10 * counts.count("bench")
    assert finished.outlook.remaining < 0.01
    assert "cheap" not in finished.outlook.text
    assert ok.Study({"a": (0, 1)}).spent is None


def test_predictions_are_of_the_real_version(finished):
    predicted = finished.predict(GRID)
    errors = predicted.mean - real(**GRID)
    assert np.sqrt(np.mean(errors**2)) < 0.1
    assert np.mean(np.abs(errors) < 2 * predicted.std) > 0.85
    np.testing.assert_allclose(finished.predict(np.column_stack([GRID["a"], GRID["b"]])).mean, predicted.mean)
    both = finished.model.predict(GRID).mean
    np.testing.assert_allclose(both[:, 0], predicted.mean, atol=1e-6)
    assert np.abs(both[:, 1] - biased(**GRID)).mean() < 0.2
    assert finished.exceedance(level=-0.5) == pytest.approx(np.mean(real(**GRID) > -0.5), abs=0.07)


def test_a_copy_asks_for_the_same_and_a_version_can_be_forced(finished):
    first, second = (pickle.loads(pickle.dumps(finished)) for _ in range(2))
    assert [trial.params for trial in first.ask(2)] == [trial.params for trial in second.ask(2)]
    for version in ("model", "bench"):
        assert versions(first.ask(3, fixed={"by": version})) == [version] * 3
        assert versions(ok.Study(SPACE).ask(13, fixed={"by": version})) == [version] * 13
    assert {trial.params["b"] for trial in second.ask(3, fixed={"b": 0.9})} == {0.9}


def test_cheap_results_alone_make_no_best_and_no_prediction():
    study = ok.Study(SPACE, seed=0)
    for trial in study.ask(8):
        study.tell(trial, experiment()(**trial.params))
    assert study.best is None
    assert np.isnan(study.outlook.remaining)
    with pytest.raises(ok.InputError, match="no result of the real version"):
        study.predict(GRID)


def test_real_results_alone_are_modelled_as_ever():
    study = ok.Study(SPACE, noise=0, seed=0)
    study.tell_table({"a": GRID["a"][:25], "b": GRID["b"][:25], "by": "bench", "value": real(**GRID)[:25]})
    assert np.abs(study.predict(GRID).mean - real(**GRID)).mean() < 0.03
    assert versions(study.ask(2)) == ["model"] * 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("cheap", "budget"),
    [(lambda a, b: 5 - 1e4 * real(a, b), 90), (lambda a, b: real(1 - a, 1 - b), 220), (lambda a, b: 1.0, 220)],
    ids=["reversed", "misleading", "constant"],
)
def test_an_awkward_cheap_version_does_little_harm(cheap, budget):
    study = spend(ok.Study(SPACE, noise=0, seed=1), experiment(cheap), budget)
    assert regret(study) < 1e-3
    assert versions(study.trials).count("model") < 35
    if cheap(0, 0) == cheap(0.5, 0.5):
        assert "are not used" in study.outlook.text


@pytest.mark.long
def test_versions_that_span_orders_of_magnitude_are_modelled_by_their_logarithms():
    def run(a, b, by):
        size = np.exp(12 * (real(a, b) + 1))
        return size if by == "bench" else -(size**0.9) * (1 + a / 3)

    assert regret(spend(ok.Study(SPACE, noise=0, seed=0), run, 110)) < 1e-3


@pytest.mark.long
def test_noisy_batches_are_varied():
    study = spend(ok.Study(SPACE, seed=2), experiment(noise=0.03), 130, batch=12)
    assert regret(study) < 0.03
    plate = study.ask(12)
    assert len({(round(each.params["a"], 2), round(each.params["b"], 2), each.params["by"]) for each in plate}) >= 9


@pytest.mark.long
def test_limits_and_failures_are_those_of_the_real_version():
    def run(a, b, by):
        if b > 0.8:
            return {"value": np.nan, "load": np.nan}
        return {"value": experiment()(a, b, by), "load": a**2 if by == "bench" else 0.5 * a**2 - 1}

    study = spend(ok.Study(SPACE, noise=0, seed=3, limits={"load": (None, 0.25)}), run, 150)
    assert study.best.params["a"] <= 0.5
    assert study.best.value < real(0.5, 0.3) + 0.01


@pytest.mark.long
@pytest.mark.parametrize("goal", ["explore", ok.Contour(-0.5)])
def test_other_goals_lean_on_the_cheap_version(goal):
    study = spend(ok.Study(SPACE, goal, noise=0, seed=0), experiment(), 90)
    assert np.mean((study.predict(GRID).mean > -0.5) == (real(**GRID) > -0.5)) > 0.97
    assert versions(study.trials).count("model") > 20


@pytest.mark.long
def test_the_model_is_the_surrogate_in_the_users_units():
    space = {"dose": ok.Range(1, 1e3, log=True), "grit": ok.Ordered(["low", "mid", "high"]), "kind": ["p", "q"]}
    study = ok.Study(space | {"mesh": ok.Fidelity({16: 1, 64: 8})}, "explore", seed=0)

    def run(dose, grit, kind, mesh):
        return (np.sin(np.log(dose)) + len(grit) / 4 + (kind == "p")) * (100 if mesh == 16 else 1) + dose / 1e3

    spend(study, run, 70, batch=4)
    assert study.model.factors == ["log10(dose)", "rank(grit)", "kind"]
    at = {"dose": np.geomspace(1, 1e3, 9), "grit": ["mid"] * 9, "kind": ["q"] * 9}
    predicted = study.predict(at)
    np.testing.assert_allclose(predicted.mean, run(at["dose"], "mid", "q", 64), atol=0.3)

    plan, trials = plan_of(study), study.trials
    values = np.array([trial.value for trial in trials])
    surrogate = CokrigingLearner(plan.space, None, NO_BEND).both(plan.points_of(trials), values, values * np.nan)
    rows = [{"dose": dose, "grit": "mid", "kind": "q", "mesh": 64} for dose in at["dose"]]
    moments = surrogate.moments(plan.space.encode(rows))
    np.testing.assert_allclose(predicted.mean, surrogate.warp.inverse(moments.mean), atol=1e-5)
    np.testing.assert_allclose(predicted.std, np.sqrt(moments.variance) * surrogate.warp.size, rtol=1e-3)


def test_candidates_are_run_in_either_version_until_they_are_used_up(tmp_path):
    table = {"a": GRID["a"][:7], "b": GRID["b"][:7]}
    study = ok.Study({"by": BY}, candidates=table, noise=0, seed=0, path=tmp_path)
    spend(study, experiment(), 1000, batch=3)
    assert sorted(versions(study.trials)) == ["bench"] * 7 + ["model"] * 7
    again = ok.Study.open(tmp_path)
    assert (again.best.value, again.spent) == (real(**table).min(), 77)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ok.Fidelity({"a": 1}), "two versions"),
        (lambda: ok.Fidelity({"a": 1, "b": 1}), "must differ"),
        (lambda: ok.Fidelity({"a": 0, "b": 1}), "positive"),
        (lambda: ok.Fidelity({"a": np.nan, "b": 1}), "positive"),
        (lambda: ok.Study({"by": BY}), "another factor"),
        (lambda: ok.Study(SPACE | {"mesh": BY}), "one fidelity"),
        (lambda: ok.Study(SPACE, {"p": "minimize", "q": "maximize"}), "one goal"),
        (lambda: ok.Study(SPACE, candidates={"a": [0.1], "b": [0.2], "by": ["model"]}), "real version"),
        (lambda: ok.Study(SPACE).tell({"a": 0.1, "b": 0.2}, 1.0), "by"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ok.InputError, match=message):
        make()
