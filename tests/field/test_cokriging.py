import json

import numpy as np
import pytest
from scipy.linalg import block_diag

import dense
import linear
import onlinekrig as ok
from linear import both_feeds, feed, gaussian, line, plane

NAMES = ["a", "b"]
BROAD, FINE = np.array([[2.0, 1.1], [1.1, 1.0]]), np.array([[0.3, -0.2], [-0.2, 0.5]])
COVARIANCE = ok.Coregional(ok.Gaussian(1, 0.6), BROAD, delay={"u": [0, 0.25]}) + ok.Coregional(
    ok.Gaussian(1, 0.3), FINE
)


def kernel(p, q):
    """The last column is the response."""
    pair = np.ix_(p[:, 2].astype(int), q[:, 2].astype(int))
    early_p, early_q = (z[:, :2] - np.outer(z[:, 2], [0.25, 0]) for z in (p, q))
    broad = BROAD[pair] * gaussian(1, 0.6)(early_p, early_q)
    return broad + FINE[pair] * gaussian(1, 0.3)(p[:, :2], q[:, :2])


def own_means(p):
    return np.eye(2)[p[:, 2].astype(int)]


def of(x, response):
    return np.column_stack([x, np.broadcast_to(response, len(x))])


def scattered(rng):
    x, y = rng.random((18, 2)), rng.normal(size=(18, 2)) + np.array([5, -3])
    y[6:12, 0] = y[12:, 1] = np.nan
    row, response = np.nonzero(~np.isnan(y))
    return x, y, of(x[row], response), y[row, response], np.array([0.1, 0.02])[response]


@both_feeds
def test_responses_at_different_places_equal_the_dense_system(streamed, neighbors, rng):
    (x, y, sites, flat, noise), at = scattered(rng), rng.random((4, 2))
    model = feed(plane(COVARIANCE, neighbors, [0.1, 0.02], responses=NAMES), x, y, streamed)
    each = [dense.krige(kernel, sites, flat, of(at, r), noise, own_means) for r in (0, 1)]
    mean, variance = np.stack(each, axis=-1)
    dense.assert_matches(model.predict(at), (mean, variance))
    dense.assert_matches(model.predict(at, include_noise=True), (mean, variance + model.noise))
    weighted = np.linalg.solve(kernel(sites, sites) + np.diag(noise), own_means(sites))
    means = np.linalg.solve(weighted.T @ own_means(sites), weighted.T @ flat)
    np.testing.assert_allclose(model.drift_estimate().coefficients, [means])


def test_combinations_are_observed_and_predicted_with_their_variance(neighbors, rng):
    (x, y, sites, flat, noise), (at, summed) = scattered(rng), rng.random((2, 3, 2))
    model = feed(plane(COVARIANCE, neighbors, [0.1, 0.02], responses=NAMES), x, y)
    totals = rng.normal(size=3)
    model.observe(ok.Value(summed, response="b") + ok.Value(summed, response="a"), totals, noise=0.3)

    def combined(first, second, weight):
        pairs = zip(first, second, strict=True)
        return [(np.vstack([of(p, 0), of(q, 1)]), np.r_[v, weight * w]) for (p, v), (q, w) in pairs]

    observed = linear.values(sites) + combined(linear.values(summed), linear.values(summed), 1)
    for wanted, rules in [
        (ok.Value(at, response="a") - ok.Value(at, response="b"), combined(linear.values(at), linear.values(at), -1)),
        (
            ok.Block(at, at + 0.2, response="a") + 2 * ok.Derivative(at, "u", response="b"),
            combined(linear.means(at, at + 0.2, 6), linear.derivatives(at, [0], 2e-3), 2),
        ),
    ]:
        expected = linear.krige(kernel, observed, np.r_[flat, totals], rules, np.r_[noise, [0.3] * 3], own_means)
        dense.assert_matches(model.predict(wanted), expected, 1e-6)


def test_a_new_reading_of_a_combination_has_the_noise_that_observing_it_would(neighbors, rng):
    (x, y, *_), at = scattered(rng), rng.random((1, 2))
    model = feed(plane(COVARIANCE, neighbors, [0.1, 0.02], responses=NAMES), x, y)
    gap = ok.Value(at, response="b") - ok.Value(at, response="a")
    expected = model.predict(gap, include_noise=True)
    np.testing.assert_allclose(model.observe(gap, [0.0]).std[:, 1], expected.std)


@pytest.mark.parametrize("term", [ok.Matern(1.5, 1, 0.3), ok.Power(3, 1, 1)], ids=repr)
def test_zero_correlation_gives_separate_models(term, neighbors, rng):
    (x, y, *_), at = scattered(rng), rng.random((4, 2))
    joint = plane(ok.Coregional(term, np.eye(2)), neighbors, [0.1, 0.02], responses=NAMES)
    alone = [
        feed(plane(term, neighbors, noise), x, column).predict(at)
        for column, noise in zip(y.T, [0.1, 0.02], strict=True)
    ]
    expected = np.stack([(each.mean, each.variance) for each in alone], axis=-1)
    dense.assert_matches(feed(joint, x, y, True).predict(at), expected)


