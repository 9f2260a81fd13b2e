"""Choosing the runs of a `Contour` with distributions: where they most lessen the doubt about a probability.

It is the targeted reduction of variance of Picheny and others (2010), over an importance sample of the factors.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import log_ndtr

from onlinekrig.arrays import Floats
from onlinekrig.design.choosing import criteria
from onlinekrig.design.choosing.criteria import Scored, Term
from onlinekrig.design.goals import Contour
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.random_factors import inputs_of
from onlinekrig.design.surrogates.surrogate import Surrogate
from onlinekrig.inference.variation.failure import Limits, towards_failures
from onlinekrig.inference.variation.surface import Surface

_SEARCH_POINTS = 512  # in each round of the search for failures
_SAMPLE_POINTS = 4096
_REFERENCES = 300  # of the sample, which stand for all the doubt
_FOCUS = 500  # points that are scored: those nearest to a reference
_CAUTION = 2.0  # times the standard deviation, or a model that is too sure would never find a further way to fail
_OUT_OF_FOCUS = -1e6  # a score below that of every point in focus
_BATCH = 4096  # points that are solved at a time, to bound the memory
_TINY = 1e-300  # keeps a logarithm finite


def limits_of(contour: Contour) -> Limits:
    return Limits(above=contour.level) if contour.fails == "above" else Limits(below=contour.level)


def surface_of(
    model: Surrogate,
    name: str,
    sign: float = 1.0,
    rivals: Callable[[np.random.Generator], list[Surrogate]] = lambda random: [],
) -> Surface:
    """The surface of a response, from the surrogate of `sign` times that response."""
    return Surface(
        name=name,
        mean=lambda points: _moments(model, points)[0],
        moments=partial(_moments, model),
        finish=lambda warped: sign * model.warp.inverse(warped),
        prior=model.engine.prior,
        rows=model.engine.rows,
        rivals=lambda seed: [surface_of(each, name, sign) for each in rivals(np.random.default_rng(seed))],
    )


def _moments(model: Surrogate, points: Floats) -> tuple[Floats, Floats]:
    found = [model.moments(batch) for batch in np.array_split(points, len(points) // _BATCH + 1)]
    return np.concatenate([each.mean for each in found]), np.concatenate([each.variance for each in found])


def scored(plan: StudyPlan, model: Surrogate, chances: list[Term], pool: Floats, random: np.random.Generator) -> Scored:
    """Score the pool. Unless the study has candidates, the allowed points nearest to those in doubt are added."""
    references, doubt = _in_doubt(plan, model, random)
    if not plan.candidates:
        pool = np.vstack([plan.region.repaired(references), pool])
    distances = plan.space.distances(pool, references)
    focus = np.argsort(distances)[:_FOCUS]
    scores = _OUT_OF_FOCUS - distances
    weights = doubt / model.moments(references).variance
    scores[focus] = criteria.log_variance_reduction(model, pool[focus], references, weights)
    scores[focus] += criteria.scores(chances, pool[focus])
    return Scored(pool, scores)


def _in_doubt(plan: StudyPlan, model: Surrogate, random: np.random.Generator) -> tuple[Floats, Floats]:
    """(m, d) points, and (m,) how much probability on the wrong side of the contour each stands for, relatively."""
    contour = plan.goal
    assert isinstance(contour, Contour)
    inputs = inputs_of(plan.space, contour.distributions)
    mixture = towards_failures(surface_of(model, plan.response), inputs, limits_of(contour), _SEARCH_POINTS, random)
    scores, weights, _ = mixture.sample(_SAMPLE_POINTS, random)
    points = inputs.at_scores(scores)
    mean, variance = _moments(model, points)
    margins = np.abs(mean - model.warp.at(contour.level)) / (_CAUTION * np.sqrt(variance))
    log_doubt = np.log(weights + _TINY) + log_ndtr(-margins)
    # Priority sampling (Duffield, Lund and Thorup, 2007): the light points that are kept stand for the others.
    priorities = log_doubt + random.exponential(size=len(points))
    *kept, first_left = np.argsort(-priorities)[: _REFERENCES + 1]
    log_kept = np.maximum(log_doubt[kept], priorities[first_left])
    return points[kept], np.exp(log_kept - log_kept.max())
