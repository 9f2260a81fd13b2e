"""Pickling and copying a study."""

import copy
import pickle

import numpy as np
import pytest

import onlinekrig as ok

SPACE = {"x": (0.0, 1.0), "kind": ["a", "b"]}


def unpickled(study):
    return pickle.loads(pickle.dumps(study))


def experiment(x, kind):
    if x > 0.85:
        return {"value": np.nan, "cost": np.nan}
    return {"value": np.exp(8 * (x - 0.3) ** 2) + (kind == "b"), "cost": x}


def run(study, count):
    for _ in range(count):
        (trial,) = study.ask()
        study.tell(trial, experiment(**trial.params))
    return [trial.params for trial in study.trials]


@pytest.mark.parametrize("duplicate", [unpickled, copy.deepcopy])
@pytest.mark.parametrize("results", [0, 12])
def test_a_copy_is_independent_and_asks_the_same_next_trials(duplicate, results):
    study = ok.Study(SPACE, noise=0, limits={"cost": (None, 0.6)})
    run(study, results)
    study.ask(key="pending")  # this leaves fits behind, from which the next ones start
    before, model = study.trials, study.model
    twin = duplicate(study)
    assert twin.trials == before
    assert twin.model is not model

    asked = run(twin, 3)
    assert study.trials == before
    assert run(study, 3) == asked
    assert twin.best == study.best


@pytest.mark.parametrize("duplicate", [unpickled, copy.deepcopy])
def test_a_study_in_a_folder_says_how_to_share_it(duplicate, tmp_path):
    with pytest.raises(TypeError, match=r"cannot be pickled or copied.*Study\.open"):
        duplicate(ok.Study(SPACE, path=tmp_path))
