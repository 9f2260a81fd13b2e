"""Judging a candidate against the parameters in use."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import onlinekrig as ok
from onlinekrig.inference import candidates
from onlinekrig.model import fitted_state_of
from onlinekrig.storage import model_file
from onlinekrig.stream import refits
from onlinekrig_workers import refit_task


def test_losses_are_the_crps_of_the_skewed_forecast_within_the_limits():
    """The readings are too far apart to learn from each other, so each forecast is the lognormal prior."""
    model = ok.Model(["x"], covariance=ok.Gaussian(0.2, 0.01), noise=0.05, drift=None, transform="log")
    model.observe(np.arange(5.0), [1.0, 1.7, "<0.8", 0.9, ">2"])
    state = fitted_state_of(model)
    losses = candidates._latest_losses(state, state.parameters, 4, candidates._not_gaussian(state, state.parameters))
    below = stats.lognorm(0.5).cdf
    expected = [
        integrate.quad(lambda v: below(v) ** 2, 0.8, y)[0] + integrate.quad(lambda v: (1 - below(v)) ** 2, y, 2)[0]
        for y in (1.7, 0.8, 0.9, 2)
    ]
    assert losses == pytest.approx(expected, rel=0.01)


def test_a_candidate_that_is_sure_of_low_values_is_rejected(rng, monkeypatch):
    """Its deviations are tiny in the response's unit, which must not make its misses look tiny too."""
    x = rng.random(80)
    model = ok.Model(["x"], covariance=ok.Matern(1.5), transform="log", drift=None)
    model.observe(x, np.exp(3 + np.sin(6 * x) + rng.normal(0, 0.3, 80)))
    state = fitted_state_of(model)
    stuck = replace(state.parameters, covariance=ok.Matern(1.5, 1e-6, 1.0), noise=np.array([0.01]), calibrations=())
    monkeypatch.setattr(refits, "fit", lambda *_, **__: refits.Fit(stuck, rows=80, since=0))
    assert "its CRPS" in refit_task.fit_candidate(model_file.to_bytes(state), refits.ASKED)["worse"]


def test_copies_do_not_speak_for_parameters_without_noise(rng):
    """Release 0.1 fitted no noise to a file that was sent twice. An honest candidate must be able to replace that."""
    x = rng.random(50)
    y = np.sin(6 * x) + rng.normal(0, 0.3, 50)
    model = ok.Model(["x"], covariance=ok.Exponential())
    model.observe(np.tile(x, 2), np.tile(y, 2))
    state = fitted_state_of(model)
    exact = replace(state.parameters, covariance=ok.Exponential(0.5, 0.01), noise=np.array([1e-10]), calibrations=())
    result = refit_task.fit_candidate(model_file.to_bytes(state.with_engine(exact)), refits.ASKED)
    assert not result["worse"] and result["crps"] < result["crps_before"]
