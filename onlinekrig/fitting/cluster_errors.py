"""The errors that neighbours within a cluster cannot show: those across a gap, and that of the cluster's level."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import blas, estimates
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.prior import Estimates, Prior
from onlinekrig.engines.rows import CORRELATED, EXACT, Rows
from onlinekrig.field.covariances import Covariance, Estimate, Matern, Nugget
from onlinekrig.field.sites import Sites
from onlinekrig.fitting.calibration import Calibration
from onlinekrig.fitting.choice import EXACT_CHOICE_ROWS, Chooser
from onlinekrig.fitting.clusters import Clusters
from onlinekrig.fitting.optimize import Optimum
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.unknowns import Key

_FOLDS = 10  # with more clusters than this, several are left out together
_MOST_FORECASTS = 2000
_LARGEST_SQUARE = 25.0  # of a score, so that no outlier decides the factor

# A traced contour is not exactly where the field has its value, and nothing in its vertices shows by how much.
# This share of the interval between contours is about what tracing them on a grid gives.
_CONTOUR_ERROR = 0.04

_MOST_LEVELS = 40  # clusters that the variance of the levels is estimated from
_TRIAL_DEVIATIONS = np.geomspace(1e-3, 1, 32)  # of the levels, as shares of the readings'
_LEVEL_VARIANCE = Key("variance", 1)  # that of the second term


class Levels(NamedTuple):
    """A fit in which each group of readings has an error in common."""

    variance: float  # of those errors
    covariance: Covariance  # of the field without them
    noise: Floats  # by channel


def forecasts_across_gaps(prior: Prior, clusters: Clusters) -> tuple[Ints, Estimates]:
    """Some of the clusters' rows, and the field at each as the other clusters predict it."""
    kept = clusters.thinned()
    random = np.random.default_rng(0)
    fold = (random.permutation(clusters.size) % _FOLDS)[clusters.labels]
    scored = random.permutation(kept)[:_MOST_FORECASTS]
    plan = Plan.automatic(prior.kernel.space, clusters.rows.sites.x[kept])
    found = estimates.unfilled(len(scored))
    for each in np.unique(fold[scored]):
        left_out = np.flatnonzero(fold[scored] == each)
        others = LocalEngine.build(prior, clusters.rows[kept[fold[kept] != each]], plan)
        estimates.fill(found, left_out, others.predict(clusters.rows.sites[scored[left_out]]))
    return scored, found


def allowing_for_clusters(
    calibration: Calibration, problem: Problem, prior: Prior, clusters: Clusters, near_variance: float
) -> Calibration:
    """The calibration with its factor for the gaps, and the variance of the clusters' levels."""
    if clusters.kind == "contours":  # the errors along them are nil by construction, so all variance counts as far
        near_variance = 0.0
    scored, (mean, variance, status) = forecasts_across_gaps(prior, clusters)
    rows = clusters.rows[scored]
    variance = variance + prior.noise.of(rows)
    beyond = (status == 0) & (variance > near_variance)
    far = 1.0
    if beyond.any():
        squares = np.minimum((rows.y - mean)[beyond] ** 2 / variance[beyond], _LARGEST_SQUARE)
        far = max(float(np.average(squares, weights=1 - near_variance / variance[beyond])), 1.0)
    # The errors within a cluster are alike, so the factor is as uncertain as a variance from that few values.
    far *= 1 + 2 / clusters.size
    if clusters.kind == "contours":
        interval = float(np.median(np.diff(np.unique(clusters.rows.y))))
        constant = Calibration.constant(far, rows.sites.x.shape[1])
        return replace(constant, far=far, shared=(_CONTOUR_ERROR * interval) ** 2)
    may_have_levels = clusters.kind == "groups" and (clusters.rows.channel != EXACT).any()
    levels = fit_levels(problem, clusters.rows, clusters.labels) if may_have_levels else None
    return replace(calibration, near_variance=near_variance, far=far, shared=levels.variance if levels else 0.0)


def fit_levels(problem: Problem, rows: Rows, labels: Ints) -> Levels | None:
    """Fit a Matérn and a level for each label together, to point values of one response.

    Fitted alone, the covariance would take the levels for part of the field. None if the rows cannot tell.
    """
    sample = _sample(rows.sites.x, labels)
    rows, labels = rows[sample], np.unique(labels[sample], return_inverse=True)[1]
    first_of_label = np.unique(labels, return_index=True)[1]
    are_flat = np.array_equal(rows.y, rows.y[first_of_label][labels])  # their levels are then the field itself
    if are_flat or len(first_of_label) < 2 or (rows.channel <= CORRELATED).any():
        return None

    names = problem.space.names
    labelled = _with_labels_as_factor(problem, rows, labels)
    with blas.single_thread():
        form = Matern(on=names) + Nugget(Estimate(), on=labelled.space.names[-1:])
        optimum = Chooser(form, labelled).choose().optimum
        variance = _expected_variance(optimum, spread=float(rows.y.std()))
    covariance, noise = optimum.template.build(optimum.theta)
    return Levels(variance, covariance=next(iter(covariance.leaves())), noise=noise)


def _expected_variance(optimum: Optimum, spread: float) -> float:
    """The posterior mean of the levels' variance, with the field's parameters held.

    Lines that never cross hardly tell their levels from the field, and the likeliest variance is then often zero
    although the levels are large. Beforehand, their variance is equally likely to be anything up to the
    square of the readings' `spread`.
    """
    deviations = spread * _TRIAL_DEVIATIONS
    thetas = [optimum.template.start_from(optimum.values | {_LEVEL_VARIANCE: each**2}) for each in deviations]
    costs = np.array([optimum.criterion(theta, gradient=False)[0] for theta in thetas])
    weights = np.exp(costs.min() - costs) * deviations**2  # the trials are spaced geometrically
    return float(np.average(deviations**2, weights=weights))


def _sample(x: Floats, labels: Ints) -> Ints:
    """Rows of the groups nearest to the middle, and few enough for an exact likelihood."""
    spreads = x.std(axis=0)
    distances = np.linalg.norm((x - np.median(x, axis=0)) / np.where(spreads > 0, spreads, 1.0), axis=1)
    by_distance = labels[np.argsort(distances)]
    nearest = by_distance[np.sort(np.unique(by_distance, return_index=True)[1])[:_MOST_LEVELS]]
    return np.random.default_rng(0).permutation(np.flatnonzero(np.isin(labels, nearest)))[:EXACT_CHOICE_ROWS]


def _with_labels_as_factor(problem: Problem, rows: Rows, labels: Ints) -> Problem:
    """The problem of these rows alone, about a constant mean, with their labels as a last factor."""
    space = problem.space
    name = "level of " + " ".join(space.names)  # longer than any factor's, and so new
    levels = {**space.levels, name: tuple(map(str, range(labels.max() + 1)))}
    response = int(rows.sites.response[0])
    sites = Sites.points(np.column_stack([rows.sites.x, labels]))
    return Problem(
        space=replace(space, names=(*space.names, name), levels=levels),
        responses=problem.responses[response : response + 1],
        drift=0,
        mean=np.zeros(1),
        noise=problem.noise[response : response + 1],
        batches=(),
        readings=Rows.of(sites, rows.y, rows.weight, np.minimum(rows.channel, 0)),
    )
