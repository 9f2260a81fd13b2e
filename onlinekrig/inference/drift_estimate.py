"""The drift's coefficients over all the data."""

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.protocol import DriftFit
from onlinekrig.field.sites import Sites
from onlinekrig.inference.results import DriftEstimate
from onlinekrig.stream.state import State


def drift_at(state: State, sites: Sites) -> Floats:
    """The known mean, or the estimated drift, at some functionals. Undetermined terms count as zero."""
    prior = state.fitted_engine.prior
    trend, centre = _drift_fit(state)
    return np.asarray(prior.basis(sites, centre) @ trend.coefficients + prior.known_part(sites))


def drift_estimate(state: State) -> DriftEstimate:
    """The coefficients in the user's own units, with NaN for those that the data cannot tell."""
    drift = state.fitted_engine.prior.drift
    trend, centre = _drift_fit(state)
    uncentre = drift.uncentre(centre)
    coefficients = uncentre @ trend.coefficients
    root = uncentre @ trend.root
    covariance = root @ root.T

    undetermined = trend.status(uncentre, essential=np.ones(len(drift), bool)) > 0
    # An intrinsic covariance describes only increments, in which its own terms cancel.
    unknown = undetermined | np.tile(drift.intrinsic, drift.responses)
    coefficients[unknown] = np.nan
    covariance[unknown, :] = np.nan
    covariance[:, unknown] = np.nan

    def by_response(values: Floats) -> Floats:
        return values if state.setup.single else values.reshape(drift.responses, -1).T

    std = np.sqrt(covariance.diagonal())
    return DriftEstimate(drift.names, by_response(coefficients), by_response(std), covariance)


def _drift_fit(state: State) -> DriftFit:
    """Computed once for a state, as it may take a pass over all rows."""
    if "trend" not in state.derived:
        state.derived["trend"] = state.fitted_engine.drift_fit()
    fit: DriftFit = state.derived["trend"]
    return fit
