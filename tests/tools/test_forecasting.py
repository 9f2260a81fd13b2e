import io

import numpy as np
import pandas as pd
import pytest

import dense
import onlinekrig as ok
from commands import run_command
from onlinekrig.cli import app

GIVEN = {"covariance": ok.Matern(2.5, 1.0, 2.0), "noise": 0.01}


def plant(rng, n):
    """The input, the readings, and what the readings were before their noise of 0.05."""
    u, y, clean = rng.uniform(-1, 1, n), np.zeros(n), np.zeros(n)
    for t in range(2, n):
        clean[t] = np.sin(2 * y[t - 1]) / 2 - 0.3 * y[t - 2] + u[t] ** 3
        y[t] = clean[t] + rng.normal(0, 0.05)
    return u, y, clean


def test_one_step_forecasts_learn_a_nonlinear_system(rng):
    u, y, clean = plant(rng, 220)
    forecaster = ok.Forecaster("y", 2, {"u": [0]}, covariance=ok.Gaussian())
    assert forecaster.model.factors == ["y[-1]", "y[-2]", "u[0]"]
    assert forecaster.observe(y[:150], {"u": u[:150]}).skipped == 2
    ahead, scores = [], []
    for t in range(150, 220):
        ahead.append(forecaster.forecast(1, {"u": u[t]}).mean[0])
        seen = forecaster.observe(y[t], {"u": u[t]})
        assert seen.forecast[0] == pytest.approx(ahead[-1], abs=1e-6)
        scores.append(seen.score[0])
    assert np.sqrt(np.mean((ahead - clean[150:]) ** 2)) < 0.04 < clean.std() / 10
    assert 0.75 < np.std(scores) < 1.3


def test_one_step_is_kriging_on_the_lags_and_a_gap_skips_what_needs_it(rng):
    u, y, _ = plant(rng, 30)
    y[10] = np.nan
    forecaster = ok.Forecaster("y", [1, 3], {"u": 1}, **GIVEN)
    assert sum(forecaster.observe(y[part], {"u": u[part]}).skipped for part in np.split(np.arange(30), [1, 12])) == 6
    t = np.setdiff1d(np.arange(3, 31), [10, 11, 13])
    x = np.column_stack([y[t - 1], y[t - 3], u[t - 1]])
    mean, variance = dense.krige(dense.matern(2.5, 1.0, 2.0), x[:-1], y[t[:-1]], x[-1:], 0.01)
    dense.assert_matches(forecaster.forecast(), (mean, variance + 0.01))
    with pytest.raises(ok.InputError, match=r"step 2 needs u\[-1\]"):
        forecaster.forecast(2)


def test_intervals_cover_the_true_system_s_futures(rng):
    def step(y):
        return 0.6 * y + 0.3 * np.sin(y) + rng.normal(0, 0.3, np.shape(y))

    y = [0.0]
    for _ in range(300):
        y.append(step(y[-1]))
    forecaster = ok.Forecaster(covariance=ok.Gaussian())
    forecaster.observe(y)
    ahead, futures = forecaster.forecast(8), np.full(4000, y[-1])
    for low, high in zip(*ahead.interval(0.9), strict=True):
        futures = step(futures)
        assert 0.83 < np.mean((low < futures) & (futures < high)) < 0.96
    assert ahead.std[-1] > 1.5 * ahead.std[0]
    np.testing.assert_array_equal(forecaster.forecast(8).mean, ahead.mean)


def test_support_vectors_follow_their_mean(rng):
    y = plant(rng, 40)[1]
    forecaster = ok.Forecaster(method=ok.SupportVectors(), **GIVEN)
    forecaster.observe(y)
    ahead = forecaster.forecast(3)
    np.testing.assert_allclose(ahead.mean, forecaster.model.predict_mean([y[-1], *ahead.mean[:2]]), atol=1e-9)
    assert np.isnan(ahead.std).all()


