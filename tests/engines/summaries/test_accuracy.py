"""The default is nearly exact, whatever the layout, the units and the noise."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from summarized import ROWS, assert_agree, assert_nearly_exact, both, both_on_a_field, drawn, gaps, names

import onlinekrig as ok

TARGETS = 200


def uniform(axes):
    return lambda rng: (rng.random((ROWS, axes)), rng.random((TARGETS, axes)))


def with_holes(rng):
    x = rng.random((3 * ROWS, 2))
    in_hole = cdist(x, rng.random((4, 2))).min(axis=1) < 0.18
    return x[~in_hole][:ROWS], x[in_hole][:TARGETS]


def lines(rng):
    return np.column_stack([rng.random(ROWS), (np.arange(ROWS) % 7 + 0.5) / 7]), rng.random((TARGETS, 2))


def network(rng):
    sites = rng.random((10, 2))[np.arange(ROWS) % 10]
    return np.column_stack([sites, np.arange(ROWS) // 10 * 10 / ROWS]), rng.random((TARGETS, 3))


def clusters(axes):
    def layout(rng):
        which = rng.integers(0, 8, ROWS)
        x = rng.random((8, axes))[which] + np.geomspace(1e-6, 0.1, 8)[which, None] * rng.normal(size=(ROWS, axes))
        return x, np.vstack([rng.random((TARGETS, axes)), x[:50] + 1e-3])

    return layout


def lattice(axes):
    """It lies on the lines that cut cells and patches, on both sides of zero."""
    side = round(ROWS ** (1 / axes))
    x = (np.indices([side] * axes).reshape(axes, -1).T - side // 2) / 2 ** np.ceil(np.log2(side))
    return lambda rng: (x, np.vstack([x[::13], rng.uniform(x.min(), x.max(), (TARGETS, axes))]))


def with_a_stray(axes):
    def layout(rng):
        x, at = uniform(axes)(rng)
        x[-1], at[-1] = 1e7, 1e7 + 0.001
        return x, at

    return layout


def from_outside(rng):
    return rng.random((ROWS, 2)), rng.uniform(-1, 2, (TARGETS, 2))


# The layout, the smoothness, the scale, and the noise's deviation.
REGIMES = {
    "noisy-series": (uniform(1), 2.5, 0.1, 0.5),
    "rough-series": (uniform(1), 0.5, 0.3, 0.5),
    "noisy-plane": (uniform(2), 2.5, 0.5, 0.5),
    "noisy-rough-plane": (uniform(2), 1.5, 0.2, 1.0),
    "mostly-noise": (uniform(2), 0.5, 0.05, 3.0),
    "noisy-cube": (uniform(3), 2.5, 0.7, 0.5),
    "gaps": (with_holes, 1.5, 0.3, 0.05),
    "survey-lines": (lines, 2.5, 0.3, 0.2),
    "network": (network, 2.5, [1.0, 1.0, 0.2], 0.5),
    "clusters": (clusters(2), 1.5, 0.3, 0.3),
    "lattice": (lattice(2), 1.5, 0.2, 0.3),
    "stray": (with_a_stray(2), 2.5, 0.3, 0.5),
    "outside": (from_outside, 2.5, 0.3, 0.3),
    "exact-series": (uniform(1), 0.5, 0.1, 0.0),
    "exact-plane": (uniform(2), 1.5, 0.2, 0.0),
    "six-factors": (uniform(6), 3.5, 1.5, 0.1),
    "four-clustered": (clusters(4), 2.5, 1.0, 0.3),
    "four-on-a-lattice": (lattice(4), 2.5, 0.7, 0.3),
    "four-and-a-stray": (with_a_stray(4), 2.5, 1.0, 0.3),
    "four-exact": (uniform(4), 1.5, 1.0, 0.0),
}


@pytest.mark.parametrize("name", REGIMES)
def test_regimes(name, rng, early_switch):
    layout, nu, scale, deviation = REGIMES[name]
    x, at = layout(rng)
    assert_agree(both_on_a_field(x, ok.Matern(nu, 1.0, scale), deviation**2), at)


@pytest.mark.parametrize("axes", [2, 4])
@pytest.mark.parametrize(("unit", "offset"), [(1e3, 1.7e9), (1e-9, 0), (1e9, -3e9)])
def test_units_and_offsets_of_factors_and_response(axes, unit, offset, rng, early_switch):
    x, at = uniform(axes)(rng)
    y = drawn(x, ok.Matern(2.5, 1.0, 0.6), 0.2)
    covariance = ok.Matern(2.5, unit**2, 0.6 * unit)
    models = both(x * unit + offset, y * unit + offset, covariance=covariance, noise=0.2 * unit**2, drift=1)
    assert_agree(models, at * unit + offset)


@pytest.mark.parametrize("axes", [1, 2, 4])
def test_unequal_noise_with_some_exact_readings(axes, rng, early_switch):
    x, at = uniform(axes)(rng)
    noise = 10 ** rng.uniform(-2, 2, ROWS)
    noise[:10] = 0
    covariance = ok.Matern(1.5, 1.0, 0.5)
    y = drawn(x, covariance, noise)
    models = both(x, y, noise, covariance=covariance, noise=1.0)
    assert_agree(models, at)
    at_exact = models[0].predict(x[:10])
    np.testing.assert_allclose(at_exact.mean, y[:10], atol=1e-6)
    assert (at_exact.std < 1e-4).all()


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_there_is_no_step_at_the_switch(axes, rng):
    x, covariance = rng.random((2001, axes)), ok.Matern(2.5, 1.0, 0.3)
    y, at = drawn(x, covariance, 0.25), rng.random((TARGETS, axes))
    model = ok.Model(names(axes), covariance=covariance, noise=0.25)
    model.observe(x[:-1], y[:-1])
    before = model.snapshot()
    model.observe(x[-1:], y[-1:])
    assert (before.engine, model.engine) == ("exact", "local")
    assert_nearly_exact(model.predict(at), before.predict(at), loss=1.02)


def test_the_error_keeps_falling_as_readings_arrive(rng):
    model, at = ok.Model(["a"], covariance=ok.Matern(2.5, 1.0, 0.1), noise=0.25), np.linspace(0, 1, 500)
    errors = []
    for count in (2000, 8000, 40_000):
        x = rng.random(count)
        model.observe(x, np.sin(20 * x) + rng.normal(0, 0.5, count))
        errors.append(np.std(model.predict_mean(at) - np.sin(20 * at)))
    assert errors[2] < 0.75 * errors[1] < 0.75**2 * errors[0]


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_smooth_field_has_no_grain_and_no_seams(axes, rng, early_switch):
    models = both_on_a_field(rng.random((ROWS, axes)), ok.Matern(2.5, 1.0, 0.2), 0.25)
    transect = np.linspace([0.02, 0.1, 0.3][:axes], [0.98, 0.8, 0.6][:axes], 1000)
    found, exact = (model.predict(transect) for model in models)
    assert gaps(found, exact).max() < 0.5
    bend, exact_bend = np.diff(found.mean, 2), np.diff(exact.mean, 2)
    assert np.std(bend) < 1.2 * np.std(exact_bend)
    assert np.abs(bend).max() < 2 * np.abs(exact_bend).max()
    assert np.abs(np.diff(np.log(found.std / exact.std))).max() < 0.01
    assert_agree(models, ok.Derivative(transect[::5], "a"))


@pytest.mark.parametrize("axes", [2, 4])
def test_an_answer_does_not_depend_on_the_other_targets(axes, rng, early_switch):
    x, at = uniform(axes)(rng)
    model, _ = both_on_a_field(x, ok.Matern(1.5, 1.0, 0.3), 0.1)
    at[0], at[1], at[2] = 1e12, -3.0, 0.0
    together = model.predict(at)
    for target in range(6):
        alone = model.predict(at[[target]])
        np.testing.assert_allclose([alone.mean[0], alone.std[0]], [together.mean[target], together.std[target]], 1e-7)
    np.testing.assert_allclose(model.predict_mean(at), together.mean, atol=1e-9)
