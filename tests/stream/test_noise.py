import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.linalg import block_diag
from sklearn.kernel_ridge import KernelRidge

import dense
import onlinekrig as ok
from linear import both_feeds, feed, line, plane

COVARIANCE, KERNEL = ok.Matern(1.5, 2.0, 0.3), dense.matern(1.5, 2.0, 0.3)


def correlated(n, rng):
    root = rng.normal(size=(n, n))
    return 0.1 * root @ root.T / n + 0.05


@both_feeds
def test_noise_by_row_gives_the_smoothing_spline(streamed, neighbors, rng):
    x, y, weights = np.cumsum(0.2 + rng.random(15)), rng.normal(size=15), rng.uniform(1, 5, 15)
    model = feed(line(ok.Power(3, 1 / 12, 1), neighbors, 1.0), x, y, streamed, 0.3 / weights)
    at = np.linspace(x[0], x[-1], 20)
    expected = make_smoothing_spline(x, y, weights, lam=0.3)(at)
    np.testing.assert_allclose(model.predict(at).mean, expected, atol=1e-8)


@both_feeds
def test_simple_kriging_with_noise_is_kernel_ridge_regression(streamed, neighbors, rng):
    x, y, at = rng.random((20, 2)), rng.normal(size=20), rng.random((5, 2))
    model = feed(plane(ok.Gaussian(1, 0.5), neighbors, 0.2, drift=None), x, y, streamed)
    expected = KernelRidge(alpha=0.2, kernel="rbf", gamma=2).fit(x, y).predict(at)
    np.testing.assert_allclose(model.predict(at).mean, expected, atol=1e-9)


@pytest.mark.parametrize("covariance", [COVARIANCE, ok.Power(2, 1, 1)], ids=repr)
def test_huge_noise_gives_weighted_least_squares(covariance, neighbors, rng):
    x, y, at, noise = rng.random((20, 2)), rng.normal(size=20), rng.random((5, 2)), rng.random(20)
    model = feed(plane(covariance, neighbors, drift=1), x, y, noise=1e12 * noise)
    weights = noise**-0.5
    coefficients = np.linalg.lstsq(dense.linear(x) * weights[:, None], y * weights)[0]
    np.testing.assert_allclose(model.predict(at).mean, dense.linear(at) @ coefficients, atol=1e-7)


@both_feeds
def test_exact_rows_stand_beside_noisy_ones_and_replicates(streamed, neighbors, rng):
    x, y = rng.random((8, 2))[np.r_[:8, :6]], rng.normal(size=14)
    noise = np.r_[0, 0, np.nan, np.nan, rng.random(10)]
    model = feed(plane(COVARIANCE, neighbors, 0.4), x, y, streamed, noise)
    got = model.predict(x)
    dense.assert_matches(got, dense.krige(KERNEL, x, y, x, np.nan_to_num(noise, nan=0.4)))
    np.testing.assert_allclose(got.mean[:2], y[:2])


def test_correlated_batches_are_scored_corrected_and_forgotten(neighbors, rng):
    x, y, at = rng.random((16, 2)), rng.normal(size=16), rng.random((5, 2))
    x[[1, 7, 12]] = x[0]
    first, second = correlated(6, rng), correlated(5, rng)
    noise = block_diag(first, 0.2 * np.eye(5), second)
    model = plane(COVARIANCE, neighbors, 0.2)
    model.observe(x[:6], y[:6], noise=first)
    model.observe(x[6:11], y[6:11])
    seen = model.observe(x[11:], y[11:], noise=second)
    dense.assert_matches(model.predict(at), dense.krige(KERNEL, x, y, at, noise))

    gram, ones = KERNEL(x, x) + noise, np.ones((16, 1))
    mean, variance = dense.solve(gram[:15, :15], gram[:15, 15:], gram[15, 15], ones[1:], ones[:1], y[:15])
    np.testing.assert_allclose([seen.forecast[-1], seen.std[-1] ** 2], np.r_[mean, variance])

    y[3] = 4.0
    model.correct(model.ids[[3]], [4.0])
    model.forget(model.ids[[2, 13]])
    kept = np.delete(np.arange(16), [2, 13])
    expected = dense.krige(KERNEL, x[kept], y[kept], at, noise[np.ix_(kept, kept)])
    dense.assert_matches(model.predict(at), expected)


