import csv
import io
import pickle
from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import onlinekrig as ok
from onlinekrig.design.bench.trial_rows import columns_of
from onlinekrig.design.choosing.batch_gain import BatchGain, Limited
from onlinekrig.design.choosing.standings import NEW, TAKEN, Standings
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.study import plan_of
from onlinekrig.design.study_tables import write_csv
from onlinekrig.design.surrogates.fantasies import Fantasies
from onlinekrig.design.surrogates.learner import Learner

SQUARE = {"x": (0.0, 1.0), "y": (0.0, 1.0)}


def points(trials):
    return np.array([list(trial.params.values()) for trial in trials], float)


def surrogate(x, y, noise):
    return Learner(DesignSpace(SQUARE), noise, (0.0,), may_be_smooth=False).fit(x, y)


def joint_draws(model, at, rng, count=400_000):
    return rng.multivariate_normal(model.moments(at).mean, model.covariance(at, at), count)


def test_the_exact_gain_is_the_increment_of_the_expected_improvement_within_limits(rng):
    x, anywhere = rng.random((6, 2)), rng.random((200, 2))
    cost, impurity = np.sin(6 * x[:, 0]) * x[:, 1], np.cos(7 * x[:, 1])
    goal, limited, level = surrogate(x, cost, 0), surrogate(x, impurity, 0), np.median(impurity)
    alone = BatchGain.of(
        Fantasies.of(goal, x[:0], rng), [Limited.of(Fantasies.of(limited, x[:0], rng), None, level)], x
    )
    promising = anywhere[np.argsort(-alone(anywhere, False)[0])]  # elsewhere a gain is too rare to be sampled
    pending, at = promising[:9:3], promising[1:33:4]
    limits = [Limited.of(Fantasies.of(limited, pending, rng, 20_000), None, level)]
    gain = BatchGain.of(Fantasies.of(goal, pending, rng, 20_000), limits, np.vstack([x, pending]))

    new = np.vstack([pending, at])
    costs = np.where(joint_draws(limited, new, rng) <= limited.warp.at(level), joint_draws(goal, new, rng), np.inf)
    so_far = goal.warp(cost)[impurity <= level].min()
    best = np.minimum(so_far, costs[:, :3].min(axis=1))
    expected = np.maximum(best[:, None] - costs[:, 3:], 0).mean(axis=0)
    np.testing.assert_allclose(np.exp(gain(at, False)[0]), expected, atol=0.03 * expected.max())
    assert gain.of_pending() == pytest.approx(np.mean(so_far - best), rel=0.05)


def test_a_replicate_gains_what_refitting_to_its_reading_would(rng):
    x, y = np.array([[0.1, 0.1], [0.9, 0.9], [0.1, 0.9], [0.9, 0.1], [0.5, 0.5]]), np.array([0, 0.2, 9, 9, 8])
    model = surrogate(x, y, 0.3)
    gain = BatchGain.of(Fantasies.of(model, x[:0], rng, 2), [], x)
    means = model.moments(x).mean
    for point, log_gain in zip(x[:2], gain.of_repeating(x[:2]), strict=True):
        after = Fantasies.of(model, point[None], rng, 50_000).row_means
        assert np.exp(log_gain) == pytest.approx(means.min() - after.min(axis=0).mean(), rel=0.01)
    assert gain.of_repeating(x[2:]).max() < -20


