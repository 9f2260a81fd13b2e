"""Vecchia's likelihood: each row given a few earlier ones, in max-min order. Linear in n.

Every conditional estimates the drift from its own neighbours, as local predictions do, which
makes this a restricted likelihood and lets it serve intrinsic covariances.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import assembly
from onlinekrig.engines.compiled.vecchia import conditional_terms
from onlinekrig.engines.forest import Tree
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.field.metric import Metric
from onlinekrig.fitting.gradient import chain, neighbours_in_theta
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Template
from onlinekrig.status import Status

_CHUNK = 1024


@dataclass(frozen=True)
class Conditionals:
    """The terms of the likelihood: `rows[targets[i]]` given `rows[neighbours[i]]`."""

    rows: Rows
    targets: Ints
    neighbours: Ints
    weights: Floats  # how many terms of the whole likelihood each stands for

    @classmethod
    def choose(cls, problem: Problem, prior: Prior, most: int, count: int = 30) -> "Conditionals":
        """With more than `most` rows, the first terms, which span the long distances, are all
        kept and the others are sampled.
        """
        rows, metric = problem.rows, Metric.of(prior.kernel)
        n, places = len(rows), metric.place(rows.sites.x, rows.sites.response)
        order = Tree.build(places, np.arange(n), metric).max_min_order(metric)
        rows, places = rows[order], places[order]
        targets, weights = np.arange(n), np.ones(n)
        if n > most:
            head = most // 8
            targets = np.concatenate(
                [targets[:head], np.sort(np.random.default_rng(0).choice(targets[head:], most - head, replace=False))]
            )
            weights = np.where(targets < head, 1.0, (n - head) / (most - head))
        each = max(count // len(problem.responses), 10) + 2 * (len(prior.drift.exponents) > 6) * len(
            prior.drift.exponents
        )
        engine = LocalEngine.build(prior, rows, Plan.for_fitting(problem.space, problem.rows.sites.x, each))
        if problem.criterion == "loo":
            skip = np.repeat(targets[:, None], len(problem.responses), axis=1)
            neighbours = engine.search(places[targets], skip=skip)
        else:
            neighbours = engine.search(places[targets], before=targets)
        slots, which = assembly.renumbered(np.column_stack([targets, neighbours]))
        return cls(rows[slots], which[:, 0], np.ascontiguousarray(which[:, 1:], np.int32), weights)


class VecchiaCriterion:
    """Calling it gives the negative log criterion at θ, and its gradient."""

    def __init__(self, template: Template, like: Prior, terms: Conditionals) -> None:
        self.template, self.like, self.problem, self.terms = template, like, template.problem, terms
        self.origin = like.frame(terms.rows.sites.x).origin
        self.count = terms.weights.sum()

    def __call__(self, theta: Floats, gradient: bool = True) -> tuple[float, Floats]:
        prior = self.problem.prior(*self.template.build(theta), self.like)
        general = prior.noise.batches or not self.terms.rows.sites.all_plain
        out, scores = (self._assembled if general else self._compiled)(theta, prior, gradient)
        valid = ~np.isnan(out[:, 0])
        weights = self.terms.weights * valid
        self.standardized = out[:, 0] / np.sqrt(out[:, 1])
        squares = np.where(valid, self.standardized**2, 0.0)
        self.misfit = float(weights @ squares / max(weights.sum(), 1))
        self.costs = (np.log(2 * np.pi * np.where(valid, out[:, 1], 1.0)) + squares) / 2 * valid
        scatter, scatter_slope = self.problem.scatter_cost(prior.noise.variances)
        cost = float(weights @ self.costs) + scatter
        if not gradient:
            return cost, np.empty(0)
        noise_of = [u.key.owner if u.key.kind == "noise" else -1 for u in self.template.unknowns]
        scores[~valid] = 0
        # The outer product of the scores estimates Fisher's information, at no further cost.
        self.information = (scores * weights[:, None]).T @ scores + np.diag(
            np.append(self.problem.replicates / 2, 0.0)[noise_of]
        )
        return cost, weights @ scores + np.append(scatter_slope, 0.0)[noise_of]

    def _compiled(self, theta: Floats, prior: Prior, gradient: bool) -> tuple[Floats, Floats]:
        rows, terms = self.terms.rows, self.terms
        link = chain(self.template, theta, prior, rows.sites, self.origin, len(prior.drift.variables))
        data = np.column_stack([prior.records(rows.sites, self.origin, rows), link.tangents, rows.channel])
        targets, out = data[terms.targets], np.empty((len(terms.targets), 2))
        slots = np.zeros((len(out), len(link.matrix) * gradient))
        program, drift = prior.program, prior.compiled_drift

        def run(first: int) -> None:
            chunk = slice(first, first + _CHUNK)
            conditional_terms(
                program, link.slopes, drift, data, targets[chunk], terms.neighbours[chunk], out[chunk], slots[chunk]
            )

        with ThreadPoolExecutor(self.problem.threads) as pool:
            list(pool.map(run, range(0, len(out), _CHUNK)))
        return out, slots @ link.matrix if gradient else slots

    def _assembled(self, theta: Floats, prior: Prior, gradient: bool) -> tuple[Floats, Floats]:
        terms, step = self.terms, assembly.chunk_size(self.terms.neighbours.shape[1])
        out, scores = np.empty((len(terms.targets), 2)), np.zeros((len(terms.targets), len(theta)))
        for chunk in (slice(first, first + step) for first in range(0, len(out), step)):
            targets = terms.rows[terms.targets[chunk]]
            slots, which = assembly.renumbered(assembly.without_repeats(terms.neighbours[chunk]))

            def systems(
                under: Prior, targets: Rows = targets, slots: Ints = slots, which: Ints = which
            ) -> assembly.Systems:
                written = assembly.assemble(
                    under, self.origin, terms.rows[slots], which, targets.sites, targets.channel
                )
                written.noise[:, -1] = under.noise.of(targets)
                return written

            (mean, variance, status), weights = systems(prior).solve(prior)
            miss = np.where(
                status & (Status.EMPTY | Status.DRIFT_LOWERED),
                np.nan,
                targets.y - prior.known_part(targets.sites) - mean,
            )
            variance = np.maximum(variance, 1e-13 * np.abs(prior.variance(targets.sites, self.origin)) + 1e-300)
            out[chunk] = np.column_stack([miss, variance])
            error, dual, by_miss = weights[:, 0], weights[:, 1], miss / variance
            pull = ((1 / variance - by_miss**2) / 2)[:, None] * error - by_miss[:, None] * dual
            for at in range(len(theta) * gradient):
                above, below, gap = neighbours_in_theta(self.template, theta, prior, at)
                high, low = systems(above), systems(below)
                change = np.einsum("tij,tj->ti", high.gram - low.gram, error) + (high.noise - low.noise) * error
                scores[chunk, at] = (pull * change).sum(axis=1) / gap
        return out, scores
