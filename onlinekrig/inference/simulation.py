"""Realizations of the field: the kriging mean plus a simulated kriging error."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve_triangular

from onlinekrig.arrays import Array, Floats
from onlinekrig.engines import assembly
from onlinekrig.engines.anchors import Anchors
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine, Reach
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.rows import CORRELATED, EXACT, Rows
from onlinekrig.engines.spectral import Realization, hashed_normals, matrix_root
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.sites import Sites
from onlinekrig.inference.drift_estimate import drift_at
from onlinekrig.inference.predictors import refuse_unless_kriging
from onlinekrig.status import Status
from onlinekrig.stream.state import State

METHODS = ("auto", "cholesky", "sequential", "spectral")
MAX_VALUES = 1 << 28  # in memory at once
_AUTO_CHOLESKY, _MAX_CHOLESKY = 2500, 10_000
_MAX_SPECTRAL_EXPONENT = 7.0  # beyond it, the longest waves' round-off drowns the shortest
_BATCH = 64  # spectral realizations held at once
_ROUND_OFF = 1e-14  # of a variance, relative to the terms that it is the difference of


def check(state: State, count: Any, seed: Any, method: str = "spectral") -> int:
    """The seed to use."""
    refuse_unless_kriging(state, "simulation")
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"the number of realizations must be a whole number from 1 up, not {count!r}")
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"seed must be a whole number from zero up, not {seed!r}")
    if not state.fitted_parameters.variance_known.all():
        raise InputError("the variance is not known yet, so there is nothing to simulate from")
    if method not in METHODS:
        raise unknown_name("method of simulation", method, METHODS)
    if method == "spectral" and not _has_waves(state):
        raise InputError(f"spectral simulation takes Power up to the exponent {_MAX_SPECTRAL_EXPONENT:g}")
    return int(np.random.default_rng().integers(2**62) if seed is None else seed)


def _has_waves(state: State) -> bool:
    profiles = (element.profile for element in state.fitted_engine.prior.kernel.elements)
    return all(profile.family != "power" or profile.shape <= _MAX_SPECTRAL_EXPONENT for profile in profiles)


def simulate(state: State, sites: Sites, count: int, seed: int | None, conditional: bool, method: str) -> Floats:
    """(count, len(sites))."""
    seed = check(state, count, seed, method)
    if int(count) * len(sites) > MAX_VALUES:
        raise InputError(
            f"{int(count) * len(sites):,} values are more than the limit of {MAX_VALUES:,}; use ok.simulate_grid"
        )
    if not len(sites):
        return np.empty((count, 0))
    if method == "auto" and len(sites) > _AUTO_CHOLESKY:
        method = "spectral" if _has_waves(state) else "sequential"
    if method == "spectral":
        batches = (range(count)[first : first + _BATCH] for first in range(0, count, _BATCH))
        return np.concatenate([Simulator(state, each, seed, conditional, sites.x).at(sites)[0] for each in batches])
    engine, random = state.fitted_engine, np.random.default_rng(seed)
    mean, variance, status = (
        engine.predict(sites) if conditional else (drift_at(state, sites), None, np.zeros(len(sites), np.uint8))
    )
    rows = engine.live_rows()[: None if conditional else 0]
    if isinstance(engine, LocalEngine) and conditional and method != "sequential":
        rows = engine.take(assembly.renumbered(engine.search(engine.metric.place(sites.x, sites.response)))[0])
        if len(rows) > _AUTO_CHOLESKY and method == "auto":
            method = "sequential"
    if method == "sequential":
        errors = _sequential(state, rows, sites, random.normal(size=(len(sites), count)), random)
    else:
        errors = _cholesky(state, rows, sites, variance, count, random)
    return _finished(state, sites, mean, errors, status, conditional)


def _finished(state: State, sites: Sites, mean: Floats, errors: Floats, status: Array, conditional: bool) -> Floats:
    if conditional and state.calibrator is not None:
        errors = errors * np.sqrt(state.calibrator.factors(sites, mean))
    values, transform = np.where(status & Status.EMPTY.value, np.nan, mean + errors), state.fitted_parameters.transform
    return values if transform is None else transform[sites.response].inverse(values)


def _cholesky(
    state: State, rows: Rows, sites: Sites, variance: Floats | None, count: int, random: np.random.Generator
) -> Floats:
    """Exact. For the local engine, the errors given all the targets' neighbours, at its own variance."""
    if max(len(sites), len(rows) * isinstance(state.engine, LocalEngine)) > _MAX_CHOLESKY:
        raise InputError(f"method='cholesky' takes at most {_MAX_CHOLESKY:,} targets and neighbours; use 'spectral'")
    engine = state.fitted_engine
    if variance is None:
        frame = engine.prior.frame(sites.x)
        covariance = engine.prior.cross(sites, sites, frame.origin)
        size = np.abs(covariance.diagonal())
        if engine.prior.kernel.intrinsic:  # pinned to zero at the anchors
            anchors = Anchors.among(sites.x, engine.prior, frame)
            p, h = np.hsplit(anchors.features(sites, engine.prior.basis(sites, frame.centre), engine.prior, frame), 2)
            lift = anchors.gram - engine.prior.cross(anchors.sites, anchors.sites, frame.origin)
            covariance, size = covariance - p @ h.T - h @ p.T - p @ lift @ p.T, size + np.abs(p * h).sum(axis=1)
        variance = covariance.diagonal()
    else:
        exact = engine if isinstance(engine, ExactEngine) else ExactEngine.build(engine.prior, rows)
        covariance, size = exact.posterior(sites)[1], (exact.project(sites).white ** 2).sum(axis=1)
    # Each target on the scale of its own round-off, so that a remote one does not drown the rest.
    scale = np.sqrt(size + np.abs(covariance.diagonal()) + 1e-300)
    covariance = covariance / np.outer(scale, scale)
    lower, order, rank, _ = lapack.dpstrf(covariance, tol=_ROUND_OFF, lower=True)
    root = np.tril(lower)[np.argsort(order), :rank]
    if np.abs(np.vecdot(root, root) - covariance.diagonal()).max() > 1e-9:  # round-off has made it indefinite
        strengths, directions = np.linalg.eigh(covariance)
        root = directions * np.sqrt(np.maximum(strengths, 0))
    spread = np.vecdot(root, root)
    # Where the variance is round-off, as at an exact reading, there is no error.
    root *= np.sqrt(np.maximum(variance, 0) / np.where(spread > _ROUND_OFF, spread, np.inf))[:, None]
    return np.asarray(random.normal(size=(count, root.shape[1])) @ root.T)


