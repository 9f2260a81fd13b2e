"""Searching a list of candidates."""

import numpy as np

import onlinekrig as ok
from onlinekrig.design.choosing.criteria import mark_to_beat


def test_the_mark_is_the_last_of_the_shortlist_and_within_the_better_third():
    values = np.random.default_rng(0).permuted(np.tile(np.arange(30.0), (2, 1)), axis=1)
    assert mark_to_beat(values, 1).tolist() == [0, 0]
    assert mark_to_beat(values, 5).tolist() == [4, 4]
    assert mark_to_beat(np.array([5.0, 3.0, 9.0, 7.0]), 5) == 5
    assert mark_to_beat(np.array([5.0, 3.0]), 5) == 3


def test_the_runners_up_of_a_pool_are_run_soon_after_its_best():
    for seed in range(3):
        random = np.random.default_rng(seed)
        x = random.random((150, 3))
        costs = ((x - 0.4) ** 2).sum(axis=1) + 0.01 * random.normal(size=150)
        cost_at = dict(zip(x[:, 0], costs, strict=True))
        study = ok.Study(candidates=dict(zip("abc", x.T, strict=True)), seed=seed)
        for _ in range(22):
            (trial,) = study.ask()
            study.tell(trial, cost_at[trial.params["a"]])
        assert np.isin(np.sort(costs)[:5], [trial.value for trial in study.trials]).sum() >= 4