@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_gradient_of_the_gain_equals_finite_differences(noise, rng):
    x, pending, at = rng.random((10, 2)), rng.random((3, 2)), rng.random((6, 2))
    goal = Fantasies.of(surrogate(x, np.sin(5 * x[:, 0]) + x[:, 1], noise), pending, rng)
    limit = Limited.of(Fantasies.of(surrogate(x, np.cos(6 * x[:, 1]), noise), pending, rng), -0.5, 0.7)
    gain = BatchGain.of(goal, [limit], np.vstack([x, pending]), shortlist=2).adding(rng.random(2), rng)
    steps = [(gain(at + h, False)[0] - gain(at - h, False)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(gain(at, True)[1], np.transpose(steps), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_second_plate_holds_distinct_recipes(seed):
    rng, study = np.random.default_rng(seed), ok.Study(dict.fromkeys("abc", (0.0, 1.0)), "maximize", seed=seed)

    def response(recipes):
        return 90 * np.exp(-4 * ((recipes - [0.3, 0.6, 0.7]) ** 2).sum(axis=1))

    first = study.ask(24)
    study.tell_table({"id": range(24), "value": response(points(first)) + rng.normal(size=24)})
    plate = points(study.ask(24))
    assert len(np.unique(plate.round(2), axis=0)) >= 22
    assert response(plate).max() > 89.5


@pytest.mark.parametrize("noise", [0, None])
def test_asks_without_a_tell_give_different_points(noise):
    study = ok.Study({"x": (0.0, 1.0)}, noise=noise, seed=0)
    for trial in study.ask(10):
        study.tell(trial, np.sin(9 * trial.params["x"]))
    asked = points([study.ask()[0] for _ in range(4)])
    assert pdist(asked).min() > 1e-3
    assert np.sin(9 * asked).min() < -0.999


def close_rivals(**options):
    study = ok.Study({"kind": list("abcd")}, "maximize", noise=1.0, seed=0, **options)
    study.tell_table({"kind": list("abcd"), "value": [20.0, 19.8, 3.0, 0.0]})
    return study


def test_replicates_go_to_close_rivals_and_are_marked_everywhere(tmp_path):
    study = close_rivals(path=tmp_path)
    asked = study.ask(6)
    assert {(trial.params["kind"], trial.replicate_of) for trial in asked} == {("a", 0), ("b", 1)}
    assert ok.Study.open(tmp_path).trials[4:] == asked

    marks = [trial.replicate_of for trial in asked]
    assert study.to_frame()["replicate_of"].dropna().tolist() == marks
    sheet = io.StringIO()
    write_csv(columns_of(plan_of(study), asked), sheet)
    rows = list(csv.DictReader(io.StringIO(sheet.getvalue())))
    assert [int(row["replicate_of"]) for row in rows] == marks
    assert [trial.replicate_of for trial in study.tell_table([row | {"value": 20} for row in rows])] == marks


def test_a_replicate_that_cannot_pay_is_not_asked_for_twice():
    study = ok.Study({"kind": list("abc")}, noise=1e-6, seed=0)
    study.tell_table({"kind": list("abc"), "value": [1.0, 2.0, 3.0]})
    assert sorted(trial.params["kind"] for trial in study.ask(10)) == list("abc")


@pytest.mark.parametrize("goal", ["maximize", "max_variance"])
def test_a_noisy_batch_holds_exact_replicates_and_no_near_copies(goal, rng):
    study = ok.Study({"x": (0.0, 1.0)}, goal, noise=0.09, seed=1)
    x = np.linspace(0, 1, 8)
    study.tell_table({"x": x, "value": 2 * (2 * x - 1) ** 2 + rng.normal(0, 0.1, 8)})
    asked = study.ask(12)
    trials = study.trials
    for trial in asked:
        if trial.replicate_of is None:
            assert cdist(points([trial]), points(trials[: trial.id])).min() > 2e-3
        else:
            assert trial.params == trials[trial.replicate_of].params
    assert any(trial.replicate_of is not None for trial in asked)


@pytest.mark.long
def test_a_batch_of_mixtures_keeps_to_limits_and_away_from_failures():
    space = {**dict.fromkeys("abc", (0.0, 1.0)), "cure": ["air", "oven"]}
    study = ok.Study(space, "maximize", constraints=["a + b + c = 1"], limits={"cost": (None, 0.5)}, noise=0, seed=3)
    for count in (16, 6, 6):
        asked = study.ask(count)
        for trial in asked:
            a, b, c, cure = trial.params.values()
            assert a + b + c == pytest.approx(1)
            if c > 0.6:
                study.fail(trial)
            else:
                study.tell(trial, {"value": a - (b - 0.3) ** 2 + 0.2 * (cure == "oven"), "cost": a})
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 28
    assert all(trial.status == "done" for trial in study.trials[-6:])
    assert study.best.value > 0.69


def test_a_batch_uses_up_candidates_and_holds_what_is_fixed():
    pool = {"x": np.tile(np.linspace(0, 1, 12), 2), "oven": np.repeat([100, 200], 12)}
    study = ok.Study(candidates=pool, noise=0, seed=0)
    for trial in study.ask(6):
        study.tell(trial, (trial.params["x"] - 0.4) ** 2 + trial.params["oven"] / 1000)
    assert {trial.params["oven"] for trial in study.ask(4, fixed={"oven": 200})} == {200}
    assert len(study.ask(50)) == 14
    assert len(np.unique(points(study.trials), axis=0)) == 24


def test_a_copy_asks_for_the_same_batch():
    study = close_rivals()
    study.ask(2)
    copy = pickle.loads(pickle.dumps(study))
    assert [trial.params for trial in copy.ask(3)] == [trial.params for trial in study.ask(3)]


@pytest.mark.long
def test_a_noisy_limit_does_not_fill_a_plate_with_replicates(rng):
    limits = {"impurity": (None, 0.3)}
    study = ok.Study(dict.fromkeys("abc", (0.0, 1.0)), "maximize", constraints=["a+b+c=1"], limits=limits, seed=0)
    a, b, c = rng.dirichlet(np.ones(3), 30).T
    errors = rng.normal(0, 0.03, (2, 30))
    study.tell_table({"a": a, "b": b, "c": c, "value": a + b / 2 + errors[0], "impurity": a * a + errors[1]})
    asked = study.ask(8)
    assert sum(trial.replicate_of is None for trial in asked) >= 7
    assert np.median(points(asked)[:, 0]) == pytest.approx(np.sqrt(0.3), abs=0.05)


@pytest.mark.long
def test_a_large_batch_both_closes_in_and_looks_afield(rng):
    study = ok.Study(SQUARE, noise=0, seed=0)
    x = rng.random((14, 2))
    study.tell_table({"x": x[:, 0], "y": x[:, 1], "value": ((x - 0.4) ** 2).sum(axis=1)})
    asked = points(study.ask(40))
    misses = np.linalg.norm(asked - 0.4, axis=1)
    assert misses.min() < 0.004
    assert misses.max() > 0.2
    assert pdist(asked).min() > 1e-3


@pytest.mark.parametrize("count", [10, 400])
def test_standings_score_again_only_what_could_lead(count):
    pool, scored = np.arange(count, dtype=float)[:, None], []

    def judge(best, given):
        scored.append(len(given))
        return np.minimum(given[:, 0], 2 * best - given[:, 0]), np.where(given[:, 0] == count - 1, TAKEN, NEW)

    standings = Standings(pool, partial(judge, count))
    assert standings.leader(partial(judge, count)).point == count - 2
    standings.age()
    assert standings.leader(partial(judge, count - 7)).point == count - 7
    assert sum(scored[1:]) < min(count, 100)
