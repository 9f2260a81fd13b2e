"""Vecchia's (1988) likelihood: each row given a few earlier ones. Linear in n.

The rows are in max-min order (Guinness, 2018), in which each is as far as can be from those before it.
Every conditional estimates the drift from its own neighbours, as local predictions do. That makes this
a restricted likelihood (Stein, Chi and Welty, 2004), and lets it serve intrinsic covariances.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import assembly
from onlinekrig.engines.compiled.vecchia import conditional_terms
from onlinekrig.engines.forest import Tree
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.summaries.summary import in_threads
from onlinekrig.field.covariances import Exponential, Periodic
from onlinekrig.field.kernel import Element
from onlinekrig.field.metric import Metric
from onlinekrig.field.sites import Sites
from onlinekrig.fitting import sharing
from onlinekrig.fitting.gradient import chain, neighbours_in_theta
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.scaling import TINY
from onlinekrig.fitting.template import Template
from onlinekrig.status import Status

# From here on a tree hardly prunes, so ordering and searching cost n², and all rows are about equally far apart.
MANY_AXES = 8
_ORDERED_AMONG_MANY_AXES = 4000
_TERMS_PER_TASK = 1024  # what one thread computes at a time
_HEAD_DIVISOR = 8  # the first terms, which are never sampled, take one part in this many of the budget
_HEAD_DIVISOR_WITH_CYCLES = 2
_FEWEST_NEIGHBOURS = 10  # of each response
_LARGEST_SMALL_DRIFT = 6  # terms, as of a quadratic in the plane; a larger drift needs more neighbours
_NEIGHBOURS_IN_PHASE = 16  # for each cycle
_SITES_A_PERIOD_AWAY = 6  # in a network, before the target and after it
_SMALLEST_VARIANCE_SHARE = 1e-13  # of the prior variance; a conditional variance below that is round-off


@dataclass(frozen=True)
class Conditionals:
    """The terms of the likelihood: `rows[targets[i]]` given `rows[neighbours[i]]`."""

    rows: Rows
    targets: Ints  # (terms,)
    neighbours: Ints  # (terms, k), each once, and then -1 for none
    weights: Floats  # (terms,) how many terms of the whole likelihood each stands for

    @classmethod
    def choose(cls, problem: Problem, prior: Prior, most: int, count: int = 30) -> "Conditionals":
        """At most `most` terms, each with about `count` neighbours, which are nearest in the metric of `prior`.

        Each of its cycles adds some at the same phase, such as the same hour of other days.
        """
        metric = Metric.of(prior.kernel)
        rows = problem.rows
        rows = rows[_order(problem, metric)]
        head = most // _HEAD_DIVISOR
        cycles = {(cycle.factors[0], cycle.period): cycle for cycle in metric.cycles}.values()
        if cycles and problem.space.time_index is not None:
            rows, leading = _new_times_first(rows, problem.space.time_index, head)
            head = min(leading, most // _HEAD_DIVISOR_WITH_CYCLES)
        targets, weights = _sample_terms(len(rows), most, head)

        per_response = max(count // len(problem.responses), _FEWEST_NEIGHBOURS)
        drift_terms = len(prior.drift.exponents)
        if drift_terms > _LARGEST_SMALL_DRIFT:
            per_response += 2 * drift_terms
        plan = Plan.for_fitting(problem.space, problem.rows.sites.x, per_response)
        engine = LocalEngine.build(prior, rows, plan)
        neighbours = _search(problem, engine, rows.sites[targets], targets)
        for cycle in cycles:
            neighbours = np.hstack([neighbours, *_in_other_cycles(problem, engine, rows, targets, cycle)])

        neighbours = _distinct_first(neighbours)
        # The kernel solves eight terms at once, at the cost of the largest, so those of one size go together.
        by_size = np.argsort((neighbours >= 0).sum(axis=1), kind="stable")
        used, renumbered = assembly.renumbered(np.column_stack([targets, neighbours])[by_size])
        return cls(
            rows=rows[used],
            targets=renumbered[:, 0].astype(np.int32),
            neighbours=np.ascontiguousarray(renumbered[:, 1:], np.int32),
            weights=weights[by_size],
        )

    def part(self, span: slice) -> "Conditionals":
        """Some of the terms, over the same rows."""
        return replace(self, targets=self.targets[span], neighbours=self.neighbours[span], weights=self.weights[span])

    @property
    def is_sampled(self) -> bool:
        """Whether these are only some of the likelihood's terms."""
        return bool(self.weights.max() > 1)


