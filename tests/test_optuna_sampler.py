import copy
import math

import optuna
import pytest

import onlinekrig as ok
from onlinekrig.optuna import KrigingSampler


def new(direction="minimize", **options):
    return optuna.create_study(direction=direction, sampler=KrigingSampler(seed=0, noise=0, **options))


def test_it_suggests_what_a_study_would():
    theirs, ours = new("maximize"), ok.Study({"x": (0, 1)}, "maximize", noise=0, seed=0)
    theirs.enqueue_trial({"x": 0.9})
    theirs.optimize(lambda trial: math.sin(5 * trial.suggest_float("x", 0, 1)), 8)
    ours.tell({"x": 0.9}, math.sin(4.5))
    for _ in range(7):
        (trial,) = ours.ask()
        ours.tell(trial, math.sin(5 * trial.params["x"]))
    assert [trial.params for trial in theirs.trials] == [trial.params for trial in ours.trials]
    assert theirs.best_value > 0.99


def test_every_kind_of_parameter(monkeypatch):
    def objective(trial):
        trial.suggest_int("fixed", 3, 3)
        return (
            (math.log10(trial.suggest_float("rate", 1e-5, 1, log=True)) + 3) ** 2
            + 4 * (trial.suggest_float("id", 0.1, 0.7, step=0.1) - 0.7) ** 2
            + ((trial.suggest_int("value", 10, 50, step=5) - 25) / 20) ** 2
            + math.log10(trial.suggest_int("width", 1, 100, log=True) / 10) ** 2
            + (trial.suggest_categorical("kind", [None, True, "True"]) is not None)
        )

    study = new()
    study.optimize(objective, 1)
    monkeypatch.setattr(KrigingSampler, "sample_independent", None)  # where Optuna would silently fall back
    study.optimize(objective, 34)
    assert study.best_value < 0.2 and len(study.sampler._mirrors) == 1


def test_running_failed_and_pruned_trials_are_not_repeated():
    study, space = new(), {"k": optuna.distributions.IntDistribution(0, 7)}
    study.tell(study.ask(space), 1.0)
    study.tell(study.ask(space), state=optuna.trial.TrialState.FAIL)
    study.tell(study.ask(space), state=optuna.trial.TrialState.PRUNED)
    study.tell(study.ask(space), math.inf)
    study.ask(space), study.ask(space)
    study.sampler = copy.deepcopy(study.sampler)  # like another process, it knows only what is stored
    study.ask(space), study.ask(space)
    assert sorted(trial.params["k"] for trial in study.trials) == list(range(8))
    assert study.ask(space).params["k"] in range(8)


def test_conditional_space_on_threads():
    def objective(trial):
        if trial.suggest_categorical("branch", ["flat", "bowl"]) == "flat":
            return 5 + trial.suggest_float("tilt", 0, 1)
        return (trial.suggest_float("x", -2, 2) - 1) ** 2

    study = optuna.create_study(sampler=KrigingSampler(seed=0))
    study.optimize(objective, 40, n_jobs=3)
    assert sum(trial.value < 0.01 for trial in study.trials) >= 6  # chance would give one


def test_refusals():
    with pytest.raises(ok.InputError, match="noise"):
        KrigingSampler(noise=-1)
    study = optuna.create_study(directions=["minimize"] * 5, sampler=KrigingSampler())
    with pytest.raises(ok.InputError, match="up to 4 objectives"):
        study.optimize(lambda trial: [trial.suggest_float("x", 0, 1)] * 5, 1)
    with pytest.raises(ok.InputError, match="constraints_func"):
        KrigingSampler(constraints_func=[0])


needs_optuna_5 = pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="it needs Optuna 5")


def test_several_objectives_under_a_constraints_func():
    def objective(trial):
        a, b = trial.suggest_float("a", 0, 1), trial.suggest_float("b", 0, 1)
        return a - (b - 0.3) ** 2, a**2 + (b - 0.3) ** 2

    sampler = KrigingSampler(seed=0, noise=0, constraints_func=lambda trial: [trial.params["a"] - 0.6])
    study = optuna.create_study(directions=["maximize", "minimize"], sampler=sampler)
    study.optimize(objective, 16)
    found = sorted(trial.params["a"] for trial in study.best_trials if abs(trial.params["b"] - 0.3) < 0.05)
    assert len(found) >= 6 and found[0] < 0.2 and 0.55 < found[-1] <= 0.6


@needs_optuna_5
@pytest.mark.parametrize("others", [0, pytest.param(20, marks=pytest.mark.long)])
def test_constraints_set_on_trials(others):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        for number in range(others):
            trial.set_constraint(f"a{number}", x - 2 - number)
        trial.set_constraint("least", 0.5 - x)
        return x

    study = optuna.create_study(sampler=KrigingSampler(seed=0))
    study.optimize(objective, 14)
    assert 0.5 <= study.best_value <= 0.52


@needs_optuna_5
def test_a_constraint_that_a_trial_lacks_is_kept():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if trial.suggest_categorical("kind", ["checked", "free"]) == "checked":
            trial.set_constraint("least", math.inf if x < 0.1 else 0.7 - x)
        return (x - 0.2) ** 2

    study = new()
    study.optimize(objective, 14)
    assert study.best_params["kind"] == "free" and study.best_value < 1e-3


@pytest.mark.filterwarnings("ignore:Choices for a categorical distribution")
def test_unhashable_choices_and_ordered_steps():
    def objective(trial):
        layers = trial.suggest_categorical("layers", [[64], [64, 64], {"wide": 1}])
        rate = trial.suggest_categorical("rates", [[1], [2]])[0] if len(layers) == 2 else 3
        return rate + (trial.suggest_int("size", 0, 500, step=5) - 185) ** 2 / 1e4

    study = optuna.create_study(sampler=KrigingSampler(seed=0))
    study.optimize(objective, 24)
    assert study.best_params["layers"] == [64, 64] and study.best_value < 1.05
