"""Random fields with a known truth, and models fitted to them."""

import numpy as np

import onlinekrig as ok


def wave_field(seed, nu, scales):
    """A Matérn field of variance 1, as a sum of 400 waves."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(size=(400, len(scales))) / np.sqrt(rng.chisquare(2 * nu, (400, 1)) / (2 * nu)) / scales
    phases = rng.random(400) * 2 * np.pi
    return lambda points: np.sqrt(2 / 400) * np.cos(points @ waves.T + phases).sum(1)


def survey(count, seed=0, noise=0.3):
    """Noisy readings of a smooth field on a square of side 100."""
    rng = np.random.default_rng(seed)
    x = rng.random((count, 2)) * 100
    return x, wave_field(seed + 2, 2.5, [30, 30])(x) + rng.normal(0, noise, count)


def fitted(x, y, factors=("x", "y"), **options):
    model = ok.Model(list(factors), "v", **options)
    model.observe(x, y)
    model.fit()
    return model


def assert_same_predictions(model, other, at, tolerance=1e-6):
    found, expected = model.predict(at), other.predict(at)
    np.testing.assert_allclose(found.mean, expected.mean, atol=tolerance)
    np.testing.assert_allclose(found.std, expected.std, atol=tolerance)


def warnings_with(model, word):
    return [text for text in model.report().warnings if word in text]
