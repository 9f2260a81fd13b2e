import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import dense
import onlinekrig as ok

KERNEL = dense.matern(1.3, 2.0, 0.4)
DRIFTS = [(None, dense.no_drift), (0, dense.constant), (1, dense.linear)]


def new_model(**options):
    return ok.Model(["a", "b"], **{"covariance": ok.Matern(1.3, 2.0, 0.4), "noise": 0.01, "neighbors": None} | options)


@pytest.mark.parametrize(("drift", "basis"), DRIFTS)
def test_one_row_at_a_time_equals_a_dense_solve(drift, basis, neighbors, rng):
    x, y, at = rng.random((90, 2)), rng.normal(size=90), rng.random((40, 2))
    model = new_model(drift=drift, neighbors=neighbors)
    for i in range(len(x)):
        model.observe(x[i : i + 1], y[i : i + 1])
    dense.assert_matches(model.predict(at), dense.krige(KERNEL, x, y, at, 0.01, basis))


@given(sizes=st.lists(st.integers(1, 150), min_size=1, max_size=4), seed=st.integers(0, 99))
def test_any_split_into_batches_gives_the_same_model_and_innovations(sizes, seed):
    rng = np.random.default_rng(seed)
    x, y, at = rng.random((sum(sizes), 2)), rng.normal(size=sum(sizes)), rng.random((15, 2))
    model, cuts = new_model(), np.cumsum(sizes)[:-1]
    scores = [model.observe(*part).score for part in zip(np.split(x, cuts), np.split(y, cuts), strict=True)]
    dense.assert_matches(model.predict(at), dense.krige(KERNEL, x, y, at, 0.01))
    np.testing.assert_allclose(np.concatenate(scores), new_model().observe(x, y).score, atol=1e-8)


def test_simple_kriging_equals_scikit_learn_and_a_ratio_of_determinants(neighbors, rng):
    x, y, at = rng.random((30, 2)), rng.normal(size=30), rng.random((5, 2))
    model = new_model(drift=None, mean=3.0, neighbors=neighbors)
    model.observe(x, y)
    peer = GaussianProcessRegressor(2 * kernels.Matern(0.4, nu=1.3), alpha=0.01, optimizer=None)
    mean, std = peer.fit(x, y - 3).predict(at, return_std=True)
    dense.assert_matches(model.predict(at), (mean + 3, std**2))
    both = np.vstack([x, at[:1]])
    gram = KERNEL(both, both) + np.diag([0.01] * 30 + [0])
    assert model.predict(at).variance[0] == pytest.approx(np.linalg.det(gram) / np.linalg.det(gram[:-1, :-1]))


def test_innovations_follow_the_scalar_recursion_and_sum_to_the_likelihood(neighbors, rng):
    x, y = rng.random((25, 2)), rng.normal(size=25)
    gram = KERNEL(x, x) + 0.01 * np.eye(25)
    theta, v, forecast = np.zeros((25, 25)), np.zeros(25), np.zeros(25)
    for n in range(25):
        for m in range(n):
            theta[n, m] = (gram[n, m] - sum(theta[m, j] * theta[n, j] * v[j] for j in range(m))) / v[m]
        v[n] = gram[n, n] - sum(theta[n, j] ** 2 * v[j] for j in range(n))
        forecast[n] = sum(theta[n, j] * (y[j] - forecast[j]) for j in range(n))
    seen = new_model(drift=None, neighbors=neighbors).observe(x, y)
    np.testing.assert_allclose([seen.forecast, seen.std**2], [forecast, v], atol=1e-10)
    total = -(np.log(2 * np.pi * seen.std**2) + seen.score**2).sum() / 2
    assert total == pytest.approx(multivariate_normal(cov=gram).logpdf(y))


def test_innovations_with_a_drift_are_forecasts_from_the_earlier_rows(neighbors, rng):
    x, y = rng.random((20, 2)), rng.normal(size=20)
    seen = new_model(drift=1, neighbors=neighbors).observe(x, y)
    assert np.isnan(seen.forecast[:3]).all()
    assert np.isinf(seen.std[:3]).all()
    for n in range(3, 20):
        mean, variance = dense.krige(KERNEL, x[:n], y[:n], x[n : n + 1], 0.01, dense.linear)
        np.testing.assert_allclose([seen.forecast[n], seen.std[n] ** 2], [mean[0], variance[0] + 0.01], rtol=1e-8)


def test_innovations_of_a_true_field_are_white(rng):
    x = rng.random((900, 2))
    score = new_model().observe(x, 7 + dense.sample(KERNEL, x, rng, 0.01)).score[1:]
    assert abs(score.mean()) < 0.1
    assert score.std() == pytest.approx(1, abs=0.07)
    assert abs(np.corrcoef(score[1:], score[:-1])[0, 1]) < 0.1


def test_appending_does_not_copy_the_factor(rng):
    model = new_model()
    model.observe(rng.random((100, 2)), rng.normal(size=100))
    before = model._state.engine.factor.packed
    model.observe(rng.random((1, 2)), [0.0])
    assert model._state.engine.factor.packed is before


def test_noise_is_filtered_and_a_nugget_is_not(neighbors, rng):
    x, y = rng.random((20, 2)), rng.normal(size=20)
    noisy = new_model(noise=0.3, neighbors=neighbors)
    rough = new_model(covariance=ok.Matern(1.3, 2.0, 0.4) + ok.Nugget(0.3), noise=0, neighbors=neighbors)
    for model in (noisy, rough):
        model.observe(x, y)
    dense.assert_matches(rough.predict(x), (y, np.zeros(20)))
    dense.assert_matches(noisy.predict(x), dense.krige(KERNEL, x, y, x, 0.3))
    dense.assert_matches(rough.predict(x + 0.01), noisy.predict(x + 0.01, include_noise=True))


def test_watching_the_same_points_changes_no_bit_in_any_version(rng):
    x, y, watched = rng.random((440, 2)), rng.normal(size=440), rng.random((3, 2))
    model, unwatched = new_model(), new_model()
    for each in (model, unwatched):
        each.observe(x[:410], y[:410])
    early = model.snapshot()
    for i in range(410, 440):
        model.predict(x[i : i + 1] if i % 7 == 0 else watched)
        assert model.observe(x[i : i + 1], y[i : i + 1]).score == unwatched.observe(x[i : i + 1], y[i : i + 1]).score
    np.testing.assert_array_equal(model.predict(watched).variance, unwatched.predict(watched).variance)
    dense.assert_matches(model.predict(watched), dense.krige(KERNEL, x, y, watched, 0.01))
    dense.assert_matches(early.predict(watched), dense.krige(KERNEL, x[:410], y[:410], watched, 0.01))
    model.forget([5])
    kept = np.arange(440) != 5
    dense.assert_matches(model.predict(watched), dense.krige(KERNEL, x[kept], y[kept], watched, 0.01))
