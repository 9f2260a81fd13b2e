"""What the errors among near neighbours say of targets that are far from all readings."""

import numpy as np
import pytest

import onlinekrig as ok


@pytest.fixture(scope="module")
def calm_lately():
    """A series whose last part is calm, as the default fits it and with the same covariance as a given one."""
    rng = np.random.default_rng(3)
    x = np.arange(300.0)
    y = np.zeros(300)
    for at in range(1, 300):
        y[at] = 0.9 * y[at - 1] + rng.normal(0, 1.0 if at < 220 else 0.2)
    default = ok.Model(["x"])
    default.observe(x, y)
    textbook = ok.Model(["x"], covariance=default.covariance, noise=default.noise)
    textbook.observe(x, y)
    return default, textbook


def test_a_calm_spell_narrows_near_targets_but_not_far_ones(calm_lately):
    near, far = np.divide(*(model.predict([280.5, 312.0]).variance for model in calm_lately))
    assert near < 0.3
    assert 0.7 < far < 1.1


def test_the_calibrated_variance_grows_without_a_step(calm_lately):
    steps = np.diff(calm_lately[0].predict(np.linspace(299.01, 320, 2000)).std)
    assert steps.min() > -1e-3
    assert steps.max() < 0.02


@pytest.mark.parametrize("method", ["cholesky", "spectral"])
def test_simulations_have_the_calibrated_variance_near_and_far(calm_lately, method):
    model, targets = calm_lately[0], [280.5, 312.0]
    spread = model.simulate(targets, 150, seed=1, method=method).std(axis=0)
    assert spread == pytest.approx(model.predict(targets).std, rel=0.25)