def _order(problem: Problem, metric: Metric) -> Ints:
    """The rows' numbers in max-min order. With many axes that is of a sample, and the others follow at random."""
    sites = problem.rows.sites
    numbers = np.arange(len(sites))
    rest = numbers[:0]
    if len(problem.space.axes) >= MANY_AXES and len(sites) > _ORDERED_AMONG_MANY_AXES:
        numbers, rest = np.split(np.random.default_rng(0).permutation(numbers), [_ORDERED_AMONG_MANY_AXES])
    places = metric.place(sites.x[numbers], sites.response[numbers])
    return np.concatenate([Tree.build(places, numbers, metric).max_min_order(metric), rest])


def _distinct_first(neighbours: Ints) -> Ints:
    """Each term's neighbours once, followed by -1, in no more columns than the largest needs."""
    ordered = np.sort(assembly.without_repeats(neighbours), axis=1)[:, ::-1]
    return ordered[:, : max(np.count_nonzero((ordered >= 0).any(axis=0)), 1)]


def _search(problem: Problem, engine: LocalEngine, around: Sites, targets: Ints, plan: Plan | None = None) -> Ints:
    """(terms, k) the rows near `around` on which each of the rows numbered `targets` may be conditioned."""
    places = engine.places_of(around)
    if problem.criterion == "loo":  # any other row may be a neighbour, also a later one
        return engine.search(places, plan=plan, skip=np.repeat(targets[:, None], len(problem.responses), axis=1))
    return engine.search(places, plan=plan, before=targets)


def _in_other_cycles(problem: Problem, engine: LocalEngine, rows: Rows, targets: Ints, cycle: Element) -> list[Ints]:
    """Further neighbours for each target, at about its phase of a cycle."""
    sites = rows.sites[targets]
    responses = len(problem.responses)
    plan = Plan(Neighborhood(math.ceil(_NEIGHBOURS_IN_PHASE / responses)))
    found = [_search(problem, LocalEngine.build(_folded(problem, engine.prior, cycle), rows, plan), sites, targets)]
    if engine.plan.along == cycle.factors[0]:
        # Whether a site's departure from the others repeats shows only beside their readings of that time.
        across = Plan(Neighborhood(math.ceil(_SITES_A_PERIOD_AWAY / responses), per_site=1), along=engine.plan.along)
        for shift in (-cycle.period, cycle.period):
            x = sites.x.copy()
            x[:, cycle.factors[0]] += shift
            found.append(_search(problem, engine, replace(sites, x=x), targets, across))
    return found


def _folded(problem: Problem, prior: Prior, cycle: Element) -> Prior:
    """A prior that serves only for its metric, in which the same phase of another cycle is nearer than the next time.

    The data's extent along each other axis counts as much as a whole turn of the phase.
    """
    space = problem.space
    along = cycle.factors[0]
    gaps = np.diff(np.unique(problem.rows.sites.x[:, along]))
    step = float(np.median(gaps)) / cycle.period if len(gaps) else 1.0  # in turns
    scales = [1.0] * len(space.names)
    for axis in space.axes:
        for factor in axis.factors:
            scales[factor] = problem.extent(axis) or 1.0
    scales[along] = 2 * cycle.period / step  # a period on is half a step away
    phase = Periodic(cycle.period, variance=1.0, scale=2 * np.pi, on=[space.names[along]])
    return problem.prior(phase * Exponential(1.0, scales), prior.noise.variances, like=prior)


def _new_times_first(rows: Rows, along: int, head: int) -> tuple[Rows, int]:
    """The rows with the first of each time moved up behind the `head`, and how many lead then.

    Only these show a cycle that a whole network shares, as the others have a neighbour at their own time.
    """
    leads = np.arange(len(rows)) < head
    leads[np.unique(rows.sites.x[:, along], return_index=True)[1]] = True
    return rows[np.argsort(~leads, kind="stable")], int(leads.sum())


