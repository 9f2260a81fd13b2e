"""All that a model can be asked, against the exact engine. Two axes take patches, and four take knots."""

import numpy as np
import pytest
from summarized import ROWS, assert_agree, assert_honest, assert_nearly_exact, both, both_on_a_field, drawn, gaps

import dense
import onlinekrig as ok
from onlinekrig.field.sites import Sites
from onlinekrig.model import state_of

pytestmark = pytest.mark.usefixtures("early_switch")

SMOOTH = ok.Matern(2.5, 1.0, 0.7)
NOISE = 0.25
# By the number of axes. Knots leave rows that are no point values with errors of their own to the neighbours.
LOSS_WITH_ANY_ROWS = {2: 1.05, 4: 1.15}


@pytest.fixture(params=[2, 4], ids=["patches", "knots"])
def axes(request):
    return request.param


@pytest.fixture
def x(axes, rng):
    return rng.random((ROWS, axes))


@pytest.fixture
def at(axes, rng):
    return rng.random((100, axes))


def wave(x):
    return np.sin(40 * x[:, 0])


@pytest.mark.parametrize("noise", [1e-4, 4.0], ids=["single", "pooled"])
@pytest.mark.parametrize("kind", ["polynomial", "function", "covariate"])
def test_a_response_in_the_span_of_the_drift_is_reproduced(kind, noise, axes, rng):
    x, at = rng.random((ROWS, axes + 1)), rng.uniform(-0.2, 1.2, (50, axes + 1))
    factors = [*"abcd"[:axes], "w"]
    drift, term = {
        "polynomial": (["1", "a", "b", "a*b"], lambda p: p[:, 0] * p[:, 1]),
        "function": (["1", wave], wave),
        "covariate": (["1", "w"], lambda p: p[:, -1]),
    }[kind]
    model = ok.Model(factors, covariance=ok.Matern(2.5, 1.0, 0.7, on=factors[:-1]), noise=noise, drift=drift)
    model.observe(x, 5 + 3 * term(x))
    np.testing.assert_allclose(model.predict(at).mean, 5 + 3 * term(at), atol=1e-6)
    np.testing.assert_allclose(model.drift_estimate().coefficients[[0, -1]].ravel(), [5, 3], atol=1e-6)
    np.testing.assert_allclose(model.cross_validate().mean, 5 + 3 * term(x), atol=1e-6)


@pytest.mark.parametrize("drift", [None, 2, ["1", wave]], ids=["known", "quadratic", "function"])
def test_drifts(drift, x, at):
    known = {"mean": 40.0} if drift is None else {}
    models = both(x, 40 + drawn(x, SMOOTH, NOISE), covariance=SMOOTH, noise=NOISE, drift=drift, **known)
    assert_agree(models, at)
    if drift is not None:
        found, exact = (model.drift_estimate() for model in models)
        assert (np.abs(found.coefficients - exact.coefficients) < 0.5 * found.std).all()
        widest = 1.1 if drift == 2 else 1.7  # a term that varies within the pools loses that part of its evidence
        assert ((found.std > 0.95 * exact.std) & (found.std < widest * exact.std)).all()


def test_a_covariate_that_few_readings_have(axes, x, at):
    factors = [*"abcd"[:axes], "w"]
    flag = np.arange(ROWS) % 400 == 399
    covariance = ok.Matern(2.5, 1.0, 0.3, on=factors[:-1])
    y = drawn(x, ok.Matern(2.5, 1.0, 0.3), NOISE) + 10 * flag
    models = both(np.column_stack([x, flag]), y, factors=factors, covariance=covariance, noise=NOISE, drift=["1", "w"])
    assert_agree(models, np.column_stack([at, np.zeros(len(at))]))
    # A patch may miss the far ones. Then its deviation must own up to that.
    flagged = np.column_stack([at, np.ones(len(at))])
    found, exact = (model.predict(flagged) for model in models)
    # All targets share the coefficient's error, so one draw says little; the weights give the expected error.
    engine = state_of(models[0]).engine
    held = engine.live_rows().sites.x[:, :-1]
    weights, _ = engine.means_for(np.eye(ROWS))(Sites.points(flagged), None)
    kernel = dense.matern(2.5, 1.0, 0.3)
    spread = (kernel(held, held) + NOISE * np.eye(ROWS)) @ weights - 2 * kernel(held, at)
    assert np.mean((1 + (weights * spread).sum(axis=0)) / found.variance) < 1.1
    assert gaps(exact, found).max() < 3


