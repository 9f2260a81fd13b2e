"""Compares neighbors="auto", beyond its limit of rows, with the exact engine."""

import numpy as np

import onlinekrig as ok

ROWS = 1300
LIMIT = 300  # of the exact engine, as the fixture `early_switch` sets it
KNOTS = 256  # and the most knots


def names(count):
    return list("abcdef"[:count])


def drawn(x, covariance, noise, seed=0, factors=None, **options):
    """Noisy readings of a field that has this covariance."""
    source = ok.Model(factors or names(x.shape[1]), covariance=covariance, noise=1.0, **options)
    source.observe(x[:20], np.zeros((20, len(source.responses))) if "responses" in options else np.zeros(20))
    field = source.simulate(x, seed=seed, method="spectral")[0]
    return field + np.sqrt(noise) * np.random.default_rng(seed).normal(size=field.shape)


def both(x, y, row_noise=None, factors=None, **options):
    """The default model and the exact one."""
    models = [ok.Model(factors or names(x.shape[1]), neighbors=each, **options) for each in ("auto", None)]
    for model in models:
        model.observe(x, y, noise=row_noise)
    assert [model.engine for model in models] == ["local", "exact"]
    return models


def both_on_a_field(x, covariance, noise, **options):
    return both(x, drawn(x, covariance, noise, **options), covariance=covariance, noise=noise, **options)


def gaps(found, expected):
    """Between the means, in deviations."""
    return np.abs(found.mean - expected.mean) / expected.std


def assert_nearly_exact(found, exact, loss=1.05, worst=1.0):
    """For each response, the expected error is near the exact one, and is the one that is stated.

    No single target is off by more than `worst` deviations, or claims to be much surer than it can be.
    """
    variance = exact.variance.mean(axis=0)
    expected = variance + np.mean((found.mean - exact.mean) ** 2, axis=0)
    figures = {
        "loss": np.sqrt(expected / variance),
        "width": np.sqrt(found.variance.mean(axis=0) / expected),
        "worst": gaps(found, exact).max(),
        "surest": (found.std / exact.std).min(),
    }
    assert (figures["loss"] <= loss).all(), figures
    assert ((figures["width"] >= 0.95) & (figures["width"] <= 1.10)).all(), figures
    assert figures["worst"] <= worst and figures["surest"] >= 0.9, figures


def assert_agree(models, at, **limits):
    assert_nearly_exact(*(model.predict(at) for model in models), **limits)


def assert_honest(models, at, loss):
    """Where the default is known to fall short of the exact error: by how much at most, and it says so."""
    found, exact = (model.predict(at) for model in models)
    expected = np.mean(exact.variance + (found.mean - exact.mean) ** 2)
    figures = {"loss": np.sqrt(expected / exact.variance.mean()), "width": np.sqrt(found.variance.mean() / expected)}
    assert figures["loss"] <= loss and 0.95 <= figures["width"] <= 1.2, figures
