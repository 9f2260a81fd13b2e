"""Factors that are held for a context or a whole plate."""

import numpy as np
import pytest

import onlinekrig as ok

SPACE = {"oven": (100.0, 200.0), "x": (0.0, 1.0)}


def loss(oven, x):
    """The best x rises with the oven, and a cool oven is better."""
    return 4 * (x - (oven - 100) / 100) ** 2 + oven / 100


def informed(goal="minimize", **options):
    study = ok.Study(SPACE, goal, seed=0, **{"noise": 0} | options)
    for trial in study.ask(16):
        study.tell(trial, loss(**trial.params))
    return study


def values(trials, name):
    return [trial.params[name] for trial in trials]


def test_a_poor_context_is_optimized_within_itself():
    study = informed()
    for _ in range(3):
        (trial,) = study.ask(fixed={"oven": 171.3})
        study.tell(trial, loss(**trial.params))
    assert values(study.trials[-3:], "oven") == [171.3] * 3
    assert min(abs(x - 0.713) for x in values(study.trials[-3:], "x")) < 0.02


@pytest.mark.long
@pytest.mark.parametrize(
    ("goal", "noise"), [("minimize", 0), ("minimize", None), ("explore", 0), ("max_variance", 0), (ok.Contour(2), 0)]
)
def test_every_goal_holds_a_factor_for_a_plate(goal, noise):
    plate = informed(goal, noise=noise).ask(3, fixed={"oven": 135})
    assert values(plate, "oven") == [135] * 3
    assert len(set(values(plate, "x"))) > 1


@pytest.mark.parametrize("step", [None, 0.05])
def test_a_held_part_of_a_mixture(step):
    space = dict.fromkeys("abc", ok.Range(0, 1, step=step)) | {"d": (0.0, 1.0)}
    study = ok.Study(space, noise=0, seed=0, initial=5, constraints=["a + b + c = 1"])
    for count in (5, 2):
        for trial in study.ask(count, fixed={"a": 0.3}):
            study.tell(trial, (trial.params["b"] - 0.2) ** 2 + trial.params["d"])
    assert set(values(study.trials, "a")) == {0.3}
    np.testing.assert_allclose(np.add(values(study.trials, "b"), values(study.trials, "c")), 0.7)
    pure = study.ask(2, fixed={"a": 1})
    np.testing.assert_allclose(values(pure, "b") + values(pure, "c"), 0, atol=1e-9)
    with pytest.raises(ok.InputError, match=r"no point with a = 0\.7, b = 0\.5"):
        study.ask(fixed={"a": 0.7, "b": 0.5})


def test_candidates_of_one_context():
    study = ok.Study(candidates={"lot": list("aabbb"), "x": [1.0, 2, 1, 2, 3]}, noise=0)
    assert sorted(values(study.ask(5, fixed={"lot": "b"}), "x")) == [1, 2, 3]
    with pytest.raises(ok.InputError, match=r"no candidate has x = 1\.5"):
        study.ask(fixed={"x": 1.5})


def test_a_key_repeats_only_its_own_context():
    study = ok.Study(SPACE)
    plate = study.ask(2, key="monday", fixed={"oven": 135})
    assert study.ask(2, key="monday", fixed={"oven": "135"}) == plate
    with pytest.raises(ok.InputError, match="oven = 135"):
        study.ask(2, key="monday", fixed={"oven": 150})


@pytest.mark.long
def test_the_study_chooses_one_value_for_each_plate():
    study = ok.Study({"oven": ok.Ordered([120, 140, 160]), "x": (0.0, 1.0)}, noise=0, seed=0, initial=12)
    ovens = []
    for _ in range(4):
        plate = study.ask(4, same=["oven"])
        (oven,) = set(values(plate, "oven"))
        ovens.append(oven)
        for trial in plate:
            study.tell(trial, (trial.params["x"] - 0.4) ** 2 - oven / 100)
    assert (sorted(ovens[:3]), ovens[3]) == ([120, 140, 160], 160)


def test_the_best_for_a_context_that_was_never_run_comes_from_the_model():
    study = informed()
    best = study.best_for({"oven": 171.3})
    assert (best.id, best.value, best.params) == (None, None, {"oven": 171.3, "x": pytest.approx(0.713, abs=0.03)})
    assert abs(best.mean - loss(**best.params)) < 3 * best.std < 0.2
    poor = study.tell({"oven": 171.3, "x": 0.1}, loss(171.3, 0.1))
    assert study.best_for({"oven": 171.3}).id is None
    good = study.tell({"oven": 171.3, "x": 0.713}, loss(171.3, 0.713))
    assert study.best_for({"oven": 171.3}).id == good.id
    assert study.best_for(poor.params).id == poor.id


def test_the_best_for_a_context_keeps_the_limits():
    study = ok.Study(SPACE, "maximize", noise=0, seed=0, limits={"cost": (None, 1)})
    assert study.best_for({"oven": 150}) is None
    for trial in study.ask(14):
        oven, x = trial.params.values()
        study.tell(trial, {"value": x + oven / 100, "cost": x * oven / 100 + 0.25})
    assert 0.45 < study.best_for({"oven": 150}).params["x"] <= 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"owen": 135}}, "did you mean 'oven'"),
        ({"fixed": {"oven": 300}}, "outside its range"),
        ({"fixed": {"oven": 137}}, "nearest setting is 135"),
        ({"fixed": {"oven": float("nan")}}, "finite"),
        ({"fixed": {"gas": "neon"}}, "neon"),
        ({"fixed": ["oven"]}, "mapping"),
        ({"same": ["owen"]}, "did you mean 'oven'"),
    ],
)
def test_a_bad_context_asks_for_nothing(options, message):
    study = ok.Study({"oven": ok.Range(100, 200, step=5), "gas": ["air", "argon"]})
    with pytest.raises(ok.InputError, match=message):
        study.ask(2, **options)
    assert study.trials == []


def test_the_best_for_a_context_is_the_nearest_to_a_target():
    study = ok.Study({"lot": ["a", "b"], "x": (0.0, 1.0)}, ok.Target(5), noise=0)
    study.tell_table({"lot": list("aabb"), "x": [0.1, 0.9, 0.1, 0.9], "value": [5.0, 9.0, 1.0, 6.0]})
    assert (study.best.id, study.best_for({"lot": "b"}).id) == (0, 3)
