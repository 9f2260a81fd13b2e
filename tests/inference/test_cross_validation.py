import numpy as np
import pytest

import dense
import onlinekrig as ok
from linear import feed, line, plane

SMOOTH = ok.Matern(2.5, 2.0, 0.3)
COUPLED = ok.Coregional(SMOOTH, [[1, 0.7], [0.7, 2]])


@pytest.fixture(params=[None, 400, 5], ids=["exact", "local", "few neighbours"])
def neighbors(request):
    return request.param


def assert_leaves_out(make, wanted, measured=True):
    """`make` builds the model anew, and `wanted(i)` is what its row i reads."""
    got, really = make().cross_validate(), []
    for i in range(len(got)):
        model = make()
        model.forget(model.ids[[i]])
        prediction = model.predict(wanted(i))
        really.append((prediction.mean[0], prediction.variance[0]))
    mean, variance = np.where(measured, np.moveaxis(really, 1, 0), np.nan)
    assert np.isfinite(mean).any()
    np.testing.assert_allclose(got.mean, mean, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(got.variance, variance, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("covariance", "options"),
    [
        (SMOOTH, {"drift": None, "mean": 3.0}),
        (SMOOTH + ok.Nugget(0.2), {"drift": 1, "noise": 0.1}),
        (ok.Power(2, 1, 1), {}),
    ],
)
def test_points(covariance, options, neighbors, rng):
    x, y = rng.random((12, 2)), rng.normal(size=12)
    assert_leaves_out(lambda: feed(plane(covariance, neighbors, **options), x, y), lambda i: x[[i]])


@pytest.mark.parametrize("noise", ["own", "by row", "exact"])
def test_replicates(noise, neighbors, rng):
    site = np.r_[:8, :3, 0]
    x, y = rng.random((8, 2))[site], rng.normal(size=12)
    y = y[site] if noise == "exact" else y
    given = {"own": None, "by row": 0.01 + rng.random(12), "exact": 0}[noise]
    assert_leaves_out(lambda: feed(plane(SMOOTH, neighbors, 0.1), x, y, noise=given), lambda i: x[[i]])


@pytest.mark.parametrize("noise", [[0.1, 0.3], [0, 0.3]])
def test_all_responses_of_a_row_leave_together(noise, neighbors, rng):
    site = np.r_[:10, 0, 1, 3]
    x, y = rng.random((10, 2))[site], rng.normal(size=(13, 2))
    y[:, 0] = y[site, 0]
    y[[2, 3, 11], 0] = y[[5, 6], 1] = np.nan
    assert_leaves_out(
        lambda: feed(plane(COUPLED, neighbors, noise, responses=["a", "b"]), x, y), lambda i: x[[i]], ~np.isnan(y)
    )


def test_correlated_errors(neighbors, rng):
    x, y, root = rng.random((12, 2)), rng.normal(size=12), 0.3 * rng.normal(size=(7, 7))

    def make():
        model = feed(plane(SMOOTH, neighbors, 0.1), x[:5], y[:5])
        return feed(model, x[5:], y[5:], noise=root @ root.T)

    assert_leaves_out(make, lambda i: x[[i]])


@pytest.mark.parametrize("covariance", [SMOOTH, ok.Power(3, 1, 1)], ids=repr)
def test_functionals(covariance, neighbors, rng):
    x, y = rng.random((12, 2)), rng.normal(size=12)
    kinds = [
        lambda p: p,
        lambda p: ok.Derivative(p, "v"),
        lambda p: ok.Block(p, p + 0.1),
        lambda p: ok.Value(p) - 2 * ok.Value(p + 0.1),
    ]

    def make():
        model = plane(covariance, neighbors, 0.1)
        for kind, rows in zip(kinds, np.split(np.arange(12), 4), strict=True):
            model.observe(kind(x[rows]), y[rows])
        return model

    assert_leaves_out(make, lambda i: kinds[i // 3](x[[i]]))


def test_a_row_that_alone_determines_a_drift_term(neighbors, rng):
    x, y = np.column_stack([rng.random(8), np.arange(8) == 0]), rng.normal(size=8)
    assert_leaves_out(lambda: feed(plane(SMOOTH, neighbors, 0.1, drift=1), x, y), lambda i: x[[i]])


def test_a_spline_looks_farther_when_its_neighbours_are_in_line(rng):
    x = np.vstack([np.column_stack([rng.random(10), np.zeros(10)]), [[0, 3], [1, 4], [0.5, 0.6]]])
    y = rng.normal(size=13)
    assert_leaves_out(lambda: feed(plane(ok.Power(2, 1, 1), 5), x, y), lambda i: x[[i]])


def test_rows_follow_their_ids_and_may_include_noise(neighbors, rng):
    x, y, noise = rng.random((6, 2)), rng.normal(size=6), rng.random(6)
    model = feed(plane(SMOOTH, neighbors), x, y + np.eye(6)[1], True, noise)
    model.correct(model.ids[[1]], y[[1]])
    kernel = dense.matern(2.5, 2.0, 0.3)
    each = [dense.krige(kernel, x[others], y[others], x[~others], noise[others]) for others in ~np.eye(6, dtype=bool)]
    mean, variance = np.hstack(each)
    dense.assert_matches(model.cross_validate(include_noise=True), (mean, variance + noise))


def test_no_row_or_one_has_no_prediction(neighbors):
    model = line(SMOOTH, neighbors)
    assert len(model.cross_validate()) == 0
    assert feed(model, [0.0], [1.0]).cross_validate().status.tolist() == [ok.Status.EMPTY]
