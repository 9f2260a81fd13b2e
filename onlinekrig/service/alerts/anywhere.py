"""The chance that a level is passed at any of many nodes.

It lies between the largest chance of one node and the sum of all. Where in between depends on how the errors
are correlated, so they are simulated. A node passes in a draw if its standardized error lies in the tail
that has the node's own chance. So transforms and calibration count exactly as they do in a prediction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.field.sites import Sites
from onlinekrig.inference import simulated_errors
from onlinekrig.stream.state import State

_NEGLIGIBLE = 0.002  # nodes are left out while their chances add up to less
_CHOLESKY_NODES = 1000  # up to here the errors have their exact correlations
_CHOLESKY_ROWS = 2500  # the most readings that are factored for that
_CHOLESKY_DRAWS = 4000  # the standard error is then at most 0.008
_SEQUENTIAL_DRAWS = 1000  # and here 0.016
MOST_SIMULATED = 6000  # nodes, which bounds the time and the memory
_LIKELIEST_SHARE = 0.25  # of those, if more matter; the others are drawn at random
_SEED = 0  # the same state always gives the same chance


class Chance(NamedTuple):
    """They are equal unless some nodes that matter were not simulated."""

    at_least: float
    at_most: float


def chance_anywhere(state: State, chances: Floats, sites_of: Callable[[Ints], Sites]) -> Chance:
    """From each node's own chance, which is NaN if it has no prediction. `sites_of` gives nodes by their positions."""
    is_known = ~np.isnan(chances)
    found = _among_known(state, np.where(is_known, chances, 0.0), sites_of)
    return found if is_known.all() else Chance(found.at_least, 1.0)


def _among_known(state: State, chances: Floats, sites_of: Callable[[Ints], Sites]) -> Chance:
    largest, total = float(chances.max()), min(float(chances.sum()), 1.0)
    if total - largest <= _NEGLIGIBLE:
        return Chance(largest, largest)
    if not state.setup.is_kriging:  # the other methods have no joint distribution
        return Chance(largest, total)

    rising = np.argsort(chances)
    that_matter = rising[np.cumsum(chances[rising]) > _NEGLIGIBLE][::-1]
    random = np.random.default_rng(_SEED)
    if len(that_matter) <= MOST_SIMULATED:
        passes = _passes(state, sites_of(that_matter), chances[that_matter], random)
        estimate = float(np.clip(passes.any(axis=1).mean(), largest, total))
        return Chance(estimate, estimate)

    likeliest, others = np.split(that_matter, [int(_LIKELIEST_SHARE * MOST_SIMULATED)])
    sample = random.choice(others, MOST_SIMULATED - len(likeliest), replace=False)
    simulated = np.concatenate([likeliest, sample])
    passes = _passes(state, sites_of(simulated), chances[simulated], random)
    estimate = float(np.clip(passes.any(axis=1).mean(), largest, total))
    # If only some of the others pass, the sample has one of them with at least the chance of its share.
    # One draw is added, since an event that was never drawn may still be possible.
    by_likeliest = passes[:, : len(likeliest)].any(axis=1)
    only_by_sample = (np.count_nonzero(passes.any(axis=1) & ~by_likeliest) + 1) / len(passes)
    bound = by_likeliest.mean() + only_by_sample * len(others) / len(sample)
    return Chance(estimate, float(np.clip(bound, estimate, total)))


def _passes(state: State, sites: Sites, chances: Floats, random: np.random.Generator) -> Bools:
    """(draws, nodes). Errors are symmetric, so the lower tail serves for levels above and below alike."""
    return np.asarray(_standard_errors(state, sites, random) < ndtri(chances))


def _standard_errors(state: State, sites: Sites, random: np.random.Generator) -> Floats:
    """(draws, nodes) kriging errors, scaled to a variance of one."""
    engine = state.fitted_engine
    joint = engine.joint_errors(sites)
    if len(sites) <= _CHOLESKY_NODES and joint.rows_to_factor <= _CHOLESKY_ROWS:
        covariance, explained = joint.compute()
        return simulated_errors.by_cholesky(covariance, explained, np.ones(len(sites)), _CHOLESKY_DRAWS, random)
    errors = simulated_errors.sequentially(engine.prior, joint.rows, sites, _SEQUENTIAL_DRAWS, random)
    deviation = np.sqrt(np.vecdot(errors.T, errors.T) / len(errors))
    errors /= np.where(deviation > 0, deviation, 1.0)
    return errors
