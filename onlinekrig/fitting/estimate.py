"""Estimation from start to end: choose a shape, fit it, and calibrate its variance."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.field.covariances import Covariance, is_free
from onlinekrig.field.metric import Metric
from onlinekrig.field.transform import BoxCox
from onlinekrig.fitting import policy
from onlinekrig.fitting.calibration import Calibration, Calibrator
from onlinekrig.fitting.choice import EXACT_FIT_ROWS, Chooser
from onlinekrig.fitting.forms import Shape, form_of
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Key, Template
from onlinekrig.status import Status

_SCORED_ROWS = 20_000


@dataclass(frozen=True)
class Parameters:
    """A covariance and noise with every number known, and what a later fit can start from."""

    covariance: Covariance
    noise: Floats  # by channel
    variance_known: Bools  # by response
    noise_known: Bools  # by channel
    values: Mapping[Key, float] = field(default_factory=dict)
    shape: Shape = field(default_factory=Shape)
    chosen_on: int = 0  # the rows on which the shape was chosen
    converged: bool = True
    level: float = policy.NORMAL_LEVEL
    calibrations: tuple[Calibration, ...] = ()
    transform: BoxCox | None = None


def estimate(given: Covariance | None, problem: Problem, previous: Parameters | None = None) -> Parameters:
    """With `previous` it starts from there, and keeps its shape until the rows have doubled."""
    template = Template(form_of(given, Shape(), problem), problem)
    noise_known = problem.channels_used | np.array([not is_free(noise) for noise in problem.noise])
    known = problem.varies | (not any(u.key.kind in ("variance", "deviation") for u in template.unknowns))
    if not template.unknowns or not problem.varies.any():
        return Parameters(*template.build(template.start), known, noise_known)
    chooser, rows = Chooser(given, problem), len(problem.rows)
    if previous is not None and previous.chosen_on >= 100 and rows < 2 * previous.chosen_on:
        choice, chosen_on = chooser.finish(previous.shape, previous.values), previous.chosen_on
    else:
        choice, chosen_on = chooser.choose(), rows
    best = choice.optimum
    covariance, noise = best.template.build(best.theta)
    prior = problem.prior(covariance, noise)
    scored, mean, scores = innovations(prior, problem.rows, problem)
    calibrations: tuple[Calibration, ...] = ()
    if given is None:  # a covariance that the user named gives textbook variances
        metric, sites = Metric.of(prior.kernel), scored.sites
        # Few rows leave the parameters themselves uncertain, which plugging them in would hide.
        inflation = 1 + 2 * len(best.theta) / max(len(problem.readings) - len(prior.drift), 1)
        calibrations = tuple(
            Calibration.learn(sites.x[own], mean[own], scores[own], metric, response, inflation)
            for response in range(len(problem.responses))
            for own in [sites.plain & (sites.response == response)]
        )
        scores = scores / np.sqrt(Calibrator(calibrations, metric).factors(sites, mean, nearby=False))
    return Parameters(
        covariance,
        noise,
        known,
        noise_known,
        best.values,
        choice.shape,
        chosen_on,
        best.converged,
        policy.level_of(scores),
        calibrations,
    )


def innovations(prior: Prior, rows: Rows, problem: Problem) -> tuple[Rows, Floats, Floats]:
    """Some rows, with their forecasts and scores from the rows before them in a shuffled order."""
    rows = rows[np.random.default_rng(0).permutation(len(rows))]
    if len(rows) <= EXACT_FIT_ROWS:
        mean, variance, status = ExactEngine.build(prior, rows[:0]).append(rows)[1]
    else:
        engine = LocalEngine.build(prior, rows, Plan.automatic(problem.space, problem.rows.sites.x))
        slots = np.arange(0, len(rows), -(-len(rows) // _SCORED_ROWS))
        rows = rows[slots]
        mean, variance, status = engine.predict(rows.sites, before=slots, channels=rows.channel)
        variance += prior.noise.of(rows)
    usable = (status & (Status.EMPTY | Status.DRIFT_LOWERED) == 0) & (variance > 0)
    return rows, mean, np.where(usable, rows.y - mean, np.nan) / np.sqrt(np.where(usable, variance, 1.0))