def test_intrinsic_cokriging_equals_the_dense_system(neighbors, rng):
    (x, y, sites, flat, noise), at = scattered(rng), rng.random((4, 2))
    covariance = ok.Coregional(ok.Power(3, 1, 1), BROAD, delay={"u": [0, 0.25]})
    model = feed(plane(covariance, neighbors, [0.1, 0.02], responses=NAMES), x, y, True)

    def cubic(p, q):
        early = (z[:, :2] - np.outer(z[:, 2], [0.25, 0]) for z in (p, q))
        return BROAD[np.ix_(p[:, 2].astype(int), q[:, 2].astype(int))] * linear.power(3)(*early)

    def planes(p):
        return np.hstack([dense.linear(p[:, :2]) * own_means(p)[:, [r]] for r in (0, 1)])

    each = [dense.krige(cubic, sites, flat, of(at, r), noise, planes) for r in (0, 1)]
    dense.assert_matches(model.predict(at), np.stack(each, axis=-1), 1e-8)


def test_a_delayed_copy_follows_its_leader(neighbors, rng):
    t, y = np.arange(8.0), rng.normal(size=8)
    copy = ok.Coregional(ok.Exponential(1, 2), np.ones((2, 2)), delay={"u": [0, 2.5]})
    model = line(copy, neighbors, responses=NAMES, drift=None)
    model.observe(ok.Value(t, response="a"), y)
    dense.assert_matches(model.predict(ok.Value(t + 2.5, response="b")), (y, np.zeros(8)))
    assert (model.predict(ok.Value(t[:5] - 2.5, response="b")).variance > 0.1).all()


def test_jura_agrees_with_gstat_in_the_local_engine(shared):
    case = json.loads((shared / "reference" / "jura-cokriging.json").read_text())
    terms = []
    for part in case["model"]["covariance"]:
        family, matrix = getattr(ok, part.pop("family")), part.pop("coregional")
        terms.append(ok.Coregional(family(**part), matrix))
    model = ok.Model(**{**case["model"], "covariance": sum(terms[1:], terms[0]), "neighbors": 400})
    got = feed(model, case["X"], np.array(case["y"], float)).predict(case["at"][:1])
    np.testing.assert_allclose(got.mean[0, 0], case["mean"][0], rtol=1e-6)
    np.testing.assert_allclose(got.variance[0, 0], case["variance"][0], rtol=1e-6)


def test_a_sum_of_matrices_is_estimated(rng):
    x = rng.random((100, 2))
    broad, fine = gaussian(1, 0.25)(x, x), np.eye(100)
    gram = np.kron(broad, BROAD) + np.kron(fine, FINE / 10)
    y = np.linalg.cholesky(gram) @ rng.normal(size=200)
    covariance = ok.Coregional(ok.Gaussian()) + ok.Coregional(ok.Nugget())
    model = feed(plane(covariance, None, responses=NAMES), x, y.reshape(100, 2))
    first, second = model.covariance.terms
    fitted = np.kron(gaussian(1, first.term.scale)(x, x), first.matrix) + np.kron(fine, second.matrix)
    basis = np.tile(np.eye(2), (100, 1))
    assert dense.restricted_cost(fitted, basis, y) < dense.restricted_cost(gram, basis, y)
    assert first.matrix[0][1] > 0
    np.testing.assert_allclose(second.matrix, FINE / 10, rtol=0.5)


@pytest.mark.parametrize("delay", [0.7, -4.0, 9.0])
def test_a_delay_is_estimated(delay, rng):
    t = rng.uniform(0, 60, 140)
    field = dense.sample(gaussian(1, 1.2), np.r_[t[:70], t[70:] - delay][:, None], rng, 0.01)
    y = block_diag(field[:70, None], 3 * field[70:, None])
    y[y == 0] = np.nan
    covariance = ok.Coregional(ok.Gaussian(), delay={"u": [0, None]})
    fitted = feed(line(covariance, None, None, responses=NAMES), t, y).covariance
    assert fitted.delay["u"] == pytest.approx((0, delay), abs=0.15)
    assert fitted.matrix[0][1] / fitted.matrix[0][0] == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ok.Coregional(ok.Gaussian(), [[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: ok.Coregional(ok.Gaussian(), [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: ok.Coregional(ok.Gaussian(), np.eye(3)), "2 by 2"),
        (lambda: ok.Coregional(ok.Coregional(ok.Gaussian())), "cannot hold another"),
        (lambda: ok.Coregional(ok.Gaussian(), delay={"u": [0]}), "one for each response"),
        (lambda: ok.Coregional(ok.Gaussian(), delay={"v": [0, 1]}), "numeric or time"),
    ],
)
def test_impossible_couplings_are_refused_by_name(make, cause):
    with pytest.raises(ok.InputError, match=cause):
        plane(make(), None, responses=NAMES, categories=["v"])


def test_impossible_combinations_are_refused_by_name():
    model, at = plane(COVARIANCE, None, responses=NAMES), [[0.0, 0.0]]
    for wanted, cause in [
        (ok.Value(at, response="c"), "response"),
        (ok.Value(at, response="a") - ok.Value(at), "every term names its response"),
        (ok.Value(at) + ok.Value(at * 2), "1 and 2 rows"),
    ]:
        with pytest.raises(ok.InputError, match=cause):
            model.predict(wanted)
    with pytest.raises(ok.InputError, match="names its response"):
        model.observe(ok.Value(at, response="a"), {"b": [1.0]})