@pytest.mark.parametrize(
    "covariance",
    [
        ok.Power(1, 1.0, 1.0),
        ok.Power(3, 1.0, 0.5),
        ok.Gaussian(1.0, 0.4),
        ok.Spherical(1.0, 0.5, on=["a", "b"]),
        SMOOTH + ok.Nugget(0.1),
        ok.Matern(2.5, 1.0, 2.0) + ok.Exponential(0.1, 0.03),
        ok.Matern(1.5, 1.0, [1.0, 0.1], 30),
    ],
    ids=["linear", "spline", "gaussian", "spherical", "nugget", "two-scales", "rotated"],
)
def test_covariances(covariance, rng):
    x = rng.random((ROWS, 2))
    assert_agree(both_on_a_field(x, covariance, NOISE), np.vstack([rng.random((100, 2)), x[:30]]))


@pytest.mark.parametrize(
    ("axes", "exponent", "scale"), [(1, 5, 0.1), (1, 5, 0.5), (1, 7, 0.3), (2, 5, 0.1), (2, 5, 1.0)]
)
def test_splines_that_need_a_curved_drift(axes, exponent, scale, rng):
    x, covariance = rng.random((ROWS, axes)), ok.Power(exponent, 1.0, scale)
    models = both(x, drawn(x, covariance, NOISE) + 30 * x[:, 0] ** 2, covariance=covariance, noise=NOISE)
    assert_agree(models, rng.random((200, axes)))


def test_an_additive_covariance_uses_what_far_readings_say(rng):
    covariance = ok.Matern(2.5, 1.0, 0.2, on=["a"]) + ok.Matern(2.5, 1.0, 0.2, on=["b"])
    assert_agree(both_on_a_field(rng.random((ROWS, 2)), covariance, NOISE), rng.random((100, 2)))


@pytest.mark.parametrize("covariance", [ok.Power(3, 1.0, 1.0), SMOOTH + ok.Nugget(0.1)], ids=["spline", "nugget"])
def test_covariances_of_many_axes(covariance, rng):
    x = rng.random((ROWS, 4))
    assert_agree(both_on_a_field(x, covariance, 0.01), np.vstack([rng.random((100, 4)), x[:30]]))


@pytest.mark.parametrize("count", [2, 25])
def test_a_sparse_response_borrows_from_a_dense_one(count, x, at):
    covariance = ok.Coregional(SMOOTH, [[1, 80], [80, 10_000]])
    options = {"responses": ["dense", "sparse"], "covariance": covariance, "noise": np.array([NOISE, 100.0])}
    y = drawn(x, **options)
    y[count:, 1] = np.nan
    models = both(x, y, **options)
    assert_agree(models, at)
    assert_agree(models, ok.Value(at, response="sparse") - 80 * ok.Value(at, response="dense"))


def test_derivatives_are_predicted_and_observed(x, at, rng):
    def slope(points):
        return 3 * np.cos(3 * points[:, 0])

    models = both(x, np.sin(3 * x[:, 0]) + rng.normal(0, 0.5, ROWS), covariance=SMOOTH, noise=NOISE)
    assert_agree(models, ok.Derivative(at, "a"))
    readings = slope(x[:200]) + rng.normal(0, 0.3, 200)
    for model in models:
        model.observe(ok.Derivative(x[:200], "a"), readings, noise=0.09)
    for targets in (at, ok.Derivative(at, "a")):
        assert_honest(models, targets, LOSS_WITH_ANY_ROWS[x.shape[1]])


@pytest.mark.parametrize("half_width", [0.01, 0.3])
def test_blocks(half_width, x, at):
    centres, half = half_width + (1 - 2 * half_width) * at[:6], np.zeros(x.shape[1])
    half[:2] = half_width
    assert_agree(both_on_a_field(x, SMOOTH, NOISE), ok.Block(centres - half, centres + half))


def test_an_observed_block_counts_all_over_it(rng):
    x = rng.random((ROWS, 2))
    models = both_on_a_field(x, ok.Matern(1.5, 1.0, 0.2), 1.0)
    block = ok.Block([[0.1, 0.1]], [[0.9, 0.9]])
    reading = models[1].predict(block).mean + 0.05
    for model in models:
        model.observe(block, reading, noise=1e-4)
    assert_agree(models, rng.random((100, 2)))
    assert_agree(models, block)


def test_differences_of_far_points(x, at):
    assert_agree(both_on_a_field(x, SMOOTH, NOISE), ok.Value(at[:20]) - ok.Value(at[20:40]))


def test_correlated_errors(x, at, rng):
    y = drawn(x, SMOOTH, NOISE)
    models = both(x[40:], y[40:], covariance=SMOOTH, noise=NOISE)
    for model in models:
        model.observe(x[:40], y[:40] + 1, noise=1 + NOISE * np.eye(40))
    assert_honest(models, at, LOSS_WITH_ANY_ROWS[x.shape[1]])


