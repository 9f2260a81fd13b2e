"""Drawing kriging errors at a list of targets: from their joint covariance, or one after the other."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve_triangular

from onlinekrig.arrays import Floats
from onlinekrig.engines import assembly
from onlinekrig.engines.anchors import Anchors
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import EXACT, Rows
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status

_TINY = 1e-300  # keeps a scale above zero
_ROUND_OFF = 1e-14  # of a variance, relative to the terms that it is the difference of
_LARGEST_MISMATCH = 1e-9  # on that scale, of the variances that a pivoted factor gives back

# The thinner levels carry some of the correlation at long range.
_SEQUENTIAL_PLAN = Plan(Neighborhood(32), coarse=(12, 8))


def unconditional_covariance(prior: Prior, sites: Sites) -> tuple[Floats, Floats]:
    """The field's covariance (m, m), and the size (m,) of the terms that each variance is made of.

    An intrinsic field has no covariance of its own, so it is pinned to zero at some anchors.
    """
    frame = prior.frame(sites.x)
    covariance = prior.cross(sites, sites, frame.origin)
    magnitude = np.abs(covariance.diagonal())
    if not prior.kernel.intrinsic:
        return covariance, magnitude
    # p and h are as in the formula of the anchors, which also gives the anchors a variance: the lift.
    anchors = Anchors.among(sites.x, prior, frame)
    p, h = np.hsplit(anchors.features(sites, prior.basis(sites, frame.centre), prior, frame), 2)
    lift = anchors.gram - prior.cross(anchors.sites, anchors.sites, frame.origin)
    return covariance - p @ h.T - h @ p.T - p @ lift @ p.T, magnitude + np.abs(p * h).sum(axis=1)


def by_cholesky(
    covariance: Floats, magnitude: Floats, variance: Floats, count: int, random: np.random.Generator
) -> Floats:
    """(count, m) normal errors with the correlations of `covariance`, and with `variance`. O(m³).

    `magnitude` (m,) is the size of the terms that each variance is the difference of.
    """
    # Each target on the scale of its own round-off, so that a remote one does not drown the rest.
    scale = np.sqrt(magnitude + np.abs(covariance.diagonal()) + _TINY)
    root = _square_root(covariance / np.outer(scale, scale))
    scaled_variance = np.vecdot(root, root)
    # Where the variance is round-off, as at an exact reading, there is no error.
    root *= np.sqrt(np.maximum(variance, 0) / np.where(scaled_variance > _ROUND_OFF, scaled_variance, np.inf))[:, None]
    return np.asarray(random.normal(size=(count, root.shape[1])) @ root.T)


def _square_root(covariance: Floats) -> Floats:
    """(m, rank) R with R Rᵀ the covariance, which may be singular."""
    lower, order, rank, _ = lapack.dpstrf(covariance, tol=_ROUND_OFF, lower=True)
    root = np.tril(lower)[np.argsort(order), :rank]
    if np.abs(np.vecdot(root, root) - covariance.diagonal()).max() > _LARGEST_MISMATCH:
        # Round-off has made it indefinite.
        eigenvalues, directions = np.linalg.eigh(covariance)
        root = directions * np.sqrt(np.maximum(eigenvalues, 0))
    return np.asarray(root)


def sequentially(
    prior: Prior, rows: Rows, sites: Sites, count: int, random: np.random.Generator, variance: Floats | None = None
) -> Floats:
    """(count, m) errors by sequential Gaussian simulation, given `rows`.

    Along a random path, each error is kriged from the rows' errors, which are zero, and from the
    earlier ones. All realizations share the path, so one sparse triangular solve gives them all.

    With `variance` (m,), the errors are scaled to have it. That costs as much as m more realizations.
    """
    normals = random.normal(size=(len(sites), count))
    order = random.permutation(len(sites))
    if not len(rows):
        prior = _with_known_drift(prior)
    system, deviation = _path_system(prior, rows, sites[order])
    errors = spsolve_triangular(system, deviation[:, None] * normals)
    if variance is not None:
        root = spsolve_triangular(system, np.diag(deviation))
        own = np.vecdot(root, root)
        errors *= np.sqrt(np.maximum(variance[order], 0) / np.where(own > 0, own, np.inf))[:, None]
    return np.asarray(errors[np.argsort(order)].T)


def _with_known_drift(prior: Prior) -> Prior:
    """Without the drift, but for the terms that an intrinsic covariance needs."""
    needed = prior.drift.intrinsic
    all_of_them = np.ones(np.count_nonzero(needed), bool)
    drift = replace(prior.drift, exponents=prior.drift.exponents[needed], essential=all_of_them, intrinsic=all_of_them)
    return replace(prior, drift=drift)


def _path_system(prior: Prior, rows: Rows, path: Sites) -> tuple[sparse.csr_array, Floats]:
    """The lower triangular matrix that makes the errors along a path independent, and their deviations then."""
    length = len(path)
    first_on_path = len(rows)
    steps = Rows.of(path, y=np.zeros(length), weight=np.ones(length), channel=np.full(length, EXACT))
    engine = LocalEngine.build(prior, rows + steps, _SEQUENTIAL_PLAN)
    neighbour_count = _SEQUENTIAL_PLAN.near.count + sum(_SEQUENTIAL_PLAN.coarse)
    chunk_size = assembly.chunk_size(neighbour_count * prior.kernel.responses)

    deviation = np.empty(length)
    links = []
    for first in range(0, length, chunk_size):
        chunk = np.arange(first, min(first + chunk_size, length))
        targets = path[chunk]
        neighbours = engine.search(engine.places_of(targets), before=first_on_path + chunk)
        (_, variance, status), weights = engine.systems(targets, neighbours).solve(prior)
        deviation[chunk] = np.where(status & Status.EMPTY.value, 0.0, np.sqrt(np.maximum(variance, 0)))
        target, column = np.nonzero(neighbours >= first_on_path)
        links.append((weights.error[target, column], chunk[target], neighbours[target, column] - first_on_path))

    weight, later, earlier = map(np.concatenate, zip(*links, strict=True))
    below_diagonal = sparse.csr_array((weight, (later, earlier)), shape=(length, length))
    return sparse.csr_array(below_diagonal + sparse.eye_array(length)), deviation