def _sample_terms(total: int, most: int, head: int) -> tuple[Ints, Floats]:
    """At most `most` of `total` terms, and how many each stands for.

    The first `head` terms span the long distances, so all of them are kept and only the others are sampled.
    """
    if total <= most:
        return np.arange(total), np.ones(total)
    sampled = np.random.default_rng(0).choice(np.arange(head, total), most - head, replace=False)
    targets = np.concatenate([np.arange(head), np.sort(sampled)])
    return targets, np.where(targets < head, 1.0, (total - head) / (most - head))


class _Evaluated(NamedTuple):
    """The terms at one θ."""

    miss: Floats  # (terms,) the target less its forecast; NaN where the neighbours give none
    variance: Floats  # (terms,) of that miss
    slopes: Floats  # (terms, 2, unknowns) the gradients of that variance and of the forecast, if they were asked for


class VecchiaCriterion:
    """Calling it gives the negative log criterion at θ, and its gradient.

    `like` is a prior of the template's form, whose drift and block nodes serve for every θ.
    """

    # Each call leaves these behind.
    theta: Floats
    misfit: float  # the mean squared standardized miss
    costs: Floats  # (terms,) the cost of each, unweighted
    information: Floats  # (unknowns, unknowns) Fisher's; only by a call with the gradient

    def __init__(self, template: Template, like: Prior, terms: Conditionals) -> None:
        self.template = template
        self.like = like
        self.problem = template.problem
        self.terms = terms
        self.origin = like.frame(terms.rows.sites.x).origin
        self.count = terms.weights.sum()  # the number of terms in the whole likelihood

    def __call__(self, theta: Floats, gradient: bool = True) -> tuple[float, Floats]:
        """Without `gradient`, ignore the second result."""
        prior = self.template.prior(theta, self.like)
        cluster = sharing.cluster.get()
        if cluster is None:
            miss, variance, slopes = self.evaluated(theta, prior, gradient)
        else:
            miss, variance, slopes = cluster.evaluated(self, theta, gradient)

        self.theta = theta
        valid = ~np.isnan(miss)
        weights = np.where(valid, self.terms.weights, 0.0)
        variance = np.where(valid, variance, 1.0)
        squares = np.where(valid, (miss / np.sqrt(variance)) ** 2, 0.0)
        self.misfit = float(weights @ squares / max(weights.sum(), 1))
        self.costs = np.where(valid, (np.log(2 * np.pi * variance) + squares) / 2, 0.0)
        scatter, scatter_slope = self.problem.scatter_cost(prior.noise.variances)
        cost = float(weights @ self.costs) + scatter
        if not gradient:
            return cost, np.empty(0)

        slopes[~valid] = 0
        # Fisher's information is a sum of squares: of the changes in log variance, and of those in standardized miss.
        of_variance = slopes[:, 0] * (np.sqrt(weights / 2) / variance)[:, None]
        of_forecast = slopes[:, 1] * np.sqrt(weights / variance)[:, None]
        from_replicates = np.diag(self._by_unknown(self.problem.replicates / 2))
        self.information = of_variance.T @ of_variance + of_forecast.T @ of_forecast + from_replicates
        scores = np.where(valid, miss, 0.0) / np.sqrt(variance)
        slope = (np.sqrt(weights / 2) * (1 - squares)) @ of_variance - (np.sqrt(weights) * scores) @ of_forecast
        return cost, slope + self._by_unknown(scatter_slope)

    def evaluated(self, theta: Floats, prior: Prior, gradient: bool) -> _Evaluated:
        """Each term under `prior`, which is the template's at θ."""
        if prior.noise.batches or not self.terms.rows.sites.all_plain:
            return self._assembled(theta, prior, gradient)
        return self._compiled(theta, prior, gradient)

    def _by_unknown(self, by_channel: Floats) -> Floats:
        """(unknowns,) each channel's number at the place of its noise in θ, and zero elsewhere."""
        keys = [unknown.key for unknown in self.template.unknowns]
        return np.array([by_channel[key.owner] if key.kind == "noise" else 0.0 for key in keys])

    def _compiled(self, theta: Floats, prior: Prior, gradient: bool) -> _Evaluated:
        """Evaluate the terms in the compiled kernel, which covers point values with independent errors."""
        terms = self.terms
        rows = terms.rows
        link = chain(self.template, theta, prior, rows.sites, self.origin, gap=len(prior.drift.variables))
        records = np.column_stack([prior.records(rows.sites, self.origin, rows), link.tangents, rows.channel])
        targets = terms.targets
        forecasts = np.empty((len(targets), 2))
        # The kernel skips the derivatives when it is given no room for them.
        by_slot = np.empty((len(targets), 2, len(link.matrix) if gradient else 0))
        program = prior.program
        drift = prior.compiled_drift

        def run(first: int) -> None:
            chunk = slice(first, first + _TERMS_PER_TASK)
            neighbours = terms.neighbours[chunk]
            conditional_terms(
                program, link.slopes, drift, records, targets[chunk], neighbours, forecasts[chunk], by_slot[chunk]
            )

        tasks = range(0, len(targets), _TERMS_PER_TASK)
        list(in_threads(run, tasks, self.problem.threads, ahead=len(tasks)))
        miss, variance = forecasts.T
        if not gradient:
            return _Evaluated(miss, variance, by_slot)
        slopes = by_slot.reshape(-1, len(link.matrix)) @ link.matrix
        return _Evaluated(miss, variance, slopes.reshape(len(targets), 2, len(theta)))

    def _assembled(self, theta: Floats, prior: Prior, gradient: bool) -> _Evaluated:
        """Evaluate the terms on systems that NumPy writes out, for functionals and correlated errors."""
        count, neighbours = self.terms.neighbours.shape
        step = assembly.chunk_size(neighbours)
        whole = _Evaluated(miss=np.empty(count), variance=np.empty(count), slopes=np.empty((count, 2, len(theta))))
        for first in range(0, count, step):
            chunk = slice(first, first + step)
            part = self._assembled_chunk(chunk, theta, prior, gradient)
            whole.miss[chunk], whole.variance[chunk], whole.slopes[chunk] = part
        return whole

    def _assembled_chunk(self, chunk: slice, theta: Floats, prior: Prior, gradient: bool) -> _Evaluated:
        terms = self.terms
        targets = terms.rows[terms.targets[chunk]]
        used, neighbours = assembly.renumbered(terms.neighbours[chunk])
        rows = terms.rows[used]

        def systems(under: Prior) -> assembly.Systems:
            written = assembly.assemble(under, self.origin, rows, neighbours, targets.sites, targets.channel)
            written.noise[:, -1] = under.noise.of(targets)  # it is the noisy reading that is forecast
            return written

        (mean, variance, status), weights = systems(prior).solve(prior)
        undetermined = status & (Status.EMPTY | Status.DRIFT_LOWERED)
        miss = np.where(undetermined, np.nan, targets.y - prior.known_part(targets.sites) - mean)
        least_variance = _SMALLEST_VARIANCE_SHARE * np.abs(prior.variance(targets.sites, self.origin)) + TINY
        variance = np.maximum(variance, least_variance)
        slopes = np.zeros((len(targets), 2, len(theta)))
        if not gradient:
            return _Evaluated(miss, variance, slopes)

        # A change dK in a term's system changes its variance by errorᵀ dK error, and its forecast by dualᵀ dK error.
        error_weights = weights.error
        on_left = np.stack([error_weights, weights.dual], axis=1)
        for at in range(len(theta)):
            above, below, gap = neighbours_in_theta(self.template, theta, prior, at)
            high, low = systems(above), systems(below)
            change = np.einsum("tij,tj->ti", high.gram - low.gram, error_weights)
            change += (high.noise - low.noise) * error_weights
            slopes[:, :, at] = np.vecdot(on_left, change[:, None]) / gap
        return _Evaluated(miss, variance, slopes)
