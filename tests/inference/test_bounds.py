"""Bounds and non-negative weights, and the ways in and out that they share with support vectors."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import dense
import onlinekrig as ok

KERNEL, MATERN = dense.matern(2.5, 1.0, 0.3), ok.Matern(2.5, 1.0, 0.3)
LINE = np.linspace(0, 1, 21)[:, None]


def fitted(x, y, responses="y", **options):
    model = ok.Model(["a", "b"][: x.shape[1]], responses, **{"covariance": MATERN, "noise": 0.01} | options)
    model.observe(x, y)
    return model


def bumps(rng, n=14, d=1):
    x = rng.random((n, d))
    x[:2] = [[0], [1]]
    return x, np.clip(2 * np.sin(8 * x.mean(axis=1)), 0, 1) + rng.normal(0, 0.05, n)


def least(quadratic, linear, *constraints, bounds=None):
    return minimize(
        lambda v: (v @ quadratic @ v / 2 + linear @ v, quadratic @ v + linear),
        np.zeros(len(linear)),
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=[
            {"type": kind, "fun": lambda v, a=a, b=b: a @ v - b, "jac": lambda v, a=a: a} for kind, a, b in constraints
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    ).x


def most_probable(kernel, drift, x, y, points, rows, limits):
    """The mode of the dense posterior at `points`, under rows @ values ≥ limits."""
    basis = drift(x)
    bordered = np.block([[kernel(x, x) + 0.01 * np.eye(len(x)), basis], [basis.T, np.zeros((basis.shape[1],) * 2)]])
    right = np.vstack([kernel(x, points), drift(points).T])
    weights = np.linalg.solve(bordered, right)
    mean, (strengths, directions) = y @ weights[: len(x)], np.linalg.eigh(kernel(points, points) - right.T @ weights)
    root = directions * np.sqrt(np.maximum(strengths, 0))
    assert (rows @ mean < limits - 0.01).any()
    return mean + root @ least(np.eye(len(mean)), np.zeros(len(mean)), ("ineq", rows @ root, limits - rows @ mean))


PRIORS = {
    "simple": ({"drift": None}, KERNEL, dense.no_drift),
    "ordinary": ({}, KERNEL, dense.constant),
    "linear": ({"drift": 1}, KERNEL, dense.linear),
    "intrinsic": ({"covariance": ok.Power(3, 1.0, 0.3)}, lambda a, b: (cdist(a, b) / 0.3) ** 3, dense.linear),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("d", [1, 2])
def test_bounded_values_are_the_dense_optimum(rng, prior, d):
    (options, kernel, drift), (x, y), points = PRIORS[prior], bumps(rng, d=d), rng.random((30, d))
    rows = np.vstack([np.eye(30)[:20], -np.eye(30)[:20]])
    expected = most_probable(kernel, drift, x, y, points, rows, np.repeat([0.1, -0.8], 20))
    predicted = fitted(x, y, bounds=ok.Bound(0.1, 0.8, at=points[:20]), **options).predict(points)
    np.testing.assert_allclose(predicted.mean, expected, atol=1e-5)
    np.testing.assert_allclose(predicted.variance, dense.krige(kernel, x, y, points, 0.01, drift)[1], atol=1e-8)


@pytest.mark.parametrize("prior", PRIORS)
def test_bounded_slopes_are_the_dense_optimum(rng, prior):
    (options, kernel, drift), (x, y), at = PRIORS[prior], bumps(rng), LINE[::2]
    points, rows = np.vstack([at + 1e-4, at - 1e-4]), np.hstack([np.eye(11), -np.eye(11)]) / 2e-4
    expected = most_probable(kernel, drift, x, y, points, rows, np.full(11, -1.0))
    model = fitted(x, y, bounds=ok.Bound(-1, slope="a", at=at), **options)
    np.testing.assert_allclose(model.predict_mean(points), expected, atol=2e-3)
    assert model.predict_mean(ok.Derivative(at, "a")).min() == pytest.approx(-1, abs=1e-5)


def test_an_inactive_bound_changes_nothing(rng):
    x, y = bumps(rng)
    bounded = fitted(x, y, bounds=[ok.Bound(-5, 5), ok.Bound(upper=100, slope="a")])
    dense.assert_matches(bounded.predict(LINE), fitted(x, y).predict(LINE), 1e-13)


@pytest.mark.parametrize(("d", "upper"), [(1, None), (1, 1), (2, 1)])
def test_values_stay_in_bounds_with_an_estimated_covariance(rng, d, upper):
    (x, y), at = bumps(rng, 40, d), rng.random((500, d))
    model = fitted(x, y, covariance=None if d == 1 else ok.Matern(2.5), noise=None, bounds=ok.Bound(0, upper))
    assert fitted(x, y, covariance=model.covariance, noise=model.noise).predict_mean(at).min() < -0.01
    anywhere, unclipped = model.predict_mean(3 * at - 1), model.predict_mean(ok.Block(at[:60] - 1e-6, at[:60] + 1e-6))
    assert 0 <= anywhere.min() < anywhere.max() <= (upper or np.inf)
    assert -0.005 < unclipped.min() < unclipped.max() < (upper or np.inf) + 0.005


@pytest.mark.parametrize(("covariance", "dip"), [(None, 1e-3), (ok.Matern(2.5), 1e-4)], ids=["chosen", "smooth"])
def test_a_fit_is_monotone_with_an_estimated_covariance(rng, covariance, dip):
    x, at = np.linspace(0, 1, 30)[:, None], np.linspace(0, 1, 777)
    y = np.tanh(20 * x[:, 0] - 10) + rng.normal(0, 0.05, 30)
    model = fitted(x, y, covariance=covariance, noise=None, bounds=ok.Bound(0, slope="a"))
    mean, plain = model.predict_mean(at), fitted(x, y, covariance=model.covariance, noise=model.noise).predict_mean(at)
    assert (np.maximum.accumulate(mean) - mean).max() < dip < 0.05 < (np.maximum.accumulate(plain) - plain).max()
    assert np.abs(mean - np.tanh(20 * at - 10)).mean() < 0.05


def test_exact_readings_may_lie_on_a_bound():
    y = np.maximum(np.sin(8 * LINE[:, 0]), 0)
    np.testing.assert_allclose(fitted(LINE, y, noise=0, bounds=ok.Bound(0)).predict_mean(LINE), y, atol=1e-6)


def test_a_bound_keeps_to_its_response_whatever_the_other_s_units(rng):
    x, y = bumps(rng)
    bound, options = ok.Bound(0.1, at=LINE), {"covariance": ok.Coregional(MATERN, np.diag([1e18, 1.0]))}
    bounds = [ok.Bound(0.1, response="y", at=LINE), ok.Bound(-1e10, response="z")]
    both = fitted(x, np.column_stack([1e9 * y, y]), ["z", "y"], noise=[1e16, 0.01], bounds=bounds, **options)
    expected = [fitted(x, y, bounds=each).predict_mean(LINE) for each in (None, bound)]
    np.testing.assert_allclose(both.predict_mean(LINE).T / [[1e9], [1]], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "noise"),
    [
        ([ok.Bound(1), ok.Bound(upper=0)], 0.01),
        ([ok.Bound(1), ok.Bound(upper=0, at=[5.0])], 0.01),
        ([ok.Bound(1, at=[0.5]), ok.Bound(upper=0.9, at=[0.5])], 0.01),
        ([ok.Bound(0, 1), ok.Bound(2, slope="a")], 0.01),
        ([ok.Bound(0.5)], 0),
        ([ok.Bound(0, slope="a")], 0),
    ],
)
def test_contradictions_are_refused(rng, bounds, noise):
    with pytest.raises(ok.InputError, match="contradict"):
        fitted(*bumps(rng), bounds=bounds, noise=noise).predict(LINE)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (ok.Bound, "finite"),
        (lambda: ok.Bound(1, 0), "lower < upper"),
        (lambda: ok.Bound(0, slope=["a"]), "name of one factor"),
        (lambda: ok.Model(["a"], bounds=ok.Bound(0, slope="q")), "factor"),
        (lambda: ok.Model(["a"], bounds=ok.Bound(0, response="q")), "response"),
        (lambda: ok.Model(["a"], bounds=ok.Bound(0, slope="a"), covariance=ok.Exponential()), "deriv|differ"),
        (lambda: ok.Model(["a"], bounds=ok.Bound(0), neighbors=8), "neighbourhood"),
        (lambda: ok.Model(["a"], method="nonnegative", drift=1), "constant mean"),
        (lambda: ok.Model(["a"], method="nonnegative", covariance=ok.Power(3)), "drift"),
    ],
)
def test_bad_requests_are_refused(make, message):
    with pytest.raises(ok.InputError, match=message):
        make()


@pytest.mark.parametrize("count", [None, 400, 8])
@pytest.mark.parametrize("prior", ["ordinary", "simple", "intrinsic"])
def test_nonnegative_weights_are_the_dense_optimum(rng, prior, count):
    options, kernel = {
        "ordinary": ({}, KERNEL),
        "simple": ({"drift": None, "mean": 0.4}, KERNEL),
        "intrinsic": ({"covariance": ok.Power(1.5, 1.0, 1.0)}, lambda a, b: -(cdist(a, b) ** 1.5)),
    }[prior]
    (x, y), at, known = bumps(rng, 40, 2), rng.uniform(-0.3, 1.3, (3, 2)), options.get("mean", 0)
    predicted = fitted(x, y, method="nonnegative", neighbors=count, **options).predict(at)
    for point, mean, variance in zip(at[:, None], predicted.mean, predicted.variance, strict=True):
        near = np.argsort(cdist(point, x)[0])[:count]
        gram, cross = kernel(x[near], x[near]) + 0.01 * np.eye(len(near)), kernel(point, x[near])[0]
        total = [] if known else [("eq", np.ones((1, len(near))), 1)]
        w = least(gram, -cross, *total, bounds=[(0, None)] * len(near))
        assert mean == pytest.approx(known + w @ (y[near] - known), abs=1e-5)
        assert variance == pytest.approx(kernel(point, point)[0, 0] - 2 * w @ cross + w @ gram @ w, abs=1e-7)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([None, 6]))
def test_nonnegative_weights_interpolate_within_the_data_s_range(seed, count):
    rng = np.random.default_rng(seed)
    x, y = rng.random((30, 2)), rng.exponential(size=30) ** 3
    model = fitted(x, y, method="nonnegative", noise=0, neighbors=count)
    mean = model.predict_mean(rng.uniform(-1, 2, (20, 2)))
    assert y.min() - 1e-9 <= mean.min() and mean.max() <= y.max() + 1e-9
    np.testing.assert_allclose(model.predict_mean(x[:5]), y[:5], atol=1e-6)


def test_nonnegative_weights_refuse_slopes(rng, neighbors):
    model, slope = fitted(*bumps(rng), method="nonnegative", neighbors=neighbors), ok.Derivative([0.5], "a")
    with pytest.raises(ok.InputError, match="slopes"):
        model.predict(slope)
    model.observe(slope, [40.0])
    with pytest.raises(ok.InputError, match="slopes"):
        model.predict(LINE)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("kind", ["bounds", "exact", "local"])
def test_units_do_not_matter(rng, kind, unit):
    x, y = bumps(rng)

    def mean(u):
        bounds = [ok.Bound(0.1 * u), ok.Bound(-3 * u * u, slope="a")]
        options = {"method": "nonnegative", "neighbors": 8 if kind == "local" else None}
        options = {"bounds": bounds} if kind == "bounds" else options
        model = fitted(x / u, y * u, covariance=ok.Matern(2.5, u * u, 0.3 / u), noise=0.01 * u * u, **options)
        return model.predict_mean(LINE / u) / u

    np.testing.assert_allclose(mean(unit), mean(1.0), atol=1e-5)


# What a spec says, and the same in Python.
WAYS = {
    "bounds": (
        {"bounds": [{"lower": 0}, {"upper": 2, "slope": "a", "response": "y", "at": {"a": [0.1, 0.8]}}]},
        {"bounds": [ok.Bound(np.int64(0)), ok.Bound(upper=2, slope="a", response="y", at=[0.1, 0.8])]},
    ),
    "nonnegative": ({"method": "nonnegative"},) * 2,
    "local nonnegative": ({"method": "nonnegative", "neighbors": 6},) * 2,
    "support vectors": ({"method": {"C": 3, "epsilon": [0.1]}}, {"method": ok.SupportVectors(3, 0.1)}),
    "default support vectors": ({"method": "support_vectors"}, {"method": ok.SupportVectors()}),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_stream_a_spec_a_file_and_a_grid_give_the_batch_answer(rng, tmp_path, way):
    (stated, options), (x, y) = WAYS[way], bumps(rng)
    expected, term = fitted(x, y, **options).predict(LINE), {"family": "matern", "nu": 2.5, "variance": 1, "scale": 0.3}
    assert np.abs(expected.mean - fitted(x, y).predict_mean(LINE)).max() > 0.01
    stream, grid = (
        ok.from_spec({"factors": ["a"], "covariance": term, "noise": 0.01} | stated),
        ok.Grid({"a": (0, 1, 21)}),
    )
    wrong = stream.observe([0.4], [9.0]).ids
    for row in range(len(x)):
        stream.observe(x[[row]], y[[row]])
        if row % 5 == 0:
            stream.predict(LINE[:1])
    ok.predict_grid(stream, grid, tmp_path / "map")
    stream.forget(wrong)
    fitted(x, y, **options).save(tmp_path / "model.krig")
    for model in stream, ok.load(tmp_path / "model.krig"):
        dense.assert_matches(model.predict(LINE), expected, 1e-5)
    mapped = ok.predict_grid(stream, grid, tmp_path / "map", update=True)
    np.testing.assert_allclose([mapped["mean"], mapped["std"]], [expected.mean, expected.std], atol=1e-5)
