"""The factors as independent random inputs, in the numbers that a model uses for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from onlinekrig.arrays import Array, Bools, Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.space import LARGEST_NUMBER
from onlinekrig.inference.variation.distributions import Choices, Distributions, Quantiles, Stored, understood

FARTHEST_SCORE = 8.0  # standard deviations; beyond it, a probability rounds to one
# Cells of equal width in the normal score, so that the tails are resolved as well as the middle.
_SCORE_EDGES = np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 4001)
_ROUND_OFF = 1e-9  # of a span; a value that is so little past its end is inside


@dataclass(frozen=True)
class Factor:
    """What a model knows of one factor."""

    name: str
    encode: Callable[[Array], Floats]  # from users' values to the model's numbers
    usual: Quantiles  # in those numbers, for a factor that is given no distribution
    known: Floats  # the least and the greatest number that the model has seen; for a category, all of them
    levels: Sequence[str] = ()

    def covers(self, values: Floats) -> Bools:
        if self.levels:
            return np.isin(values, self.known)
        low, high = self.known
        slack = _ROUND_OFF * (high - low)
        return np.asarray((values >= low - slack) & (values <= high + slack))


def uniform_between(low: float, high: float) -> Quantiles:
    return lambda probabilities: low + probabilities * (high - low)


def weighted(values: Floats, weights: Floats) -> Quantiles:
    """The quantiles of a choice among some values. The rarest come last, where a search of the tails finds them."""
    order = np.argsort(-weights, kind="stable")
    edges = np.cumsum(weights[order])[:-1] / np.sum(weights)
    return lambda probabilities: values[order[np.searchsorted(edges, probabilities, "right")]]


class Inputs:
    """Turns uniform numbers into points. `region` names, for messages, where the model knows the factors."""

    def __init__(self, factors: Sequence[Factor], distributions: Distributions | None, region: str) -> None:
        if not isinstance(distributions, Mapping | None):
            raise InputError("distributions is a mapping by factor, such as {'x': 'normal(10, 2)'}")
        self.factors = list(factors)
        self.names = [factor.name for factor in factors]
        self.region = region
        self.stored: dict[str, Stored | None] = {}  # of the distributions that were given
        self._quantiles = [factor.usual for factor in factors]
        for name, given in (distributions or {}).items():
            if name not in self.names:
                raise unknown_name("factor", name, self.names)
            column = self.names.index(name)
            try:
                self._quantiles[column], self.stored[name] = _encoded(factors[column], given)
            except InputError as error:
                raise InputError(f"the distribution of {name}: {str(error).removeprefix('row 0: ')}") from None

    def __len__(self) -> int:
        return len(self.factors)

    def at(self, probabilities: Floats) -> Floats:
        """(n, d) points, from as many numbers between 0 and 1."""
        inside = np.clip(probabilities, ndtr(-FARTHEST_SCORE), ndtr(FARTHEST_SCORE))
        columns = [quantiles(column) for quantiles, column in zip(self._quantiles, inside.T, strict=True)]
        return np.clip(np.column_stack(columns), -LARGEST_NUMBER, LARGEST_NUMBER)

    def at_scores(self, scores: Floats) -> Floats:
        """(n, d) points, from standard normal scores."""
        return self.at(ndtr(scores))

    @cached_property
    def outside(self) -> dict[str, float]:
        """By factor, the probability of a value beyond those that the model knows."""
        middles = (_SCORE_EDGES[1:] + _SCORE_EDGES[:-1]) / 2
        masses = np.diff(ndtr(_SCORE_EDGES))
        columns = self.at_scores(np.tile(middles[:, None], len(self))).T
        return {each.name: float(masses @ ~each.covers(x)) for each, x in zip(self.factors, columns, strict=True)}

    @cached_property
    def varies(self) -> Bools:
        """(d,) which factors are not held at one value."""
        sweep = self.at_scores(np.tile(_SCORE_EDGES[::10, None], len(self)))
        return np.asarray(np.ptp(sweep, axis=0) > 0)


def _encoded(factor: Factor, given: object) -> tuple[Quantiles, Stored | None]:
    """The quantiles in the model's numbers, and the distribution as JSON."""
    distribution = understood(given, factor.levels)
    if isinstance(distribution, Choices):
        values = np.concatenate([factor.encode(np.array([value], object)) for value in distribution.weights])
        if not np.isfinite(values).all():
            raise InputError("its values must be finite")
        return weighted(values, np.array(list(distribution.weights.values()))), distribution.stored
    if factor.levels:
        raise InputError("it is a category, so give one level, or a weight for each, as in 'a:0.7, b:0.3'")
    return partial(_through, factor.encode, distribution.quantiles), distribution.stored


def _through(encode: Callable[[Array], Floats], quantiles: Quantiles, probabilities: Floats) -> Floats:
    return encode(np.asarray(quantiles(probabilities), float))
