"""Kriging with weights that may not be negative, so that no prediction leaves the data's range."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines import assembly
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import Reach
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import Engine
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

_WORKING = 24  # rows that join the least-squares problem at a time


@dataclass(frozen=True)
class NonnegativePredictor:
    engine: Engine

    def __post_init__(self) -> None:
        if not np.allclose(self.engine.live_rows().sites.of_constants(np.ones(1)), 1):
            raise InputError("non-negative weights average values and block means; forget the slopes and other sums")

    def predict(self, sites: Sites, variance: bool = True, reach: Reach | None = None) -> Estimates:
        prior = self.engine.prior
        if not np.allclose(sites.of_constants(np.ones(1)), 1):
            raise InputError("non-negative weights predict values and block means, not slopes or other sums")
        out = Estimates(np.zeros(len(sites)), np.zeros(len(sites)), np.zeros(len(sites), np.uint8))
        for target, (gram, cross, own, y) in enumerate(self._systems(sites, reach)):
            if not len(y):
                out.variance[target], out.status[target] = own, Status.EMPTY * bool(len(prior.drift))
                continue
            used, weights = _weights(gram, cross, own, summing_to_one=bool(len(prior.drift)))
            out.mean[target] = weights @ y[used]
            out.variance[target] = own - 2 * weights @ cross[used] + weights @ gram[np.ix_(used, used)] @ weights
        out.mean[:] += prior.known_part(sites)
        return out

    @cached_property
    def _gram(self) -> Floats:
        prior, rows = self.engine.prior, self.engine.live_rows()
        gram = prior.cross(rows.sites, rows.sites, self.engine.frame.origin) + np.diag(prior.noise.of(rows))
        return (
            gram + prior.noise.shared(rows.channel[:, None], rows.channel) * (1 - np.eye(len(rows)))
            if prior.noise.batches
            else gram
        )

    def _systems(self, sites: Sites, reach: Reach | None) -> Iterator[tuple[Floats, Floats, float, Floats]]:
        engine, prior = self.engine, self.engine.prior
        for chunk in (sites[first : first + 256] for first in range(0, len(sites), 256)):
            if isinstance(engine, ExactEngine):
                cross, own = (
                    prior.cross(chunk, engine.rows.sites, engine.frame.origin),
                    prior.variance(chunk, engine.frame.origin),
                )
                yield from ((self._gram, cross[t], own[t], engine.design[:, -1]) for t in range(len(chunk)))
                continue
            neighbours = engine.search(engine.metric.place(chunk.x, chunk.response), reach=reach)
            for gram, noise, _, y, used in zip(
                *engine.systems(chunk, assembly.without_repeats(neighbours)), strict=True
            ):
                yield (
                    gram[:-1, :-1][np.ix_(used, used)] + np.diag(noise[:-1][used]),
                    gram[:-1, -1][used],
                    gram[-1, -1],
                    y[used],
                )


def _weights(gram: Floats, cross: Floats, own: float, summing_to_one: bool) -> tuple[Ints, Floats]:
    """The rows with weight, and their weights. Rows join while the optimality conditions call for them."""
    used = np.argsort(gram.diagonal() - 2 * cross)[:_WORKING]
    for _ in range(len(cross)):
        inner = gram[np.ix_(used, used)]
        if summing_to_one:
            # With G the covariance of the rows' errors, min uᵀ(G + c11ᵀ)u - 2c 1ᵀu has u ∝ the weights.
            inner = inner - cross[used] - cross[used, None] + own
            size = inner.diagonal().max() or 1.0
            inner, right = inner + size, np.full(len(used), size)
        else:
            right = cross[used]
        strengths, directions = np.linalg.eigh(inner)
        roots = np.sqrt(np.maximum(strengths, 1e-14 * strengths.max()))
        weights = nnls((directions * roots).T, right @ directions / roots, maxiter=100 * len(used))[0]
        weights = weights / weights.sum() if summing_to_one else weights
        slope = weights @ gram[used] - cross
        slope -= (weights @ slope[used]) * summing_to_one
        slope[used] = 0
        wanted = np.flatnonzero(slope < -1e-10 * np.abs(inner).max())
        if not len(wanted):
            break
        used = np.concatenate([used, wanted[np.argsort(slope[wanted])[:_WORKING]]])
    return used[: len(weights)], weights
