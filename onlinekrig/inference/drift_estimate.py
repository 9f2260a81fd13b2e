"""The drift's coefficients over all the data."""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.angular import AngularEngine
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.protocol import DriftFit
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.stream.state import State


@dataclass(frozen=True)
class DriftEstimate:
    """The drift's coefficients by generalized least squares, as `Model.drift_estimate` returns them.

    Attributes
    ----------
    terms : list of str
        The names of the terms, such as "1" and "x*y".
    coefficients : ndarray, shape (terms,) or (terms, responses)
        For the factors in their own units, and on the transformed scale if there is one. NaN marks a
        term that the data do not determine, or that an intrinsic covariance absorbs.
    std : ndarray
        Their standard errors, in the same shape.
    covariance : ndarray, shape (terms * responses, terms * responses)
        Of all coefficients: first those of the first response, then those of the next.
    """

    terms: list[str]
    coefficients: Floats
    std: Floats
    covariance: Floats


def drift_at(state: State, sites: Sites) -> Floats:
    """The known mean, or the estimated drift, at some functionals. Undetermined terms count as zero."""
    engine = state.fitted_engine
    drift = _evaluated(_drift_fit(state), engine.prior, sites)
    if not isinstance(engine, AngularEngine):
        return drift
    if "trend of cosines" not in state.derived:
        state.derived["trend of cosines"] = engine.cosines.drift_fit()
    cosines = _evaluated(state.derived["trend of cosines"], engine.prior, sites)
    return engine.compass.angles(sites.response, drift, cosines)


def _evaluated(fit: DriftFit, prior: Prior, sites: Sites) -> Floats:
    return np.asarray(prior.basis(sites, fit.centre) @ fit.trend.coefficients + prior.known_part(sites))


def drift_estimate(state: State) -> DriftEstimate:
    """The coefficients in the user's own units, with NaN for those that the data cannot tell."""
    if all(state.setup.angular):
        raise InputError("an angle is kriged by its sine and cosine, so its drift has no coefficients in degrees")
    drift = state.fitted_engine.prior.drift
    trend, centre = _drift_fit(state)
    uncentre = drift.uncentre(centre)
    coefficients = uncentre @ trend.coefficients
    root = uncentre @ trend.root
    covariance = root @ root.T

    undetermined = trend.status(uncentre, essential=np.ones(len(drift), bool)) > 0
    # An intrinsic covariance describes only increments, in which its own terms cancel.
    unknown = undetermined | np.tile(drift.intrinsic, drift.responses)
    unknown |= np.repeat(state.setup.angular, len(drift.names))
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
