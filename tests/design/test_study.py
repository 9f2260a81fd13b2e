import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy.integrate import quad
from scipy.stats import norm, qmc
from wall_clock import set_wall_clock

import dense
import onlinekrig as ok
from onlinekrig.design.choosing import criteria
from onlinekrig.design.settings.region import Region
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.surrogates.learner import Learner

SQUARE = {"x": (0.0, 1.0), "y": (0.0, 1.0)}


def bowl(x, y):
    return (x - 0.3) ** 2 + 2 * (y - 0.7) ** 2


def run(study, function, trials, batch=1):
    for _ in range(trials // batch):
        for trial in study.ask(batch):
            study.tell(trial, function(**trial.params))
    return study


def points(trials):
    return np.array([list(trial.params.values()) for trial in trials], float)


def least_gap(trials):
    return np.min(np.linalg.norm(points(trials)[:, None] - points(trials), axis=2) + np.eye(len(trials)))


@pytest.mark.parametrize("z", [3, 0, -0.99, -1.01, -6, -30])
def test_log_improvement_equals_its_integral(z):
    expected = np.log(2 * quad(lambda u: u * np.exp(z * u - u**2 / 2), 0, 40)[0]) + norm.logpdf(z)
    assert criteria.log_improvement(2.0 * z, 0.0, 1.0, np.zeros(1), np.full(1, 4.0))[0][0] == pytest.approx(
        expected, abs=1e-7
    )


def test_the_surrogate_equals_a_dense_solve_and_its_gradients_finite_differences(rng):
    x, at = rng.random((15, 2)), rng.random((6, 2))
    y = np.sin(5 * x[:, 0]) + x[:, 1]
    model = Learner(DesignSpace(SQUARE), 0.01, (0.0,), may_be_smooth=False).fit(x, y)
    fitted = model.engine.prior.kernel.covariance
    kernel = dense.matern(2.5, fitted.variance, np.array(fitted.scale))
    dense.assert_matches(model.moments(at), dense.krige(kernel, x, model.warp(y), at, model.noise))
    both = np.vstack([x, at[:2]])
    np.testing.assert_allclose(
        model.believing(at[:2]).moments(at).variance, dense.krige(kernel, both, np.zeros(17), at, model.noise)[1]
    )
    terms = [
        criteria.Pointwise(model, partial(criteria.log_improvement, -1.0, 0.05, 1.0)),
        *criteria.within(model, 0.5, 1.5),
        criteria.Pointwise(model, criteria.log_variance),
    ]
    steps = [(criteria.total(terms, at + h)[0] - criteria.total(terms, at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(criteria.total(terms, at, slopes=True)[1], np.transpose(steps), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("goal", "shape"),
    [("minimize", lambda v: v), ("maximize", lambda v: 5e9 - 1e9 * v), ("minimize", lambda v: np.exp(20 * v))],
)
def test_finds_an_optimum_however_the_response_is_scaled(goal, shape):
    study = run(ok.Study(SQUARE, goal, noise=0, seed=1), lambda x, y: shape(bowl(x, y)), 28)
    assert bowl(**study.best.params) < 2e-4
    assert study.best.value == study.best.mean == shape(bowl(**study.best.params))


def test_log_integer_and_categorical_factors():
    def loss(rate, layers, kind):
        return (np.log10(rate) + 3) ** 2 + (layers - 4) ** 2 / 4 + {"a": 2, None: 0, 7: 1}[kind]

    study = run(
        ok.Study({"rate": ok.Range(1e-6, 1, log=True), "layers": range(1, 9), "kind": ["a", None, 7]}, noise=0, seed=0),
        loss,
        36,
    )
    assert study.best.params == {"rate": pytest.approx(1e-3, rel=0.3), "layers": 4, "kind": None}
    assert all(type(trial.params["layers"]) is int for trial in study.trials)
    assert study.predict([{"rate": 3e-3, "layers": 5, "kind": None}]).mean[0] == pytest.approx(
        loss(3e-3, 5, None), abs=0.3
    )


def test_under_noise_the_best_is_judged_by_the_model(rng):
    study = run(ok.Study(SQUARE, seed=0), lambda x, y: bowl(x, y) + rng.normal(0, 0.05), 40)
    best = study.best
    assert bowl(**best.params) < 0.03
    assert 0 < best.std < 0.05
    assert abs(best.mean - bowl(**best.params)) < 3 * best.std
    assert best.mean > min(trial.value for trial in study.trials)


def test_a_mixture_keeps_its_constraints():
    study = ok.Study(dict.fromkeys("abc", (0.0, 1.0)), noise=0, seed=0, constraints=["a + b + c = 1", "a >= 2*b - 0.1"])
    run(study, lambda a, b, c: (a - 0.2) ** 2 + (b - 0.6) ** 2 + (c - 0.2) ** 2, 20, 2)
    a, b, c = points(study.trials).T
    np.testing.assert_allclose(a + b + c, 1, atol=1e-8)
    assert (a >= 2 * b - 0.1 - 1e-8).all()
    assert list(study.best.params.values()) == pytest.approx([16 / 35, 39 / 140, 37 / 140], abs=0.003)


def test_a_simplex_is_sampled_evenly(rng):
    sample = Region(DesignSpace(dict.fromkeys("abcd", (0.0, 1.0))), ["a+b+c+d == 1"]).sample(4096, rng)
    np.testing.assert_allclose((sample > 0.5).mean(axis=0), 1 / 8, atol=0.02)


@given(
    weights=st.lists(st.integers(-50, 50).filter(bool), min_size=2, max_size=2),
    form=st.sampled_from(["{}*{}", "{} {}", "{}.0e0 * {}"]),
)
def test_constraints_mean_what_they_say(weights, form):
    space = DesignSpace({"e": (-1.0, 3.0), "e 2": range(-5, 6)})
    text = " ".join(form.format(f"{weight:+d}", name) for weight, name in zip(weights, space.names, strict=True))
    sample = space.from_cube(np.random.default_rng(0).random((50, 2)))
    expected = [np.dot(weights, list(space.decode(point).values())) <= 0.5 for point in sample]
    assert Region(space, [f"{text} + 1 <= 1.5"]).holds(sample).tolist() == expected


def test_integers_under_an_equality_and_a_space_that_runs_out():
    study = run(
        ok.Study({"a": range(5), "b": range(5)}, noise=0, seed=0, constraints=["a + b = 6"]), lambda a, b: a * b, 6
    )
    assert sorted(map(tuple, points(study.trials))) == [(2, 4), (3, 3), (4, 2)]
    assert study.ask(2) == []


def test_limits_on_another_response():
    study = ok.Study(SQUARE, noise=0, seed=0, response="cost", limits={"strength": (0.5, None)})
    run(study, lambda x, y: {"cost": x + y, "strength": x * y * 2}, 24)
    assert study.best.value == pytest.approx(1, abs=0.02)
    assert study.trials[study.best.id].values["strength"] >= 0.5


def test_a_list_of_candidates(rng):
    table = pd.DataFrame(rng.random((300, 2)), columns=["x", "y"])
    study = run(ok.Study(candidates=table, noise=0, seed=0), bowl, 18, 3)
    assert {tuple(row) for row in points(study.trials)} <= set(map(tuple, table.to_numpy()))
    assert least_gap(study.trials) > 0
    assert study.best.value == bowl(table.x, table.y).min()


@pytest.mark.parametrize("noise", [0, None])
def test_an_optimum_on_the_boundary_is_not_suggested_again_even_across_a_restart(noise, tmp_path):
    study = run(ok.Study(SQUARE, noise=noise, seed=0, path=tmp_path), lambda x, y: x + y, 14)
    assert study.best.params == {"x": 0, "y": 0}
    study.ask(), study.ask()
    resumed = ok.Study.open(tmp_path)
    resumed.ask(), resumed.ask()
    assert [trial.status for trial in study.trials[14:]] == ["pending"] * 4
    assert least_gap(study.trials) > 1e-5


def test_a_batch_spreads_out():
    study = run(ok.Study(SQUARE, noise=0, seed=0), lambda x, y: np.sin(9 * x) * np.cos(7 * y), 8)
    assert least_gap(study.ask(5)) > 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_failing_region_is_avoided_and_no_value_is_made_up(seed):
    study = run(
        ok.Study(SQUARE, noise=0, seed=seed), lambda x, y: np.nan if x > 0.6 else (x - 0.9) ** 2 + (y - 0.5) ** 2, 40
    )
    failed = [trial for trial in study.trials if trial.status == "failed"]
    assert all(trial.value is None for trial in failed)
    assert len(study.model) == 40 - len(failed)
    assert sum(trial.params["x"] > 0.7 for trial in study.trials[10:]) <= 6  # of 30; chance gives 9, and greed all
    assert study.best.value < 0.12


@pytest.mark.filterwarnings("ignore:.*(lies outside|no result)")
def test_telling_is_safe_to_repeat_and_takes_any_point():
    study = ok.Study(SQUARE, seed=0)
    first, second = study.ask(2)
    for _ in range(2):
        study.tell(first, 1.5)
        study.tell(second.params, 2.5)
        study.tell({"x": 1.2, "y": 0}, 3.5)
        study.tell_table({"x": [0.5, 0.5, 0.1], "y": [0.5, 0.5, 0.1], "value": [4.0, 4.0, np.nan]})
    assert [trial.value for trial in study.trials] == [1.5, 2.5, 3.5, 4, 4]
    with pytest.raises(ok.InputError, match="already has the result"):
        study.tell(first.id, 9)
    with pytest.raises(ok.InputError, match=r"row 1: .*no trial with id 77"):
        study.tell_table([{"x": 0, "y": 0, "value": 1}, {"id": 77, "value": 1}])
    assert study.tell(first, 9, replace=True).value == 9
    assert len(study.trials) == 5
    assert study.ask(2, key="a") == study.ask(2, key="a")


def test_pending_trials_expire_and_can_still_be_told(monkeypatch):
    study = ok.Study(candidates={"x": [0.0, 1.0]}, expire_after="1h", noise=0)
    first = study.ask(2)[0]
    assert study.ask() == []
    set_wall_clock(monkeypatch, lambda: first.asked_at + 4000)
    assert [trial.status for trial in study.trials] == ["expired"] * 2
    assert len(study.ask()) == 1
    assert study.tell(first, 1.0).status == "done"


def test_a_killed_process_loses_nothing(tmp_path):
    script = (
        "import os, onlinekrig as ok\ns = ok.Study({'x': (0.0, 1.0)}, path='s')\na, b = s.ask(2)\ns.tell(a, "
        "0.25)\nos.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode
    assert [(t.status, t.value) for t in ok.Study({"x": (0.0, 1.0)}, path=tmp_path / "s").trials] == [
        ("done", 0.25),
        ("pending", None),
    ]
    with pytest.raises(ok.InputError, match="another space"):
        ok.Study(SQUARE, path=tmp_path / "s")


def test_the_outlook_turns_when_the_optimum_is_found():
    study = ok.Study(SQUARE, noise=0, seed=0)
    assert study.best is None
    assert not run(study, lambda x, y: np.sin(9 * x) * np.cos(7 * y), 10).outlook.converged
    assert "unlikely" in run(ok.Study(SQUARE, noise=0, seed=0), bowl, 25).outlook.text


def wave(x, y):
    return np.sin(5 * x) * np.cos(3 * y)


@pytest.mark.parametrize("goal", ["explore", "max_variance"])
def test_exploring_beats_a_latin_hypercube(goal, rng):
    at, errors = rng.random((2000, 2)), []
    for seed in range(3):
        plain, x = ok.Model(["x", "y"], noise=0), qmc.LatinHypercube(2, rng=seed).random(24)
        plain.observe(x, wave(*x.T))
        study = run(ok.Study(SQUARE, goal, noise=0, seed=seed), wave, 24)
        errors.append([np.std(model.predict_mean(at) - wave(*at.T)) for model in (study.model, plain)])
    assert np.mean(errors, axis=0)[0] < np.mean(errors, axis=0)[1]


def test_a_contour_is_traced_and_its_area_estimated():
    study = run(ok.Study(SQUARE, ok.Contour(0.36), noise=0, seed=0), lambda x, y: x**2 + y**2, 16)
    assert np.median(np.abs([trial.value - 0.36 for trial in study.trials[8:]])) < 0.05
    assert study.exceedance() == pytest.approx(1 - np.pi * 0.09, abs=0.005)
    np.testing.assert_allclose(study.exceedance([[0.1, 0.1], [0.9, 0.9]]), [0, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"space": {"x": (1, 0)}}, "low < high"),
        ({"space": {"x": ["a", "a"]}}, "distinct"),
        ({"space": {"id": (0, 1)}}, "taken"),
        ({"goal": "minimise"}, "did you mean 'minimize'"),
        ({"constraints": ["x + y >= 3"]}, "no point"),
        ({"constraints": ["x * y <= 1"]}, "sums of factors"),
        ({"constraints": ["x + z <= 1"]}, "no factor named 'z'"),
        ({"limits": {"s": (2, 1)}}, "low < high"),
    ],
)
def test_bad_plans_are_refused(arguments, message):
    with pytest.raises(ok.InputError, match=message):
        ok.Study(**{"space": SQUARE} | arguments)
