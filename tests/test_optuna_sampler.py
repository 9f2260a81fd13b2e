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
    study = optuna.create_study(directions=["minimize"] * 2, sampler=KrigingSampler())
    with pytest.raises(ok.InputError, match="one objective"):
        study.optimize(lambda trial: [trial.suggest_float("x", 0, 1)] * 2, 1)