@pytest.mark.parametrize(("levels", "loss"), [(3, 1.05), (30, 1.1)])
def test_categories(levels, loss, axes, x, at, rng):
    factors = [*"abcd"[:axes], "kind"]
    covariance = ok.Matern(2.5, 1.0, [0.7] * axes + [2.0])
    labels = [f"level {number}" for number in range(levels)]

    def table(points):
        return dict(zip(factors, [*points.T, rng.choice(labels, len(points))], strict=True))

    rows, options = table(x), {"covariance": covariance, "noise": NOISE, "categories": {"kind": labels}}
    field = ok.Model(factors, drift=None, **options).simulate(rows, seed=0, conditional=False, method="spectral")[0]
    assert_honest(both(rows, field + rng.normal(0, 0.5, ROWS), factors=factors, **options), table(at), loss)


@pytest.mark.parametrize(
    "covariance",
    [
        ok.Periodic(1.0, 1.0, 0.8),
        ok.Periodic(1.0, 1.0, 0.8) * ok.Gaussian(1.0, 15.0),
        ok.Periodic(1.0, 1.0, 0.8) + ok.Matern(1.5, 1.0, 5.0),
        ok.Periodic(1.0, 1.0, 0.8) + ok.Periodic(7.0, 1.0, 0.8),
    ],
    ids=["alone", "changing", "with-a-trend", "two"],
)
def test_periodic_terms(covariance, rng):
    assert_agree(both_on_a_field(rng.uniform(-20, 20, (ROWS, 1)), covariance, NOISE), rng.uniform(-20, 23, (200, 1)))


@pytest.mark.parametrize("axes", [1, 2])
def test_cycles_are_not_taken_for_one_under_a_drift(axes, rng):
    x, at = rng.uniform(-20, 20, (700, axes)), rng.uniform(-20, 23, (20, axes))
    covariance = ok.Periodic(1.0, 1.0, 0.8, on=["a"])
    if axes == 2:
        covariance *= ok.Gaussian(1.0, 50.0, on=["b"])
    models = both_on_a_field(x, covariance, NOISE, drift=1)
    assert_honest(models, at, loss={1: 1.05, 2: 1.1}[axes])
    found, exact = (np.corrcoef(model.simulate(at, 2000, seed=0, method="cholesky").T) for model in models)
    np.testing.assert_allclose(found, exact, atol=0.3)


@pytest.mark.parametrize(
    ("low", "high", "scale", "loss"),
    [((170, -10), (190, 10), 1500, 1.05), ((-180, 80), (180, 90), 1500, 1.1), ((-180, -90), (180, 90), 8000, 1.05)],
    ids=["date-line", "pole", "globe"],
)
def test_the_sphere(low, high, scale, loss, rng):
    x = rng.uniform(low, high, (ROWS + 100, 2))
    x[:, 0] = (x[:, 0] + 180) % 360 - 180
    assert_honest(both_on_a_field(x[100:], ok.Matern(2.5, 1.0, scale), 1.0, lonlat=("a", "b")), x[:100], loss)


def test_a_transform(x, at):
    assert_agree(both(x, np.exp(drawn(x, SMOOTH, NOISE)), covariance=SMOOTH, noise=NOISE, transform="log"), at)


@pytest.mark.parametrize("noise", [0.001, 1.0], ids=["single", "pooled"])
def test_cross_validation_and_the_report(noise, x, axes):
    x[-50:] = x[:50]
    models = both_on_a_field(x, SMOOTH, noise)
    found, exact = (model.cross_validate() for model in models)
    if axes == 2:  # knots leave it to the neighbours
        assert_nearly_exact(found, exact)
    assert (found.std > 0.9 * exact.std).all()
    found, exact = (model.report().cross_validation["y"] for model in models)
    assert found["rmse"] == pytest.approx(exact["rmse"], rel=0.05)
    assert found["coverage"] == pytest.approx(exact["coverage"], abs=0.02)


@pytest.mark.parametrize(
    ("method", "count"), [("auto", 2000), ("cholesky", 2000), ("sequential", 2000), ("spectral", 24)]
)
def test_an_ensemble_has_the_predicted_mean_and_variance(method, count, x, at):
    model, exact = both_on_a_field(x[:700], SMOOTH, NOISE)
    at = np.vstack([at[:30], at[:30] + 0.02])
    values, predicted = model.simulate(at, count, seed=1, method=method), model.predict(at)
    scores = (values - predicted.mean) / predicted.std
    slack = 4 / np.sqrt(count)
    assert np.abs(scores.mean(axis=0)).max() < slack + 0.1
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.1)
    rise = exact.predict(ok.Value(at[30:]) - ok.Value(at[:30]))
    assert np.mean((values[:, 30:] - values[:, :30]).std(axis=0) / rise.std) == pytest.approx(1, abs=0.1)
