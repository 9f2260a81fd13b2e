"""Warnings about instruments' habits: when they come, when they do not, and that their advice works."""

import numpy as np
import pytest

import onlinekrig as ok

TIMES = np.arange(160.0)
TRUTH = 5 + np.sin(TIMES / 15) + 0.5 * np.sin(TIMES / 7)
VALUES = TRUTH + np.random.default_rng(0).normal(0, 0.15, len(TIMES))
PILE, FILLED = "are exactly", "filled forward"


def said(values, points=TIMES, factors=("t",)):
    model = ok.Model(factors, "v", covariance=ok.Matern(2.5, 1, 20), noise=0.02)
    model.observe(points, values)
    return " ".join(model.report().warnings)


def coverage(times, values):
    model = ok.Model(["t"], "v")
    model.observe(times, values)
    low, high = model.predict(TIMES).interval(0.95)
    return np.mean((low <= TRUTH) & (high >= TRUTH))


def test_a_pile_at_either_end_is_named_with_its_limit():
    assert "'>5.7'" in said(np.minimum(VALUES, 5.7))
    assert "'<4.2'" in said(np.maximum(VALUES, 4.2).round(2))
    assert FILLED not in said(np.minimum(VALUES, 5.0))
    assert PILE not in said([">5.7" if value > 5.7 else value for value in VALUES])


@pytest.mark.parametrize("values", [VALUES, VALUES.round(1), TRUTH.round(1), TRUTH.round(), np.maximum(VALUES - 5, 0)])
def test_ties_by_rounding_and_zeros_are_no_habit(values):
    warnings = said(values)
    assert PILE not in warnings
    assert FILLED not in warnings


def test_filled_series_are_named_also_in_a_network():
    filled = np.repeat(VALUES[::4], 4)
    assert "of v repeat" in said(filled)
    stations = np.c_[np.repeat([0, 30], len(TIMES)), np.tile(TIMES, 2)]
    assert FILLED in said(np.r_[filled, filled + 0.377], stations, ("x", "t"))
    assert coverage(TIMES[::4], VALUES[::4]) > 0.85


def test_a_running_mean_is_suspected_until_its_covariance_is_given():
    errors = 0.03 * 0.6 ** np.abs(TIMES[:, None] - TIMES)
    slow = 5 + np.sin(TIMES / 25)
    values = slow + np.linalg.cholesky(errors) @ np.random.default_rng(1).normal(size=len(TIMES))
    for readings, noise, is_suspected in ((VALUES, None, False), (values, None, True), (values, errors, False)):
        model = ok.Model(["t"], "v")
        model.observe(TIMES, readings, noise=noise)
        assert ("Correlated errors" in " ".join(model.report().warnings)) == is_suspected
    low, high = model.predict(TIMES).interval(0.95)
    assert np.mean((low <= slow) & (high >= slow)) > 0.88


def test_mildly_correlated_errors_are_suspected_and_white_ones_seldom():
    times = np.arange(300.0)
    suspected = {0.0: 0, 0.3: 0}
    for correlation in suspected:
        root = np.linalg.cholesky(0.05 * correlation ** np.abs(times[:, None] - times))
        for seed in range(4):
            model = ok.Model(["t"], "v")
            model.observe(times, np.sin(times / 25) + root @ np.random.default_rng(seed).normal(size=len(times)))
            suspected[correlation] += "Correlated errors" in " ".join(model.report().warnings)
    assert suspected[0.0] == 0 and suspected[0.3] >= 3
