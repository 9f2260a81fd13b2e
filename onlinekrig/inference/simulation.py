"""Realizations of the field: the kriging mean plus a simulated kriging error."""

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.engines.anchors import Anchors
from onlinekrig.engines.angular import AngularEngine, linear_part
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.protocol import MeansAt
from onlinekrig.engines.reach import Reach
from onlinekrig.engines.rows import CORRELATED, Rows
from onlinekrig.engines.spectral import Realization, hashed_normals, matrix_root
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.covariances.power import MAX_SPECTRAL_EXPONENT
from onlinekrig.field.sites import Sites
from onlinekrig.inference import simulated_errors
from onlinekrig.inference.drift_estimate import drift_at
from onlinekrig.inference.finishing import finish_samples
from onlinekrig.inference.predictors import refuse_unless_kriging
from onlinekrig.status import Status
from onlinekrig.stream.state import State

METHODS = ("auto", "cholesky", "sequential", "spectral")
MAX_VALUES = 1 << 28  # in memory at once: 2 GB

# The Cholesky method is cubic in the targets, and in any rows that it has to factor first.
_AUTO_CHOLESKY = 2500  # up to here it is quick, and "auto" chooses it
_MAX_CHOLESKY = 10_000  # here each of its matrices takes 800 MB
_BATCH = 64  # spectral realizations held at once
_SEEDS = 2**62  # drawn seeds are below this, so that they fit a signed integer of 64 bits
_ENDLESS_EXTENT = 1e30  # a stationary covariance needs no limit on its longest waves
_TINY = 1e-300  # keeps a logarithm finite


def check(state: State, count: object, seed: object, method: str = "spectral") -> int:
    """Refuse what cannot be simulated. Returns the seed to use, which is drawn if none is given."""
    refuse_unless_kriging(state, "simulation")
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"the number of realizations must be a whole number from 1 up, not {count!r}")
    if seed is None:
        seed = np.random.default_rng().integers(_SEEDS)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from zero up, not {seed!r}")
    if not state.fitted_parameters.variance_known.all():
        raise InputError("the variance is not known yet, so there is nothing to simulate from")
    if method not in METHODS:
        raise unknown_name("method of simulation", method, METHODS)
    if method == "spectral" and not _has_spectrum(state):
        raise InputError(
            "this covariance has no spectrum to draw from; "
            f"spectral simulation takes Power up to the exponent {MAX_SPECTRAL_EXPONENT:g}"
        )
    return int(seed)


def simulate(state: State, sites: Sites, count: int, seed: int | None, conditional: bool, method: str) -> Floats:
    """(count, len(sites)) realizations on the user's scale."""
    seed = check(state, count, seed, method)
    values = int(count) * len(sites)
    if values > MAX_VALUES:
        raise InputError(f"{values:,} values are more than the limit of {MAX_VALUES:,}; use ok.simulate_grid")
    if not len(sites):
        return np.empty((count, 0))
    if method == "auto" and len(sites) > _AUTO_CHOLESKY:
        method = "spectral" if _has_spectrum(state) else "sequential"
    if method == "spectral":
        return _spectral(state, sites, count, seed, conditional)

    random = np.random.default_rng(seed)
    if conditional:
        mean, variance, status = linear_part(state.fitted_engine).predict(sites)
        errors = _conditional_errors(state, sites, variance, count, method, random)
        mean, errors = _calibrated(state, sites, mean, variance, errors)
    else:
        mean = drift_at(state, sites)
        status = np.zeros(len(sites), np.uint8)
        errors = _unconditional_errors(state, sites, count, method, random)
    return _finished(state, sites, mean, errors, status)


def _has_spectrum(state: State) -> bool:
    return all(element.profile.has_spectrum for element in state.fitted_engine.prior.kernel.elements)


def _spectral(state: State, sites: Sites, count: int, seed: int, conditional: bool) -> Floats:
    batches = []
    for first in range(0, count, _BATCH):
        numbers = range(first, min(first + _BATCH, count))
        values, _ = Simulator(state, numbers, seed, conditional, sites.x).at(sites)
        batches.append(values)
    return np.concatenate(batches)


def _conditional_errors(
    state: State, sites: Sites, variance: Floats, count: int, method: str, random: np.random.Generator
) -> Floats:
    """By Cholesky, they have the engine's own `variance`, and the correlations given all the targets' rows."""
    engine = state.fitted_engine
    if method == "sequential":
        return simulated_errors.sequentially(engine.prior, engine.pooled_rows(), sites, count, random)
    joint = engine.joint_errors(sites)
    if method == "auto" and joint.rows_to_factor > _AUTO_CHOLESKY:
        return simulated_errors.sequentially(engine.prior, joint.rows, sites, count, random, variance)
    _check_cholesky_size(max(len(sites), joint.rows_to_factor))
    covariance, explained = joint.compute()
    return simulated_errors.by_cholesky(covariance, explained, variance, count, random)


def _unconditional_errors(state: State, sites: Sites, count: int, method: str, random: np.random.Generator) -> Floats:
    engine = state.fitted_engine
    if method == "sequential":
        no_rows = engine.take(np.empty(0, int))
        return simulated_errors.sequentially(engine.prior, no_rows, sites, count, random)
    _check_cholesky_size(len(sites))
    covariance, magnitude = simulated_errors.unconditional_covariance(engine.prior, sites)
    return simulated_errors.by_cholesky(covariance, magnitude, covariance.diagonal(), count, random)


def _check_cholesky_size(size: int) -> None:
    if size > _MAX_CHOLESKY:
        raise InputError(f"method='cholesky' takes at most {_MAX_CHOLESKY:,} targets and neighbours; use 'spectral'")