def _sequential(state: State, rows: Rows, sites: Sites, normals: Floats, random: np.random.Generator) -> Floats:
    """Along a random path, each error is kriged from the data's, which are zero, and the earlier ones."""
    prior, order, n = state.fitted_engine.prior, random.permutation(len(sites)), len(rows)
    if not n:  # unconditional: the drift is taken as known, but for what an intrinsic covariance needs
        needed = prior.drift.intrinsic
        prior = replace(
            prior,
            drift=replace(
                prior.drift, exponents=prior.drift.exponents[needed], essential=needed[needed], intrinsic=needed[needed]
            ),
        )
    path = Rows.of(sites[order], np.zeros(len(sites)), np.ones(len(sites)), np.full(len(sites), EXACT))
    engine = LocalEngine.build(prior, rows + path, Plan(Neighborhood(32), (12, 8)))
    links, deviation, step = [], np.empty(len(sites)), assembly.chunk_size(52 * prior.kernel.responses)
    for first in range(0, len(sites), step):
        own = np.arange(first, min(first + step, len(sites)))
        chunk = path.sites[own]
        neighbours = engine.search(engine.metric.place(chunk.x, chunk.response), before=n + own)
        (_, variance, status), weights = engine.systems(chunk, neighbours).solve(prior)
        deviation[own] = np.sqrt(np.maximum(variance, 0)) * (status & Status.EMPTY.value == 0)
        target, column = np.nonzero(neighbours >= n)
        links.append((weights[target, 0, column], own[target], neighbours[target, column] - n))
    weight, target, source = map(np.concatenate, zip(*links, strict=True))
    system = sparse.csr_array((weight, (target, source)), shape=(len(sites),) * 2) + sparse.eye_array(len(sites))
    return np.asarray(spsolve_triangular(sparse.csr_array(system), deviation[:, None] * normals)[np.argsort(order)].T)


