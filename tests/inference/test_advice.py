"""The report names a remedy only where one is needed, and the remedy works."""

import re

import numpy as np
import pytest

import onlinekrig as ok
from onlinekrig.inference import wrapping
from onlinekrig.model import state_of

RANDOM = np.random.default_rng(5)
X, AT = RANDOM.random((120, 2)), RANDOM.random((300, 2))
NOISE = RANDOM.normal(size=120)


def smooth(x):
    return np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + x[:, 0] - 0.5


def fitted(y, **options):
    model = ok.Model(["x", "y"], "v", **{"covariance": ok.Matern(2.5, scale=ok.Estimate())} | options)
    model.observe(X, y)
    return model


def said(model, words):
    return [text for text in model.report().warnings if words in text]


def wrap_warnings(y, **options):
    return list(wrapping.warnings(state_of(fitted(y, **options))))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        pytest.param(lambda z: np.exp(2 * z), {}, id="positive"),
        pytest.param(lambda z: np.exp(2 * z) - 3, {}, id="negative values"),
        pytest.param(lambda z: np.exp(2 * z) + 1000, {}, id="far from zero"),
        pytest.param(lambda z: np.maximum(z + 0.6, 0) ** 4, {"floor": None}, id="zeros"),
        pytest.param(lambda z: 100 - np.exp(2 * z), {}, id="left-skewed"),
    ],
)
def test_advice_on_skewness_works(shape, options):
    y, truth = shape(smooth(X) + 0.1 * NOISE), shape(smooth(AT))
    plain = fitted(y, **options)
    (warning,) = said(plain, "=")  # the only setting that is named, so not robust=True
    shift, sign = 0.0, 1
    if found := re.search(r"observing v ([+-]) ([\d.]+),", warning):
        shift = float(found[1] + found[2])
    if found := re.search(r"observing (\S+) - v,", warning):
        shift, sign = float(found[1]), -1
    setting = re.search(r"transform=('\w+'|[\d.]+\d)", warning)[1].strip("'")
    advised = fitted(shift + sign * y, transform=setting if setting.isalpha() else float(setting))

    def interval_score(model, values):
        lower, upper = model.predict(AT).interval(0.9)
        return np.mean(upper - lower + 20 * (np.maximum(lower - values, 0) + np.maximum(values - upper, 0)))

    assert interval_score(advised, shift + sign * truth) < interval_score(plain, truth)
    assert not said(advised, "skew")


@pytest.mark.parametrize("signs", [[1, 1, 1], [1, -1, 1]])
def test_spikes_call_for_robust_and_not_for_a_transform(signs):
    y = 20 + smooth(X) + 0.05 * NOISE
    y[:3] += 8 * np.array(signs)
    plain, robust = fitted(y, covariance=None), fitted(y, robust=True)
    assert said(plain, "robust=True") and not said(plain, "transform")
    assert np.std(robust.predict(AT).mean - smooth(AT)) < np.std(plain.predict(AT).mean - smooth(AT)) / 3
    assert not said(robust, "robust=True")


def test_advice_allows_for_the_other_arguments():
    y = np.exp(2 * smooth(X))
    assert said(fitted(y, covariance=ok.Matern(1.5, 4.0, 0.3), noise=0.01), "on the transformed scale")


@pytest.mark.parametrize(
    ("period", "start", "words"),
    [
        (360, 0, "every 360"),
        (360, -180, "every 360"),
        (2 * np.pi, 0, "2π"),
        (2 * np.pi, -np.pi, "2π"),
        (24, 0, "by 15"),
    ],
)
@pytest.mark.parametrize("noise", [0.002, 0.08])
def test_values_that_wrap_are_named(period, start, words, noise):
    y = start + period * ((0.12 * smooth(X) + noise * NOISE) % 1)
    (warning,) = wrap_warnings(y)
    assert words in warning and "transform='angle'" in warning
    assert bool(wrap_warnings(y, transform="angle")) == (period != 360)


def test_the_report_has_that_warning():
    assert said(fitted(40 * smooth(X) % 360), "transform='angle'")


@pytest.mark.parametrize("period", [360, 2 * np.pi, 24])
def test_values_that_only_fill_such_a_range_are_not(period):
    field = (smooth(X) - smooth(X).min()) / np.ptp(smooth(X))
    spiky = np.concatenate([[0.6, 0.8, 0.99], 0.1 * field[3:]])
    cliff = np.where(X[:, 0] > 0.5, 0.95, 0.05) + 0.005 * NOISE
    for shares in (field, np.random.default_rng(0).random(120), spiky, cliff, np.maximum(2 * field - 1, 0)):
        assert wrap_warnings(period * shares) == []
