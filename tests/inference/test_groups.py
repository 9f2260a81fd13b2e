"""Leaving out groups and blocks."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dense
import onlinekrig as ok
from onlinekrig.cli import app

KERNEL = dense.matern(1.5, 2.0, 0.3)


def model_of(x, y, neighbors="auto"):
    model = ok.Model(["a", "b"], "v", covariance=ok.Matern(1.5, 2.0, 0.3), noise=0.1, neighbors=neighbors)
    model.observe(x, y)
    return model


def solved_without(x, y, labels):
    mean, variance = np.zeros((2, len(x)))
    for label in set(labels):
        own = labels == label
        mean[own], variance[own] = dense.krige(KERNEL, x[~own], y[~own], x[own], noise=0.1)
    return mean, variance


@pytest.mark.parametrize("neighbors", [None, 400])
def test_groups_equal_a_dense_solve_with_replicates_across_them(neighbors, rng):
    x, y, labels = rng.random((40, 2)), rng.normal(size=40), rng.choice(list("pqrs"), 40)
    x[30:], labels[:2] = x[:10], ["y", "z"]
    model = model_of(x, y, neighbors)
    before = model.predict(x)
    for reader in (model, model.snapshot()):
        dense.assert_matches(reader.cross_validate(groups=labels), solved_without(x, y, labels), 1e-7)
    dense.assert_matches(model.predict(x), before)


def test_groups_of_many_rows_are_close_to_a_dense_solve(rng):
    x = rng.random((2100, 2))
    y, labels = np.sin(5 * x[:, 0]) + rng.normal(0, 0.3, 2100), x[:, 0] % 0.2 < 0.05

    def kernel(a, b):
        lags = np.sqrt(3) * dense.cdist(a, b) / 0.3
        return 2 * (1 + lags) * np.exp(-lags)

    found = model_of(x, y).cross_validate(groups=labels)
    mean, variance = dense.krige(kernel, x[~labels], y[~labels], x[labels], noise=0.1)
    assert np.abs((found.mean[labels] - mean) / np.sqrt(variance)).mean() < 0.1
    assert found.variance[labels] == pytest.approx(variance, rel=0.1)


def test_blocks_are_compact(rng):
    corner = rng.permutation(np.arange(40) % 4)
    x, y = np.c_[corner % 2, corner // 2] + rng.random((40, 2)) / 3, rng.normal(size=40)
    dense.assert_matches(model_of(x, y).cross_validate(blocks=4), solved_without(x, y, corner), 1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": [1, 2]}, "one label for each"),
        ({"groups": [1, 1, 1]}, "two different"),
        ({"groups": [1, None, 2]}, "missing"),
        ({"groups": [1, 2, 3], "blocks": 2}, "not both"),
        ({"blocks": 4}, "from 2 to the 3"),
        ({"blocks": 2.5}, "whole number"),
    ],
)
def test_bad_groups_are_refused(arguments, message, rng):
    with pytest.raises(ok.InputError, match=message):
        model_of(rng.random((3, 2)), rng.random(3)).cross_validate(**arguments)


def test_check_scores_groups_and_blocks(tmp_path, rng):
    table = pd.DataFrame({"a": rng.random(30), "b": rng.random(30), "crew": list("pqr") * 10})
    table["v"] = (np.sin(4 * table.a) + rng.normal(0, 0.1, 30)).where(table.index != 4)
    table.to_csv(tmp_path / "t.csv", index=False)
    command = ["check", str(tmp_path / "t.csv"), "--factors", "a,b", "--response", "v", "--groups", "crew"]
    found = json.loads(CliRunner().invoke(app, [*command, "--blocks", "3", "--json"]).stdout)
    table = table.dropna()
    model = ok.Model(["a", "b"], "v")
    model.observe(table[["a", "b", "v"]])
    for key, arguments in (("group_validation", {"groups": table.crew}), ("block_validation", {"blocks": 3})):
        errors = model.cross_validate(**arguments).mean - table.v
        assert found[key]["v"]["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    assert "Leave-group-out v: RMSE" in CliRunner().invoke(app, command).stdout