def test_a_transformed_series_has_positive_intervals(rng):
    y = np.exp(rng.normal(size=40))
    forecaster = ok.Forecaster(transform="log", covariance=ok.Matern(2.5, 0.1, 2.0), noise=1.0)
    forecaster.observe(y)
    low, high = forecaster.forecast(4).interval()
    assert (low > 0).all()
    np.testing.assert_allclose([low[:1], high[:1]], forecaster.model.predict(y[-1:], include_noise=True).interval())


@pytest.mark.parametrize(
    "given",
    [{"lags": 0}, {"lags": [0]}, {"lags": 1.5}, {"inputs": {"u": 0}}, {"inputs": ["u"]}, {"inputs": {"y": [0]}}],
)
def test_bad_lags_are_refused(given):
    with pytest.raises(ok.InputError, match="lags"):
        ok.Forecaster(**given)


def test_a_refused_step_leaves_the_history_alone(rng):
    u, y, _ = plant(rng, 20)
    forecaster = ok.Forecaster("y", 1, {"u": 1}, **GIVEN)
    forecaster.observe(y, {"u": u})
    before = forecaster.forecast()
    for values, inputs in (1.0, None), (1.0, [0.5]), (np.inf, {"u": 0}), ([1, 2], {"u": [1, 2, 3]}):
        with pytest.raises(ok.InputError):
            forecaster.observe(values, inputs)
    dense.assert_matches(forecaster.forecast(), before)


def test_the_command_gives_python_s_forecast(rng, tmp_path):
    u, y, _ = plant(rng, 43)
    pd.DataFrame({"level": y[:40], "u": u[:40]}).to_csv(tmp_path / "past.csv")
    pd.DataFrame({"u": u[40:]}).to_csv(tmp_path / "plan.csv")
    (tmp_path / "spec.toml").write_text(
        'lags = [1, 2]\nnoise = 0.01\ncovariance = { family = "matern", nu = 2.5, variance = 1, scale = 2 }'
    )
    command = ["forecast", "past.csv", "--response", "level", "--input", "u:0,1", "--spec", "spec.toml"]
    table = pd.read_csv(io.StringIO(run_command(*command, "--future", "plan.csv", cwd=tmp_path).stdout))
    forecaster = ok.Forecaster("level", 2, {"u": [0, 1]}, **GIVEN)
    forecaster.observe(y[:40], {"u": u[:40]})
    expected = forecaster.forecast(3, {"u": u[40:]})
    np.testing.assert_allclose(table[["step", "mean", "std"]].T, [[1, 2, 3], expected.mean, expected.std], atol=1e-9)
    with pytest.raises(ok.InputError, match="lags is given both"):
        app([*command[:-1], str(tmp_path / "spec.toml"), "--lags", "1,2"], standalone_mode=False)


def test_a_series_with_non_detects_is_forecast_from_its_limits(tmp_path):
    values = [1.0, 0.8, "<0.5", "<0.5", 0.7, 1.1, 0.6, "<0.5"]
    forecaster = ok.Forecaster("y", 1, **GIVEN)
    forecaster.observe(values)
    model = ok.Model(["lag"], "y", **GIVEN)
    model.observe([1.0, 0.8, 0.5, 0.5, 0.7, 1.1, 0.6], values[1:])
    ahead = forecaster.forecast(2)
    first = model.predict([0.5], include_noise=True)
    assert ahead.mean[0] == pytest.approx(first.mean[0])
    next_lags = np.maximum(first.quantile(np.linspace(0.0005, 0.9995, 1000)), 0.5)
    assert ahead.mean[1] == pytest.approx(model.predict(next_lags).mean.mean(), abs=1e-3)

    (tmp_path / "past.csv").write_text("\n".join(["y", *map(str, values)]).replace("<0.5", "0.5 U"))
    spec = 'responses = "y"\nnoise = 0.01\ncovariance = { family = "matern", nu = 2.5, variance = 1, scale = 2 }'
    (tmp_path / "spec.toml").write_text(spec)
    done = run_command("forecast", "past.csv", "--spec", "spec.toml", "--steps", 2, cwd=tmp_path)
    assert pd.read_csv(io.StringIO(done.stdout))["mean"].tolist() == pytest.approx(ahead.mean)