class Simulator:
    """Conditioning by kriging: a spectral realization, less what kriging makes of its own readings.

    The value at a place depends on the seed, the model and the place alone. `region` holds points
    whose box gives an intrinsic covariance its longest waves, if there are no data to do so.
    """

    def __init__(self, state: State, numbers: range, seed: int, conditional: bool, region: Floats) -> None:
        self.state, self.conditional, engine = state, conditional, state.fitted_engine
        prior, rows = engine.prior, engine.live_rows()
        x = rows.sites.x if len(rows) > 1 else region
        extents = np.ptp(state.space.coordinates(x), axis=0)
        if prior.kernel.intrinsic:  # in powers of 4, so that a few more readings seldom redraw the field
            extents = 4.0 ** np.ceil(np.log2(np.maximum(extents, 1e-300)) / 2) * (extents > 0)
        else:
            extents = np.full(len(extents), 1e30)
        # Whether a reading, however remote, can change a value: through the drift, or the longest waves.
        self.rests_on_all_rows = prior.kernel.intrinsic or not conditional
        randoms = [np.random.default_rng([seed, number]) for number in numbers]
        self.fields = [Realization.draw(prior, extents, random) for random in randoms]
        self._anchors = Anchors.among(x, prior, engine.frame) if prior.kernel.intrinsic and not conditional else None
        if self._anchors is not None:
            self._at_anchors = np.array([field.at(self._anchors.sites) for field in self.fields])
        if conditional:
            roots = [(first, matrix_root(matrix)) for first, matrix in prior.noise.batches]
            readings = [
                field.at(rows.sites) + self._noise(rows, roots, random)
                for field, random in zip(self.fields, randoms, strict=True)
            ]
            values = np.array([rows.y - prior.known_part(rows.sites), *readings])
            self._kriged: Any = (
                engine.duals_for(values) if isinstance(engine, ExactEngine) else list(map(engine.with_values, values))
            )

    def at(self, sites: Sites, fields: Floats | None = None, reach: Reach | None = None) -> tuple[Floats, Array]:
        """(count, m) and the status. `fields` are the unconditional values, if the caller has them."""
        state, engine = self.state, self.state.fitted_engine
        errors = np.array([field.at(sites) for field in self.fields]) if fields is None else fields
        if not self.conditional:
            if self._anchors is not None:
                basis = engine.prior.basis(sites, engine.frame.centre)[:, self._anchors.columns]
                errors = errors - self._at_anchors @ (basis @ self._anchors.lagrange).T
            status = np.zeros(len(sites), np.uint8)
            return _finished(state, sites, drift_at(state, sites), errors, status, False), status
        if isinstance(engine, ExactEngine):
            means, status = engine.means_from(self._kriged, sites)
        else:
            found = [each.predict(sites, ordered=reach is not None, reach=reach) for each in self._kriged]
            means, status = np.array([each.mean for each in found]), found[0].status
        return _finished(
            state, sites, means[0] + engine.prior.known_part(sites), errors - means[1:], status, True
        ), status

    def _noise(self, rows: Rows, roots: list[tuple[int, Floats]], random: np.random.Generator) -> Floats:
        """Each row's error is the same whatever other rows are held."""
        salt, number = int(random.integers(2**62)), CORRELATED - rows.channel
        errors = np.sqrt(self.state.fitted_engine.prior.noise.of(rows)) * hashed_normals(rows.digest, salt)
        for first, root in roots:
            own = (number >= first) & (number < first + len(root))
            errors[own] = (root @ hashed_normals(first + np.arange(len(root)), salt))[number[own] - first]
        return errors
