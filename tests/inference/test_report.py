import json

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import dense
import onlinekrig as ok
from commands import run_command


def report_of(x, y, **options):
    model = ok.Model(list("abc")[: x.shape[1]], **options)
    model.observe(x, y)
    return model.fit()


@pytest.mark.parametrize("n", [200, 600])
def test_standard_errors_match_the_spread_of_repeated_fits(n, rng):
    x = rng.random((n, 1)) * 1000
    lower = np.linalg.cholesky(dense.matern(1.5, 4, 30)(x, x) + 0.25 * np.eye(n))
    fits = [
        report_of(x, lower @ rng.normal(size=n), covariance=ok.Matern(1.5), neighbors=20).parameters
        for _ in range(24 if n < 400 else 12)
    ]
    assert [estimated.name for estimated in fits[0]] == ["variance", "scale", "noise"]
    values, errors = np.array([[(e.value, e.std_error) for e in fit] for fit in fits]).T
    np.testing.assert_allclose(values.mean(axis=1), [4, 30, 0.25], rtol=0.25)
    np.testing.assert_allclose(np.log(errors.mean(axis=1) / values.std(axis=1, ddof=1)), 0, atol=np.log(2))


def test_range_skill_importance_and_likelihood(rng):
    x = rng.random((120, 3))
    y = np.sin(5 * x[:, 0]) + 0.3 * x[:, 1] + rng.normal(0, 0.05, 120)
    scale = np.array([0.5, 3, 50])
    report = report_of(x, y, covariance=ok.Exponential(1, scale), noise=0.0025)
    kernel = dense.matern(0.5, 1, scale)
    errors = [
        y[i] - dense.krige(kernel, np.delete(x, i, 0), np.delete(y, i), x[i : i + 1], 0.0025)[0][0] for i in range(120)
    ]
    np.testing.assert_allclose(list(report.practical_range.values()), scale * np.log(20), rtol=0.02)
    assert report.cross_validation["y"]["skill"] == pytest.approx(1 - np.mean(np.square(errors)) / y.var())
    assert report.importance["a"] > 0.9 > report.importance["b"] > 5 * report.importance["c"]
    assert report.log_likelihood == pytest.approx(
        -dense.restricted_cost(kernel(x, x) + 0.0025 * np.eye(120), dense.constant(x), y)
    )
    assert report.warnings == []


@pytest.mark.parametrize(
    ("response", "options", "words"),
    [
        (lambda x, rng: rng.normal(size=len(x)), {}, "nearly pure noise"),
        (lambda x, rng: rng.normal(size=len(x)), {"neighbors": 20}, "close to flat"),
        (lambda x, rng: np.exp(6 * x[:, 0] * x[:, 1]), {}, "skewed"),
        (
            lambda x, rng: x[:, 0],
            {"covariance": ok.Gaussian(scale=ok.Estimate(bounds=(0.01, 0.1)))},
            "scale is at its upper bound",
        ),
        (lambda x, rng: np.full(len(x), 2.0), {}, "not yet known"),
        (lambda x, rng: rng.normal(size=len(x)), {"covariance": ok.Gaussian(0.01, 0.01), "noise": 0.01}, "too narrow"),
    ],
)
def test_warnings_say_what_is_wrong(response, options, words, rng):
    x = rng.random((100, 2))
    report = report_of(x, response(x, rng), **options)
    assert words in str(report)
    assert any(words in warning for warning in json.loads(json.dumps(report.to_dict(), allow_nan=False))["warnings"])


def test_a_search_that_is_cut_short_is_reported(rng, monkeypatch):
    monkeypatch.setattr("onlinekrig.fitting.optimize._MAX_ITERATIONS", 1)
    x = rng.random((50, 2))
    assert "did not converge" in str(report_of(x, np.sin(9 * x[:, 0]), covariance=ok.Matern()))


def test_the_variogram_equals_its_definition_and_sees_direction(rng):
    x = rng.random((150, 2))
    y = np.sin(8 * x[:, 0]) + rng.normal(0, 0.05, 150)
    model = ok.Model(["a", "b"], covariance=ok.Exponential(2, 0.3), noise=0.1)
    model.observe(x, y)
    distance, found = pdist(x), model.variogram(bins=1)
    near = distance <= distance.max() / 2
    expected = [
        distance[near].mean(),
        pdist(y[:, None], "sqeuclidean")[near].mean() / 2,
        np.mean(2.1 - 2 * np.exp(-distance[near] / 0.3)),
        near.sum(),
    ]
    np.testing.assert_allclose(np.ravel([found.distance, found.semivariance, found.model, found.pairs]), expected)
    assert model.variogram(direction=0).semivariance[5] > 4 * model.variogram(direction=90).semivariance[5]


@pytest.mark.long
def test_the_check_command_reports_and_draws(tmp_path, rng):
    x = rng.random((60, 2))
    np.savetxt(
        tmp_path / "d.csv", np.column_stack([x, np.sin(5 * x[:, 0])]), delimiter=",", header="a,b,z", comments=""
    )
    done = run_command(
        "check", "d.csv", "--factors", "a,b", "--response", "z", "--plot", "c.png", "--json", cwd=tmp_path
    )
    assert json.loads(done.stdout)["cross_validation"]["z"]["skill"] > 0.99
    assert (tmp_path / "c.png").stat().st_size > 20_000
