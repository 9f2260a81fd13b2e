"""Estimation from start to end: choose a shape, fit it, and calibrate its variance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.field.angles import Compass
from onlinekrig.field.covariances import Covariance, is_free
from onlinekrig.field.metric import Metric
from onlinekrig.field.transform import BoxCox, Sizes
from onlinekrig.fitting import policy
from onlinekrig.fitting.calibration import Calibration, Calibrator, near_variance_of
from onlinekrig.fitting.choice import EXACT_FIT_ROWS, Choice, Chooser
from onlinekrig.fitting.cluster_errors import allowing_for_clusters
from onlinekrig.fitting.clusters import find_clusters
from onlinekrig.fitting.forms import Shape, form_of
from onlinekrig.fitting.lattice import Lattice
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.unknowns import Key
from onlinekrig.fitting.vecchia import MANY_AXES
from onlinekrig.status import Status

_MOST_SCORED_ROWS = 20_000  # as many as a calibration learns from
# There a forecast is slow, and four times the rows would bring a place's nearest errors only a sixth nearer.
_MOST_SCORED_AMONG_MANY_AXES = 5000
_FEWEST_ROWS_TO_KEEP_SHAPE = 100  # a shape chosen on fewer is unsure, and cheap to choose again

# Where noise is this share of a typical forecast's variance, the scores show the noise and not the field.
_MOSTLY_NOISE = 0.8
# The field's error then has a part that does not follow the local noise, as it comes from smoothing the field.
# For a Matérn in d factors it is d / (2ν + d) of the variance; this is for ν = 3/2 in the plane.
_SMOOTHING_SHARE = 0.4


@dataclass(frozen=True)
class Parameters:
    """A covariance and noise with every number known, and what a later fit can start from."""

    covariance: Covariance
    noise: Floats  # by channel
    variance_known: Bools  # by response
    noise_known: Bools  # by channel
    values: Mapping[Key, float] = field(default_factory=dict)  # of the unknowns that were fitted
    shape: Shape = field(default_factory=Shape)
    chosen_on: int = 0  # the number of rows on which the shape was chosen
    converged: bool = True
    level: float = policy.NORMAL_LEVEL  # what the refit policy expects of new scores
    calibrations: tuple[Calibration, ...] = ()  # by response; none for a covariance that the user named
    transform: BoxCox | None = None
    sizes: Sizes | None = None  # with an estimate under a transform
    compass: Compass | None = None  # if any response is an angle
    # Both are by response, or empty if no response has one.
    floored: tuple[bool, ...] = ()  # whether a zero is a reading at a floor
    lattices: tuple[Lattice | None, ...] = ()  # to which readings were rounded
    # A cache for what stays the same until the next fit.
    derived: dict[str, Any] = field(default_factory=dict, init=False, compare=False, repr=False)


class Forecasts(NamedTuple):
    """Rows, each forecast from those before it."""

    rows: Rows
    mean: Floats
    scores: Floats  # the standardized errors; NaN where the earlier rows gave no proper forecast
    variance: Floats  # of the errors, with the rows' noise


def estimate(given: Covariance | None, problem: Problem, previous: Parameters | None = None) -> Parameters:
    """Estimate what `given` and the problem's noise leave open.

    With `previous` it starts from there, and keeps that shape until the rows have doubled.
    """
    template = Template(form_of(given, Shape(), problem), problem)
    noise_known = problem.channels_used | np.array([not is_free(noise) for noise in problem.noise])
    variance_known = _variance_known(template)
    if not template.unknowns or not problem.varies.any():
        covariance, noise = template.build(template.start)
        return Parameters(covariance=covariance, noise=noise, variance_known=variance_known, noise_known=noise_known)

    choice, chosen_on = _choose(Chooser(given, problem), previous)
    optimum = choice.optimum
    covariance, noise = optimum.template.build(optimum.theta)
    prior = problem.prior(covariance, noise)
    most = _MOST_SCORED_ROWS if len(problem.space.axes) < MANY_AXES else _MOST_SCORED_AMONG_MANY_AXES
    forecasts = innovations(prior, problem.rows, problem, most)
    scores = forecasts.scores
    calibrations: tuple[Calibration, ...] = ()
    if given is None:  # a covariance that the user named gives textbook variances
        calibrator = calibrate(problem, prior, forecasts, unknowns=len(optimum.theta))
        calibrations = calibrator.calibrations
        factors = calibrator.factors(forecasts.rows.sites, forecasts.mean, forecasts.variance, nearby=False)
        scores = scores / np.sqrt(factors)
    return Parameters(
        covariance=covariance,
        noise=noise,
        variance_known=variance_known,
        noise_known=noise_known,
        values=optimum.values,
        shape=choice.shape,
        chosen_on=chosen_on,
        converged=optimum.converged,
        level=policy.level_of(scores),
        calibrations=calibrations,
    )


def innovations(prior: Prior, rows: Rows, problem: Problem, most: int = _MOST_SCORED_ROWS) -> Forecasts:
    """Shuffle the rows, and forecast each from those before it. Of many rows, only a sample of `most` is forecast."""
    rows = rows[np.random.default_rng(0).permutation(len(rows))]
    if len(rows) <= EXACT_FIT_ROWS:
        mean, variance, status = ExactEngine.build(prior, rows[:0]).append(rows)[1]
    else:
        engine = LocalEngine.build(prior, rows, Plan.automatic(problem.space, problem.rows.sites.x))
        slots = np.arange(0, len(rows), math.ceil(len(rows) / most))
        rows = rows[slots]
        mean, variance, status = engine.forecast(rows.sites, before=slots, channels=rows.channel)
        variance += prior.noise.of(rows)
    determined = (status & (Status.EMPTY | Status.DRIFT_LOWERED)) == 0
    usable = determined & (variance > 0)
    scores = np.full(len(rows), np.nan)
    scores[usable] = (rows.y - mean)[usable] / np.sqrt(variance[usable])
    return Forecasts(rows, mean, scores, variance)


def _variance_known(template: Template) -> Bools:
    """By response: whether its variance was given, or its readings have varied so that it can be estimated."""
    problem = template.problem
    if template.unknowns.of_kind("variance", "deviation").any():
        return problem.varies
    return np.ones(len(problem.responses), bool)


def _choose(chooser: Chooser, previous: Parameters | None) -> tuple[Choice, int]:
    """The fitted shape, and the number of rows on which that shape was chosen."""
    rows = len(chooser.problem.rows)
    if previous is not None and previous.chosen_on >= _FEWEST_ROWS_TO_KEEP_SHAPE and rows < 2 * previous.chosen_on:
        return chooser.finish(previous.shape, previous.values), previous.chosen_on
    return chooser.choose(), rows


def calibrate(problem: Problem, prior: Prior, forecasts: Forecasts, unknowns: int) -> Calibrator:
    """Learn each response's calibration from the forecasts of its point values."""
    metric = Metric.of(prior.kernel)
    sites = forecasts.rows.sites
    # Few rows leave the parameters themselves uncertain, which plugging them in would hide.
    degrees_of_freedom = max(len(problem.readings) - len(prior.drift), 1)
    inflation = 1 + 2 * unknowns / degrees_of_freedom
    calibrations = []
    for response in range(len(problem.responses)):
        own = sites.plain & (sites.response == response)
        scores = forecasts.scores[own]
        if len(problem.rows) > EXACT_FIT_ROWS and _are_mostly_noise(prior, forecasts, own):
            # Learning from the bare scores would shrink the field's intervals to nothing where the readings are quiet.
            scores = np.sqrt(_SMOOTHING_SHARE + (1 - _SMOOTHING_SHARE) * scores**2)
        calibration = Calibration.learn(sites.x[own], forecasts.mean[own], scores, metric, response, inflation)
        variances = forecasts.variance[own][np.isfinite(scores)]
        clusters = find_clusters(problem.space, problem.rows, metric, response)
        if clusters is None:
            calibrations.append(calibration.learnt_among(variances))
        else:
            calibrations.append(
                allowing_for_clusters(calibration, problem, prior, clusters, near_variance_of(variances))
            )
    return Calibrator(tuple(calibrations), metric)


def _are_mostly_noise(prior: Prior, forecasts: Forecasts, chosen: Bools) -> bool:
    """Whether noise makes up nearly all of the error in most of the chosen forecasts."""
    noisy = prior.noise.of(forecasts.rows) > _MOSTLY_NOISE * forecasts.variance
    return bool(2 * np.count_nonzero(noisy & chosen) > np.count_nonzero(chosen))