def _calibrated(state: State, sites: Sites, mean: Floats, variance: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """The mean, and kriging errors that have the engine's `variance`, scaled to have that of a prediction."""
    engine = state.fitted_engine
    if isinstance(engine, AngularEngine):  # so far, all is of the sines
        angles, stretch = engine.with_stretch(sites)
        mean, variance, errors = angles.mean, angles.variance, errors * stretch
    if state.calibrator is None:
        return mean, errors
    shared = state.calibrator.shared_variance(sites) / np.where(variance > 0, variance, np.inf)
    return mean, np.asarray(errors * np.sqrt(state.calibrator.factors(sites, mean, variance) + shared))


def _finished(state: State, sites: Sites, mean: Floats, errors: Floats, status: Array) -> Floats:
    """The mean plus the errors, on the user's scale, and NaN where there is no prediction."""
    values = np.where(status & Status.EMPTY.value, np.nan, mean + errors)
    return finish_samples(state, sites, values)


class Simulator:
    """Spectral realizations, conditioned by kriging (Journel and Huijbregts, "Mining Geostatistics").

    An unconditional realization, less what kriging makes of its own readings, is a kriging error.
    The value at a place depends on the seed, the model and the place alone.

    `numbers` says which of the seed's realizations to draw. `region` holds points whose box gives
    an intrinsic covariance its longest waves, if there are no data to do so.
    """

    def __init__(self, state: State, numbers: range, seed: int, conditional: bool, region: Floats) -> None:
        engine = state.fitted_engine
        prior = engine.prior
        rows = engine.live_rows()
        x = rows.sites.x if len(rows) > 1 else region
        extents = extents_of(prior, x)
        randoms = [np.random.default_rng([seed, number]) for number in numbers]

        self.state = state
        self.conditional = conditional
        self.fields = [Realization.draw(prior, extents, random) for random in randoms]
        # Whether a reading, however remote, can change a value: through the drift, or the longest waves.
        self.rests_on_all_rows = prior.kernel.intrinsic or not conditional
        self._anchors: Anchors | None = None
        if conditional:
            self._means_at = self._kriging_of_readings(rows, randoms)
        elif prior.kernel.intrinsic:
            self._anchors = Anchors.among(x, prior, engine.frame)
            self._at_anchors = self._fields_at(self._anchors.sites)

    def at(self, sites: Sites, fields: Floats | None = None, reach: Reach | None = None) -> tuple[Floats, Array]:
        """The realizations (count, m) and the status (m,).

        `fields` are the unconditional values, if the caller has them. `reach` is as in `Engine.predict`.
        """
        if fields is None:
            fields = self._fields_at(sites)
        if self.conditional:
            means, status = self._means_at(sites, reach)
            mean = means[0] + self.state.fitted_engine.prior.known_part(sites)
            mean, errors = _calibrated(self.state, sites, mean, self._variance_at(sites, reach), fields - means[1:])
        else:
            status = np.zeros(len(sites), np.uint8)
            mean = drift_at(self.state, sites)
            errors = self._pinned(sites, fields)
        return _finished(self.state, sites, mean, errors, status), status

    def _variance_at(self, sites: Sites, reach: Reach | None) -> Floats:
        """The kriging variance if the calibration needs it, as it costs more than the realizations; else zeros."""
        calibrator = self.state.calibrator
        if calibrator is None or not calibrator.follows_variance:
            return np.zeros(len(sites))
        return self.state.fitted_engine.predict(sites, reach=reach).variance

    def _fields_at(self, sites: Sites) -> Floats:
        return np.array([field.at(sites) for field in self.fields])

    def _pinned(self, sites: Sites, fields: Floats) -> Floats:
        """An intrinsic field less the polynomial through its values at the anchors. Any other as it is."""
        if self._anchors is None:
            return fields
        engine = self.state.fitted_engine
        basis = engine.prior.basis(sites, engine.frame.centre)[:, self._anchors.columns]
        return np.asarray(fields - self._at_anchors @ (basis @ self._anchors.lagrange).T)

    def _kriging_of_readings(self, rows: Rows, randoms: list[np.random.Generator]) -> MeansAt:
        """Kriges first the real readings, and then each realization's noisy readings at the same rows."""
        engine = self.state.fitted_engine
        roots = [(first, matrix_root(matrix)) for first, matrix in engine.prior.noise.batches]
        values = [rows.y - engine.prior.known_part(rows.sites)]
        for field, random in zip(self.fields, randoms, strict=True):
            values.append(field.at(rows.sites) + self._noise(rows, roots, random))
        return engine.means_for(np.array(values))

    def _noise(self, rows: Rows, roots: list[tuple[int, Floats]], random: np.random.Generator) -> Floats:
        """An error for each row, the same whatever other rows are held. `roots` are of the correlated batches."""
        salt = int(random.integers(_SEEDS))
        errors = np.sqrt(self.state.fitted_engine.prior.noise.of(rows)) * hashed_normals(rows.digest, salt)
        number = CORRELATED - rows.channel  # among the readings with correlated errors
        for first, root in roots:
            batch_errors = root @ hashed_normals(first + np.arange(len(root)), salt)
            in_batch = (number >= first) & (number < first + len(root))
            errors[in_batch] = batch_errors[number[in_batch] - first]
        return errors


def extents_of(prior: Prior, x: Floats) -> Floats:
    """Along each coordinate, the length that the longest waves have to cover."""
    extents = np.ptp(prior.kernel.space.coordinates(x), axis=0)
    if not prior.kernel.intrinsic:
        return np.full(len(extents), _ENDLESS_EXTENT)
    # Rounded up to a power of 4, so that a few more readings seldom redraw the field.
    rounded = 4.0 ** np.ceil(np.log2(np.maximum(extents, _TINY)) / 2)
    return np.where(extents > 0, rounded, 0.0)
