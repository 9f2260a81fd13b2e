import numpy as np
import pytest
from scipy.spatial.distance import pdist

import dense
import onlinekrig as ok
from onlinekrig.engines.spectral import Realization
from onlinekrig.field.profiles import Profile
from onlinekrig.field.spectra import frequencies
from onlinekrig.inference.finishing import targets

METHODS = ["cholesky", "sequential", "spectral"]
XY = ["x", "y"]
AT = np.array([[0.2, 0.3], [0.25, 0.35], [0.6, 0.6], [0.9, 0.1], [1.3, 1.2]])
ROUGH = ok.Matern(1.5, 2.0, 0.4)


def observed(rng, covariance=ROUGH, n=10, noise=0.1, **options):
    x = rng.random((n, 2))
    y = 3 + np.sin(4 * x[:, 0]) + x[:, 1]
    model = ok.Model(XY, covariance=covariance, noise=noise, **options)
    model.observe(x, y)
    return model, x, y


def drawn(model, at, method, **options):
    return model.simulate(at, 100 if method == "spectral" else 4000, seed=1, method=method, **options)


def posterior(kernel, x, y, at, noise, drift=dense.constant):
    q = drift(x).shape[1]
    bordered = np.block([[kernel(x, x) + noise, drift(x)], [drift(x).T, np.zeros((q, q))]])
    right = np.vstack([kernel(x, at), drift(at).T])
    weights = np.linalg.solve(bordered, right)
    return weights[: len(x)].T @ y, kernel(at, at) - weights.T @ right


