"""Estimation from start to end: which forms to try, on which likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.field.covariances import Covariance, Matern, is_free
from onlinekrig.fitting.optimize import Optimum, optimize
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Key, Template
from onlinekrig.fitting.vecchia import Conditionals

EXACT_FIT_ROWS = 1500


@dataclass(frozen=True)
class Parameters:
    """A covariance and noise with every number known."""

    covariance: Covariance
    noise: Floats  # by channel
    variance_known: Bools  # by response
    noise_known: Bools  # by channel
    values: Mapping[Key, float] = field(default_factory=dict)


def estimate(form: Covariance | None, problem: Problem, previous: Parameters | None = None) -> Parameters:
    form = form or Matern(scale=(None,) * len(problem.space.names))
    template = Template(form, problem)
    noise_known = problem.channels_used | np.array([not is_free(n) for n in problem.noise])
    sized = any(u.key.kind in ("variance", "deviation") for u in template.unknowns)
    known = problem.varies | (not sized)
    if not template.unknowns or not problem.varies.any():
        return Parameters(*template.build(template.start), known, noise_known)
    best: Optimum | None = None
    for _ in range(1 if len(problem.rows) <= EXACT_FIT_ROWS else 2):
        terms = None
        if len(problem.rows) > EXACT_FIT_ROWS:
            prior = problem.prior(*template.build(template.start if best is None else best.theta))
            terms = Conditionals.choose(problem, prior, 20_000)
        best = optimize(form, problem, best.values if best else None, terms=terms)
    assert best is not None
    return Parameters(*best.template.build(best.theta), known, noise_known, best.values)
