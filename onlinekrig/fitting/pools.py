"""Dense noisy rows in pools, so that a few neighbours reach far enough to show a long scale.

Thirty noisy rows that lie close together show the noise and little else. Thirty pools show the field.
So the covariance is fitted on the pools, while the noise is held near what the single rows said.
"""

from dataclasses import replace

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.summaries.blur import exact_periods
from onlinekrig.engines.summaries.cell_tree import CellTree
from onlinekrig.errors import InputError
from onlinekrig.fitting.problem import Pooled, Problem
from onlinekrig.fitting.scaling import RANK_TOLERANCE, TINY

# The variance of the error that pooling makes, as a share of the pool's noise. A fit bears more than a prediction.
_TOLERANCE = 0.05
_LEAST_ROWS_PER_POOL = 2  # on average; smaller pools see hardly further than their rows
# No pool takes more than one in so many of the rows. A weak field passes for none among single rows, and
# would otherwise vanish in one pool.
_FEWEST_POOLS = 128
_RUNS = 4 * _FEWEST_POOLS  # by which larger pools are cut


def in_pools(problem: Problem, prior: Prior, noise_terms: int) -> Problem | None:
    """The problem with the rows pooled that `prior` cannot tell apart. None if that would change little.

    The noise of `prior` must come from a fit on single rows, with at most `noise_terms` terms.
    """
    rows = problem.rows
    if problem.criterion == "loo":  # which is about forecasts of single rows
        return None
    try:
        pool = _pool_numbers(rows, prior)
        if pool is None:
            return None
        pools = _averaged(rows, pool, prior)
    except InputError:  # a function in the drift has no value between the readings
        return None

    # The scatter within a pool is not all noise: the field and the drift slope across it. The fit on single
    # rows allowed for that, so its noise stands in, with the weight of the terms that it rested on.
    merged = _count_by_channel(rows, problem) - _count_by_channel(pools, problem)
    replicates = problem.replicates + merged * min(noise_terms / len(rows), 1.0)
    return replace(problem, pools=Pooled(rows=pools, replicates=replicates, squares=replicates * prior.noise.variances))


def _pool_numbers(rows: Rows, prior: Prior) -> Ints | None:
    """(n,) each row's pool, counted from zero. None if the pools are too small to be worth it."""
    most_pools = len(rows) // _LEAST_ROWS_PER_POOL
    engine = LocalEngine.build(prior, rows, Plan(Neighborhood(1)))
    tree = CellTree.build(engine, _TOLERANCE)
    if sum(tree.pool_counts) > most_pools:
        return None
    pool = _numbered(tree.pool_of_each_slot())

    # Rows that follow each other in the neighbour index lie together, so its runs cut large pools into compact ones.
    run = np.empty(len(rows), np.int64)
    run[np.concatenate([forest.slots() for forest in engine.forests.values()])] = (
        np.arange(len(rows)) * _RUNS // len(rows)
    )
    is_large = np.bincount(pool)[pool] > len(rows) / _FEWEST_POOLS
    pool = _split(pool, np.where(is_large, run, 0))

    pool = _split(pool, rows.channel)
    for factor, period in exact_periods(prior).items():  # cycles stay apart, as the fit may change the period
        pool = _split(pool, rows.sites.x[:, factor] // period)
    return pool if pool.max() < most_pools else None


def _numbered(labels: Ints | Floats) -> Ints:
    return np.asarray(np.unique(labels, return_inverse=True)[1])


def _split(pool: Ints, labels: Ints | Floats) -> Ints:
    """Pool numbers under which only rows with equal labels stay together."""
    label = _numbered(labels)
    return _numbered(pool * (label.max() + 1) + label)


def _averaged(rows: Rows, pool: Ints, prior: Prior) -> Rows:
    """One row for each pool, at the weighted centre of its rows."""
    first = np.unique(pool, return_index=True)[1]
    weight = np.bincount(pool, rows.weight).astype(float)

    def mean(values: Floats) -> Floats:
        # Summing departures keeps equal values exactly equal, such as a category or a station's place.
        departures = rows.weight * (values - values[first][pool])
        return np.asarray(values[first] + np.bincount(pool, departures) / weight)

    centres = replace(rows.sites[first], x=np.column_stack([mean(column) for column in rows.sites.x.T]))
    y = mean(rows.y)
    if len(prior.drift):
        # A curved drift's average over a pool is not its value at the centre, least of all for a covariate.
        # The rows' departures from their pools' means give the coefficients, free of the field.
        origin = prior.drift.centre(rows.sites.x)
        basis = prior.basis(rows.sites, origin)
        averages = np.column_stack([mean(column) for column in basis.T])
        sizes = np.maximum(np.abs(basis).max(axis=0), TINY)
        root_weight = np.sqrt(rows.weight)
        design = (basis - averages[pool]) / sizes * root_weight[:, None]
        coefficients = np.linalg.lstsq(design, (rows.y - y[pool]) * root_weight, rcond=RANK_TOLERANCE)[0] / sizes
        y += (prior.basis(centres, origin) - averages) @ coefficients
    return Rows.of(centres, y, weight, rows.channel[first])


def _count_by_channel(rows: Rows, problem: Problem) -> Ints:
    return np.bincount(rows.channel[rows.channel >= 0], minlength=len(problem.noise))