def assert_ensemble(values, mean, covariance):
    """Whitened, so that a wrong correlation shows as plainly as a wrong variance."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (values.reshape(len(values), -1) - mean).T)
    error, unit = 4 / np.sqrt(len(values)), np.eye(len(white))
    assert np.abs(white.mean(axis=1)).max() < error
    assert np.abs((white @ white.T / len(values) - unit) / np.sqrt(1 + unit)).max() < error
    assert abs((white**2).mean() - 1) < error * np.sqrt(2 / len(white))


def assert_marginals(values, prediction):
    white = ((values - prediction.mean) / prediction.std).reshape(len(values), -1)
    assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(len(values))
    assert np.abs(white.std(axis=0) - 1).max() < 3 / np.sqrt(len(values))


@pytest.mark.parametrize("method", METHODS)
def test_ensemble_has_krigings_mean_and_covariance(rng, neighbors, method):
    model, x, y = observed(rng, neighbors=neighbors, drift=1)
    expected = posterior(dense.matern(1.5, 2.0, 0.4), x, y, AT, 0.1 * np.eye(10), dense.linear)
    assert_ensemble(drawn(model, AT, method), *expected)


@pytest.mark.parametrize("method", METHODS)
def test_unconditional_ensemble_has_the_prior(rng, method):
    model = observed(rng, drift=None, mean=5.0)[0]
    assert_ensemble(drawn(model, AT, method, conditional=False), 5.0, dense.matern(1.5, 2.0, 0.4)(AT, AT))


@pytest.mark.parametrize("method", ["cholesky", "spectral"])
def test_few_neighbours_keep_the_local_mean_and_variance(rng, method):
    model = observed(rng, ok.Exponential(1.0, 0.3), n=20, neighbors=8)[0]
    assert_marginals(drawn(model, AT, method), model.predict(AT))


def test_sequential_has_the_local_mean_and_its_own_neighbourhoods_variance(rng):
    model, x, y = observed(rng, n=20, neighbors=4)
    covariance = posterior(dense.matern(1.5, 2.0, 0.4), x, y, AT, 0.1 * np.eye(20))[1]
    assert_ensemble(drawn(model, AT, "sequential"), model.predict(AT).mean, covariance)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("covariance", [ROUGH + ok.Nugget(0.2), ok.Power(3, 1.0, 1.0)], ids=["nugget", "spline"])
def test_paths_pass_through_exact_data(rng, neighbors, method, covariance):
    model, x, y = observed(rng, covariance, noise=0, neighbors=neighbors)
    values = model.simulate(np.vstack([x, AT, AT[:1]]), 5, seed=0, method=method)
    np.testing.assert_allclose(values[:, :10], np.tile(y, (5, 1)), atol=1e-5)
    np.testing.assert_allclose(values[:, 10], values[:, -1], atol=1e-4)
    assert (values[:, 10:].std(axis=0) > 1e-3).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("exponent", [1, 2, 5])
def test_intrinsic_errors_near_and_far(method, exponent):
    x, at = np.linspace(0, 1.1, 12)[:, None], np.array([[0.05], [0.53], [1.5], [30]])
    model = ok.Model(["x"], covariance=ok.Power(exponent, 1.0, 1.0), noise=0)
    model.observe(x, np.sin(3 * x[:, 0]))
    assert_marginals(drawn(model, at, method), model.predict(at))


@pytest.mark.parametrize("method", METHODS)
def test_unconditional_brownian_motion_has_independent_steps(method):
    model = ok.Model(["t"], covariance=ok.Power(1, 0.5, 1.0), noise=0)
    t = np.array([0, 1, 1.1, 3, 7.0])
    assert_ensemble(np.diff(drawn(model, t[:, None], method, conditional=False)), 0, np.diag(np.diff(t)))


@pytest.mark.parametrize("method", METHODS)
def test_an_unmeasured_response_follows_the_measured_one(rng, neighbors, method):
    matrix, x = np.array([[1, -1.2], [-1.2, 2]]), rng.random((6, 2))
    covariance = ok.Coregional(ok.Matern(1.5, 1.0, 0.4), matrix)
    model = ok.Model(XY, ["a", "b"], covariance=covariance, noise=0.1, drift=None, neighbors=neighbors)
    model.observe(x, np.column_stack([x[:, 0], np.full(6, np.nan)]))
    values, kernel = drawn(model, AT[:3], method), dense.matern(1.5, 1.0, 0.4)
    cross = np.kron(kernel(x, AT[:3]), matrix[:1])
    weights = np.linalg.solve(kernel(x, x) + 0.1 * np.eye(6), cross)
    assert values.shape[1:] == (3, 2)
    assert_ensemble(values, x[:, 0] @ weights, np.kron(kernel(AT[:3], AT[:3]), matrix) - cross.T @ weights)


@pytest.mark.parametrize("method", METHODS)
def test_correlated_errors(rng, method):
    x, y, noise = AT[:4] + 0.01, rng.normal(size=4), 0.5 * (0.9 + 0.1 * np.eye(4))
    model = ok.Model(XY, covariance=ROUGH, noise=0.1)
    model.observe(x, y, noise=noise)
    assert_ensemble(drawn(model, AT, method), *posterior(dense.matern(1.5, 2.0, 0.4), x, y, AT, noise))


@pytest.mark.parametrize("method", METHODS)
def test_slopes_and_blocks(method):
    model = ok.Model(["x"], covariance=ok.Matern(2.5, 1.0, 0.5), noise=0.01)
    model.observe([[0], [0.4], [1]], [1, 2, 0])
    for at in ok.Derivative([[0.3], [2]], "x"), ok.Block([[0.5]], [[0.6]]):
        assert_marginals(drawn(model, at, method), model.predict(at))


@pytest.mark.parametrize(("covariance", "gap"), [(ok.Matern(2.5, 1.0, 1.0), 0.01), (ok.Gaussian(1.0, 1.0), 0.6)])
def test_spectral_errors_between_close_exact_readings(covariance, gap):
    """They are made of rare frequencies, which every realization must have."""
    x = gap * np.arange(12.0)[:, None]
    model = ok.Model(["x"], covariance=covariance, noise=0)
    model.observe(x, np.sin(x[:, 0]))
    assert_marginals(drawn(model, x[4:7] + gap / 2, "spectral"), model.predict(x[4:7] + gap / 2))


STATIONARY = [("gaussian", 0), ("spherical", 0), ("cubic", 0), ("wendland", 3), ("wendland", 5)]
STATIONARY += [("matern", nu) for nu in (0.2, 0.5, 1.5, 2.5, 8, 200)]


@pytest.mark.parametrize(("family", "shape"), STATIONARY)
def test_frequencies_give_the_profile(rng, family, shape):
    profile, lags = Profile(family, shape), np.array([0.01, 0.1, 0.4, 0.8, 1.5])
    for columns in [5] if shape == 5 else [1, 3]:
        omega, _, weights = frequencies(profile, 40_000, columns, 1e30, rng)
        assert weights.mean() == pytest.approx(1, abs=0.015)
        variogram = (1 - np.cos(np.outer(lags, omega[:, -1]))) @ weights / len(weights)
        np.testing.assert_allclose(variogram, 1 - profile(lags**2), rtol=0.06)


@pytest.mark.parametrize("exponent", [0.3, 1, 1.9, 2, 3, 4, 5, 7])
def test_frequencies_give_the_variance_of_increments(rng, exponent):
    profile = Profile("power", exponent)
    omega, _, weights = frequencies(profile, 100_000, 2, 3.0, rng)
    order = profile.drift_degree + 1
    difference, steps = np.poly(np.ones(order)), np.arange(order + 1.0)
    for lag in 0.01, 0.1, 0.7:
        expected = difference @ profile((lag * (steps[:, None] - steps)) ** 2) @ difference
        found = weights * (2 * np.sin(lag * omega[:, 0] / 2)) ** (2 * order)
        assert found.mean() == pytest.approx(expected, rel=0, abs=4 * found.std() / np.sqrt(len(found)))


SOILS = {"x": [0, 0, 0.3, 0.3, 0.1], "y": ["clay", "sand", "clay", "loam", "sand"]}
GLOBE = [[179, 0], [-179, 0], [0, 89], [180, 89], [175, 3]]
PAIRS = [[0, 0], [0, 0.2], [0.3, 0], [0.3, 0.2], [1.05, 0.1]]
DELAYED = ok.Coregional(ok.Gaussian(1.0, 0.3), [[1, 0.7], [0.7, 1]], delay={"x": [0, 0.3]})
COMPOSED = {
    "anisotropy": (ok.Spherical(1.0, [1.5, 0.3], 35), PAIRS, {}),
    "product": (ok.Exponential(2.0, 0.5, on=["x"]) * ok.Gaussian(0.5, 0.2, on=["y"]), PAIRS, {}),
    "sum": (ok.Cubic(0.4, 1.0) + ok.Wendland(0.6, 0.6, on=["y"]), PAIRS, {}),
    "nugget in a product": (ok.Nugget(1.0, on=["x"]) * ok.Exponential(1.0, 0.5, on=["y"]), PAIRS, {}),
    "periodic": (ok.Periodic(1.0, 1.0, 0.9, on=["x"]), PAIRS, {}),
    "categories": (ok.Matern(1.5, 1.0, [0.5, 1.2]), SOILS, {"categories": {"y": ["clay", "sand", "loam"]}}),
    "lonlat": (ok.Exponential(1.0, 500.0), GLOBE, {"lonlat": XY}),
    "delay": (DELAYED, PAIRS, {"responses": ["a", "b"]}),
}


@pytest.mark.parametrize("name", COMPOSED)
def test_waves_give_a_composed_covariance(rng, name):
    covariance, at, options = COMPOSED[name]
    state = ok.Model(XY, covariance=covariance, noise=0, drift=None, **options)._fitted()
    sites, prior = targets(state, at)[0], state.fitted_engine.prior
    z, found = state.space.coordinates(sites.x), 0
    for _ in range(12):
        for waves in Realization.draw(prior, np.full(z.shape[1], 1e30), rng).waves:
            each = zip(z, sites.response, strict=True)
            terms = np.array([np.exp(1j * waves.phases(p[None], r)[0]) * waves.amplitudes[r] for p, r in each])
            found += (terms @ terms.conj().T).real / 24
    np.testing.assert_allclose(found, prior.cross(sites, sites, np.zeros(z.shape[1])), atol=0.05)


def test_every_realization_has_the_nuggets_covariance():
    matrix = np.array([[1, 30], [30, 2500]])
    model = ok.Model(["x"], ["a", "b"], covariance=ok.Coregional(ok.Nugget(1.0), matrix), noise=0, drift=None)
    for values in model.simulate(np.arange(20_000.0)[:, None], 5, seed=0):
        np.testing.assert_allclose(np.cov(values.T), matrix, rtol=0.05)
        assert abs(np.corrcoef(values[1:, 0], values[:-1, 0])[0, 1]) < 0.03


@pytest.mark.parametrize("method", ["sequential", "spectral"])
def test_one_realization_has_the_variogram(rng, method):
    model = ok.Model(XY, covariance=ok.Exponential(1.0, 1.0) + ok.Nugget(0.1), noise=0, drift=None)
    x = 30 * rng.random((2000, 2))
    values = model.simulate(x, seed=3, method=method, conditional=False)[0]
    lags, halves = pdist(x), pdist(values[:, None], "sqeuclidean") / 2
    for low, high in (0, 0.3), (0.3, 0.8), (0.8, 1.5), (1.5, 3):
        pairs = (lags > low) & (lags <= high)
        assert halves[pairs].mean() == pytest.approx(np.mean(1.1 - np.exp(-lags[pairs])), rel=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_repeats(rng, method):
    model = observed(rng)[0]
    first, again, other, free = (model.simulate(AT, 2, seed=seed, method=method) for seed in (4, 4, 5, None))
    np.testing.assert_array_equal(first, again)
    assert (first != other).all() and (first != free).all() and (first[0] != first[1]).all()
    assert model.simulate(AT[:0], 2, method=method).shape == (2, 0)


def test_a_spectral_value_depends_on_its_own_place_and_number(rng):
    model = observed(rng)[0]
    many = model.simulate(AT, 70, seed=4, method="spectral")
    np.testing.assert_allclose(model.simulate(AT[3:], 2, seed=4, method="spectral"), many[:2, 3:], atol=1e-10)
    assert len(np.unique(many[:, 0])) == 70


def test_cholesky_on_a_singular_covariance():
    x = np.linspace(0, 1, 200)[:, None]
    model = ok.Model(["x"], covariance=ok.Gaussian(1.0, 0.3), noise=0)
    model.observe([[0.101], [0.502]], [1, 2])
    values = model.simulate(x, 1000, seed=0)
    assert_marginals(values, model.predict(x))
    assert np.abs(np.diff(values, 3)).max() < 1e-3


@pytest.mark.parametrize("transform", [None, "log", 0.5])
def test_exceedance_and_quantiles_are_the_ensembles_frequencies(rng, transform):
    model = observed(rng, transform=transform)[0]
    values, prediction = model.simulate(AT, 20_000, seed=0), model.predict(AT)
    thresholds = np.array([[-1], [0], [3.5], [5]])
    np.testing.assert_allclose(prediction.exceedance(thresholds), (values > thresholds[:, None]).mean(1), atol=0.015)
    np.testing.assert_allclose((values < prediction.quantile(0.9)).mean(axis=0), 0.9, atol=0.01)
    low, high = prediction.interval(0.5)
    np.testing.assert_allclose(((low < values) & (values < high)).mean(axis=0), 0.5, atol=0.015)


def test_exceedance_is_certain_at_exact_data_and_unknown_out_of_reach(rng):
    model, x, y = observed(rng, noise=0, neighbors=ok.Neighborhood(10, radius=2.0))
    assert model.predict(x).exceedance([y - 0.01, y + 0.01]).tolist() == [[1] * 10, [0] * 10]
    remote = model.predict([[50, 50]])
    assert np.isnan([remote.exceedance(1), remote.quantile(0.5), remote.median]).all()
    for method in METHODS:
        for at in [[50, 50]], [[0.5, 0.5], [50, 50]]:
            assert np.isnan(model.simulate(at, method=method)[0]).tolist() == [p[0] == 50 for p in at]


REFUSED = {
    "whole number from 1": lambda model: model.simulate(AT, 0),
    "seed must be": lambda model: model.simulate(AT, seed=-1),
    "spectral": lambda model: model.simulate(AT, method="spectrl"),
    "use ok.simulate_grid": lambda model: model.simulate(AT, 10**9),
    "at most 10,000 targets": lambda model: model.simulate(np.zeros((10_001, 2)), method="cholesky"),
    "between 0 and 1, not 90": lambda model: model.predict(AT).quantile(90),
    "level must be between": lambda model: model.predict(AT).interval(-0.5),
    "threshold must be a number": lambda model: model.predict(AT).exceedance(np.nan),
    r"use the shape \(2, 1\)": lambda model: model.predict(AT).quantile([0.1, 0.9]),
    "variance is not known": lambda _: observed(np.random.default_rng(0), None, 1, None)[0].simulate(AT),
    "defined for kriging": lambda _: observed(np.random.default_rng(0), method="nonnegative")[0].simulate(AT),
    "exponent 7": lambda _: ok.Model(XY, covariance=ok.Power(9, 1.0, 1.0), noise=0).simulate(AT, method="spectral"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(rng, message):
    with pytest.raises(ok.InputError, match=message):
        REFUSED[message](observed(rng)[0])