def test_a_noise_matrix_may_have_rows_that_were_not_measured(neighbors, rng):
    x, y, noise = rng.random((6, 2)), rng.normal(size=6), correlated(6, rng)
    y[2], kept = np.nan, [0, 1, 3, 4, 5]
    model = feed(plane(COVARIANCE, neighbors), x, y, noise=noise)
    expected = dense.krige(KERNEL, x[kept], y[kept], x, noise[np.ix_(kept, kept)])
    dense.assert_matches(model.predict(x), expected)


def test_a_shared_offset_cancels_in_differences(neighbors, rng):
    x, y = rng.random((6, 2)), rng.normal(size=6)
    model = feed(plane(COVARIANCE, neighbors), x, y, noise=np.full((6, 6), 0.5))
    dense.assert_matches(model.predict(x), (y, np.full(6, 0.5)))
    dense.assert_matches(model.predict(ok.Value(x[1:]) - ok.Value(x[:-1])), (np.diff(y), np.zeros(5)))


def test_noise_by_row_and_response(neighbors, rng):
    x, (y, noise) = rng.random((7, 2)), rng.random((2, 7, 2))
    model = feed(plane(COVARIANCE, neighbors, responses=["a", "b"]), x, y, noise=noise)
    each = [dense.krige(KERNEL, x, y[:, r], x, noise[:, r]) for r in (0, 1)]
    dense.assert_matches(model.predict(x), np.stack(each, axis=-1))


def test_two_named_readings_take_a_matrix_although_there_are_two_responses(neighbors, rng):
    x, y, noise = rng.random((2, 2)), rng.normal(size=2), correlated(2, rng)
    model = plane(COVARIANCE, neighbors, responses=["a", "b"])
    model.observe(ok.Value(x, response="b"), y, noise=noise)
    dense.assert_matches(model.predict(ok.Value(x, response="b")), dense.krige(KERNEL, x, y, x, noise))


def test_one_variance_for_each_row_when_rows_and_responses_are_as_many(neighbors, rng):
    x, y = rng.random((2, 2)), rng.normal(size=2)
    model = plane(COVARIANCE, neighbors, responses=["a", "b"])
    model.observe(ok.Value(x, response="b"), y, noise=[0.1, 0.7])
    expected = dense.krige(KERNEL, x, y, x, [0.1, 0.7])
    dense.assert_matches(model.predict(ok.Value(x, response="b")), expected)


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        ([0.1, -1, 0.1], "row 1: noise"),
        ([0.1, 0.1], "shape"),
        (np.inf, "finite"),
        (np.triu(np.ones((3, 3))), "symmetric"),
        (1 - np.eye(3), "positive semi-definite"),
    ],
)
def test_impossible_noise_is_refused(noise, cause):
    model = line(COVARIANCE, None)
    with pytest.raises(ok.InputError, match=cause):
        model.observe([0.0, 1.0, 2.0], [0.0, 1.0, 2.0], noise=noise)
    assert len(model) == 0


def test_a_conflict_quotes_the_readings_as_they_were_given():
    model = ok.Model(["x"], ["a", "b"], covariance=ok.Exponential(1.0, 1.0), noise=0, transform="log")
    model.observe([0.0, 1.0, 2.0], [[1, 100], [2, 200], [3, 400]])
    model.predict([0.5])
    with pytest.raises(ok.InputError, match=r"row 1 \(250\) conflicts with the observation with id 1 \(200\)"):
        model.observe([5.0, 1.0], [[1, 70], [2, 250]])
    with pytest.raises(ok.InputError, match=r"row 1 \(8\) conflicts with row 0 \(7\)"):
        model.observe([5.0, 5.0], [[7, 70], [8, 70]])
