import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, special, stats

import dense
import onlinekrig as ok
from onlinekrig.field.transform import BoxCox

KERNEL, COVARIANCE = dense.matern(1.5, 0.8, 0.3), ok.Matern(1.5, 0.8, 0.3)
X, AT = np.split(np.random.default_rng(0).random((31, 2)), [25])
Y = np.exp(1 + dense.sample(KERNEL, X, np.random.default_rng(1), 0.05))


def observed(transform="log", x=X, y=Y, **options):
    model = ok.Model(["x", "y"], "z", **({"covariance": COVARIANCE, "noise": 0.05} | options), transform=transform)
    model.observe(x, y)
    return model


def lognormal(mean, variance):
    return stats.lognorm(np.sqrt(variance), scale=np.exp(mean))


def moments(exponent, mean, deviation):
    def expected(function):
        def integrand(z):
            return function(max(1 + exponent * (mean + deviation * z), 0) ** (1 / exponent)) * np.exp(-z * z / 2)

        kink = np.clip((-1 / exponent - mean) / deviation, -11, 11)
        return integrate.quad(integrand, -12, 16, points=[kink])[0] / np.sqrt(2 * np.pi)

    first = expected(lambda y: y)
    return first, expected(lambda y: (y - first) ** 2)


@pytest.mark.parametrize("include_noise", [False, True])
def test_a_log_response_is_lognormal(neighbors, include_noise):
    model = observed(neighbors=neighbors)
    mean, variance = dense.krige(KERNEL, X, np.log(Y), AT, 0.05)
    found, expected = model.predict(AT, include_noise=include_noise), lognormal(mean, variance + 0.05 * include_noise)
    dense.assert_matches(found, expected.stats())
    np.testing.assert_allclose(found.median, expected.median())
    np.testing.assert_allclose(found.interval(0.9), expected.interval(0.9))
    np.testing.assert_allclose(found.exceedance(3), expected.sf(3))
    np.testing.assert_allclose(model.predict_mean(AT), lognormal(mean, variance).mean())
    assert model.exponent == 0


@pytest.mark.parametrize("exponent", [0.25, 1, 2])
def test_a_given_exponent(exponent):
    mean, variance = dense.krige(KERNEL, X, stats.boxcox(Y, exponent), AT, 0.05)
    found, latent = observed(exponent).predict(AT), stats.norm(mean, np.sqrt(variance))
    expected = [moments(exponent, *each) for each in zip(mean, np.sqrt(variance), strict=True)]
    dense.assert_matches(found, np.transpose(expected), 1e-4)
    np.testing.assert_allclose(found.quantile(0.8), special.inv_boxcox(latent.ppf(0.8), exponent))
    np.testing.assert_allclose(found.exceedance(3), latent.sf(special.boxcox(3, exponent)))


@given(st.floats(0.01, 2), st.floats(-0.5, 4), st.floats(0.01, 2))
def test_moments_equal_adaptive_quadrature(exponent, mean, deviation):
    found = BoxCox(np.array(exponent), np.array(1.0)).moments(np.array(mean), np.array(deviation**2))
    np.testing.assert_allclose(found, moments(exponent, mean, deviation), rtol=1e-3)


@pytest.mark.parametrize("exponent", [0, 1])
def test_the_exponent_is_recovered(rng, exponent):
    x = rng.random((150, 2))
    z = dense.sample(dense.matern(1.5, 1, 0.1), x, rng, 0.02)
    y = 1000 * (np.exp(z) if exponent == 0 else (3.6 + z) ** (1 / exponent))
    model = observed("boxcox", x, y, covariance=ok.Matern(1.5, scale=0.1), noise=None)
    assert model.exponent == pytest.approx(exponent, abs=0.15)
    low, high = model.cross_validate(include_noise=True).interval(0.9)
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.9, abs=0.05)


def test_forget_and_correct_equal_a_fresh_model(neighbors):
    model = observed(neighbors=neighbors)
    model.forget([0, 1])
    model.correct([2], [40.0])
    expected = lognormal(*dense.krige(KERNEL, X[2:], np.log([40, *Y[3:]]), AT, 0.05))
    dense.assert_matches(model.predict(AT), expected.stats())


def test_cross_validation_and_innovations(neighbors):
    mean, variance = dense.krige(KERNEL, X[:-1], np.log(Y[:-1]), X[-1:], 0.05)
    model, expected = observed(x=X[:-1], y=Y[:-1], neighbors=neighbors), lognormal(mean, variance + 0.05)
    seen, left_out = model.observe(X[-1:], Y[-1:]), model.cross_validate(include_noise=True)
    np.testing.assert_allclose([seen.forecast, seen.std], [expected.mean(), expected.std()])
    np.testing.assert_allclose(seen.score, stats.norm.ppf(expected.cdf(Y[-1])))
    np.testing.assert_allclose([left_out.mean[-1:], left_out.median[-1:]], [expected.mean(), expected.median()])


def test_replicates_pool_on_the_transformed_scale(neighbors):
    x, y = np.vstack([X, X[:5]]), np.append(Y, 3 * Y[:5])
    expected = lognormal(*dense.krige(KERNEL, x, np.log(y), AT, 0.05))
    dense.assert_matches(observed(x=x, y=y, neighbors=neighbors).predict(AT), expected.stats())


def test_each_response_has_its_own_transform():
    model = ok.Model(["x", "y"], ["a", "b"], covariance=COVARIANCE, noise=0.05, transform=["log", None])
    model.observe(X, np.column_stack([Y, -Y]))
    found, alone = model.predict(AT), [observed().predict(AT), observed(None, y=-Y).predict(AT)]
    for read in lambda p: p.mean, lambda p: p.std, lambda p: p.quantile(0.1), lambda p: p.exceedance(-2):
        np.testing.assert_allclose(read(found), np.column_stack([read(each) for each in alone]))
    np.testing.assert_array_equal(model.exponent, [0, np.nan])


@pytest.mark.parametrize("transform", ["log", 0.5, "boxcox"])
def test_spec_save_and_load(tmp_path, transform):
    model = ok.from_spec(
        {
            "factors": ["x", "y"],
            "responses": ["z"],
            "transform": transform,
            "covariance": {"family": "exponential", "scale": 0.3},
        }
    )
    model.observe(X[:-1], Y[:-1, None])
    exponent = model.exponent
    model.save(tmp_path / "model.krig")
    loaded = ok.load(tmp_path / "model.krig")
    assert loaded.exponent == exponent == {"log": 0, "boxcox": exponent}.get(transform, transform)
    for each in model, loaded:
        each.observe(X[-1:], Y[-1:, None])
    dense.assert_matches(loaded.predict(AT), model.predict(AT), 1e-7)
    np.testing.assert_allclose(loaded.predict(AT).interval(), model.predict(AT).interval(), rtol=1e-7)


@pytest.mark.parametrize("transform", ["log", "boxcox"])
def test_a_stream_from_nothing(transform):
    model = ok.Model(["x", "y"], covariance=ok.Exponential(scale=0.3), noise=0, transform=transform)
    assert np.isnan(model.predict(AT).mean).all()
    model.observe(X[:1], Y[:1])
    np.testing.assert_allclose(model.predict(AT).median, Y[0])
    assert (model.predict(AT).exceedance([[-1], [0]]) == 1).all()
    for rows in slice(1, 2), slice(2, 12):
        model.observe(X[rows], Y[rows])
    assert (model.predict(AT).quantile(0.5) > 0).all() and np.isfinite(model.predict(AT).std).all()


def test_zero_is_allowed_by_a_positive_exponent():
    model = observed(0.5, y=np.append(0, Y[1:]), noise=0)
    assert model.predict(X[:1]).mean == pytest.approx(0, abs=1e-6)
    assert model.simulate(X[0] + [[0.02], [-0.02]], 100, seed=0).min() == 0


REFUSED = {
    "row 1: z is 0": lambda model: model.observe(AT[:2], [1, 0]),
    "row 0: z is -1": lambda model: model.correct([3], [-1]),
    "not linear": lambda model: model.predict(ok.Derivative(AT, "x")),
    "blocks and sums": lambda model: model.observe(ok.Block([[0, 0]], [[1, 1]]), [1]),
    "transformed response": lambda model: model.simulate(ok.Block([[0, 0]], [[1, 1]])),
    "not 'sqrt'": lambda _: observed("sqrt"),
    "from 0 to 2": lambda _: observed(-1),
    "give the exponent": lambda _: observed("boxcox"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_leave_the_model_as_it_was(message):
    model = observed()
    with pytest.raises(ok.InputError, match=message):
        REFUSED[message](model)
    dense.assert_matches(model.predict(AT), observed().predict(AT))
