"""Adjusting readings to linear relations that their true values satisfy: an implicit drift.

Unknowns are eliminated by projection, as in Crowe, Garcia Campos and Hrymak (1983), "Reconciliation
of process flow rates by matrix projection". Sensors are scored by the measurement test of Mah and
Tamhane (1982), "Detection of gross errors in process data".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.linalg import null_space

from onlinekrig.arrays import Bools, Floats
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.covariances import check_covariance_matrix

MAX_READINGS = 5000  # the cost is O(n³)
_TINY = 1e-300  # stands in for a length of zero that is divided by

# The relations are scaled to about one, so each of these separates round-off from substance.
_RANK_TOLERANCE = 1e-10  # a smaller singular value or variance counts as zero
_CONTRADICTION_TOLERANCE = 1e-7  # the gap that a relation without noise may leave, against the size of its terms
_DETERMINED_TOLERANCE = 1e-8  # the share of an unknown that the relations may leave open
_LEAST_LEVERAGE = 1e-7  # with less, no relation checks a sensor
_TIE_TOLERANCE = 1e-9  # scores that differ by a smaller share are equal


@dataclass(frozen=True)
class Reconciliation:
    """Readings adjusted to their relations, with tests of the sensors. `reconcile` returns it.

    Attributes
    ----------
    values : ndarray, shape (n,)
        Values that satisfy the relations, in the readings' units. NaN marks an unmeasured one that
        the relations do not determine.
    std : ndarray, shape (n,)
        Their standard errors.
    covariance : ndarray, shape (n, n)
        The covariance of their errors.
    chi_square : float
        The misfit of the readings: the squared size of the adjustment, in units of the noise.
    redundancy : int
        Its degrees of freedom, which is the number of independent checks on the readings.
    p_value : float
        The chance of a misfit of `chi_square` or more with sound sensors.
    scores : ndarray, shape (n,)
        Each sensor's apparent bias in standard errors; NaN if nothing checks it.
    suspects : list of int
        The position of the likeliest faulty sensor, if its score is significant. There are several
        if the relations cannot tell them apart.
    """

    values: Floats
    std: Floats
    covariance: Floats
    chi_square: float
    redundancy: int
    p_value: float
    scores: Floats
    suspects: list[int]


def reconcile(
    readings: ArrayLike,
    noise: ArrayLike,
    relations: ArrayLike,
    totals: ArrayLike = 0.0,
    *,
    free: ArrayLike | None = None,
    significance: float = 0.05,
) -> Reconciliation:
    """The best estimate of values m with `relations @ m = totals + free @ c`, for some c.

    The cost is O(n³). To look for a second fault, set the suspect's reading to NaN and reconcile again.

    Parameters
    ----------
    readings : array_like, shape (n,)
        Up to 5,000 readings, with NaN for a value that was not measured.
    noise : float or array_like, shape (n,) or (n, n)
        The variance of their errors: one for all, one for each, or their covariance matrix.
    relations : array_like, shape (r, n)
        The coefficients of each linear relation. Relations may be redundant.
    totals : float or array_like, shape (r,), default 0
        The right-hand side of each relation.
    free : array_like, shape (r,) or (r, k), optional
        How k further unknowns, such as a leak, enter the right-hand sides.
    significance : float, default 0.05
        The chance of naming a suspect when all sensors are sound.

    Returns
    -------
    Reconciliation
        The adjusted `values` with their `std` and `covariance`; the test of the whole in
        `chi_square`, `redundancy` and `p_value`; and that of each sensor in `scores` and `suspects`.

    Raises
    ------
    InputError
        If the relations contradict each other, or readings that have no noise.

    Examples
    --------
    One flow splits into two, but the meters disagree by 3:

    >>> import onlinekrig as ok
    >>> balance = ok.reconcile([103.0, 60.0, 40.0], noise=4.0, relations=[[1, -1, -1]])
    >>> balance.values.round(6).tolist()
    [102.0, 61.0, 41.0]
    >>> balance.suspects
    []
    """
    given = _checked(readings, noise, relations, totals, free)
    measured = ~np.isnan(given.readings)
    z = given.readings[measured]
    sigma = given.noise[np.ix_(measured, measured)]

    system = _scaled_system(given, measured)
    checks, misfit = _independent_checks(system, z, sigma)
    gain = sigma @ checks.T
    adjusted = z - gain @ misfit

    weights, offset = _values_from_readings(system, measured)
    covariance = weights @ (sigma - gain @ gain.T) @ weights.T
    scores = np.full(len(measured), np.nan)
    scores[measured] = _sensor_scores(checks, misfit, sigma)
    chi_square = float(misfit @ misfit)
    redundancy = len(misfit)
    return Reconciliation(
        values=weights @ adjusted + offset,
        std=np.sqrt(np.maximum(covariance.diagonal(), 0)),
        covariance=covariance,
        chi_square=chi_square,
        redundancy=redundancy,
        p_value=float(special.chdtrc(redundancy, chi_square)) if redundancy else 1.0,
        scores=scores,
        suspects=_suspects(scores, significance),
    )


class _Given(NamedTuple):
    """The arguments of `reconcile`, checked and in their full shapes."""

    readings: Floats  # (n,)
    noise: Floats  # (n, n), zero for what was not measured
    relations: Floats  # (r, n)
    totals: Floats  # (r,)
    free: Floats  # (r, k)


class _System(NamedTuple):
    """The relations as `on_measured @ m + on_unknown @ (u * unknown_scales) = totals`.

    The unknowns u are the unmeasured values, then the free constants.
    """

    on_measured: Floats
    on_unknown: Floats
    unknown_scales: Floats
    totals: Floats


def _scaled_system(given: _Given, measured: Bools) -> _System:
    """Split the relations into measured and unknown parts, scaled so that tolerances do not depend on units."""
    relations = given.relations
    noise_sizes = np.linalg.norm(relations * np.sqrt(given.noise.diagonal()), axis=1)
    plain_sizes = np.maximum(np.linalg.norm(relations, axis=1), _TINY)
    row_sizes = np.where(noise_sizes > 0, noise_sizes, plain_sizes)
    on_unknown = np.hstack([relations[:, ~measured], -given.free]) / row_sizes[:, None]
    unknown_scales = np.maximum(np.linalg.norm(on_unknown, axis=0), _TINY)
    return _System(
        on_measured=relations[:, measured] / row_sizes[:, None],
        on_unknown=on_unknown / unknown_scales,
        unknown_scales=unknown_scales,
        totals=given.totals / row_sizes,
    )


def _independent_checks(system: _System, z: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Combinations of the relations in which no unknown appears, and by how much the readings z miss each.

    They are chosen so that with sound sensors the misses are independent standard normal numbers.
    The shapes are (redundancy, measured) and (redundancy,).
    """
    if system.on_unknown.size:
        eliminate = null_space(system.on_unknown.T, _RANK_TOLERANCE).T
    else:
        eliminate = np.eye(len(system.totals))
    checks = eliminate @ system.on_measured
    gaps = eliminate @ (system.on_measured @ z - system.totals)

    variances, axes = np.linalg.eigh(checks @ sigma @ checks.T)
    noisy = variances > _RANK_TOLERANCE * max(variances.max(initial=0), 1)
    # No adjustment can close a gap in a direction that has no noise.
    fixed_gap = np.abs(axes[:, ~noisy].T @ gaps).max(initial=0)
    size_of_terms = np.linalg.norm(np.abs(system.on_measured) @ np.abs(z) + np.abs(system.totals))
    if fixed_gap > _CONTRADICTION_TOLERANCE * size_of_terms:
        raise InputError("the relations contradict each other, or readings that have no noise")
    whiten = (axes[:, noisy] / np.sqrt(variances[noisy])).T
    return whiten @ checks, whiten @ gaps


def _values_from_readings(system: _System, measured: Bools) -> tuple[Floats, Floats]:
    """Every value as `weights @ adjusted readings + offset`. The weights of an undetermined value are NaN."""
    unmeasured = np.flatnonzero(~measured)
    count = len(unmeasured)  # these lead the unknowns; the free constants are not reported
    weights = np.zeros((len(measured), len(measured) - count))
    offset = np.zeros(len(measured))
    weights[measured] = np.eye(len(measured) - count)

    inverse = np.linalg.pinv(system.on_unknown, _RANK_TOLERANCE)
    weights[unmeasured] = (-inverse @ system.on_measured / system.unknown_scales[:, None])[:count]
    offset[unmeasured] = (inverse @ system.totals / system.unknown_scales)[:count]
    # The pseudo-inverse recovers an unknown in full only if the relations determine it.
    recovered = (inverse @ system.on_unknown).diagonal()[:count]
    weights[unmeasured[recovered < 1 - _DETERMINED_TOLERANCE]] = np.nan
    return weights, offset


def _sensor_scores(checks: Floats, misfit: Floats, sigma: Floats) -> Floats:
    """The apparent bias of each measured sensor in standard errors; NaN if no check involves it."""
    leverage = np.linalg.norm(checks, axis=0)
    checked = leverage * np.sqrt(sigma.diagonal()) > _LEAST_LEVERAGE
    scores = np.full(len(leverage), np.nan)
    scores[checked] = (misfit @ checks)[checked] / leverage[checked]
    return scores


def _suspects(scores: Floats, significance: float) -> list[int]:
    """The sensors with the largest score, if it passes Šidák's threshold for that many tests."""
    if not 0 < significance < 1:
        raise InputError(f"significance must be between 0 and 1, not {significance}")
    tests = np.count_nonzero(~np.isnan(scores))
    if not tests:
        return []
    significance_of_each = 1 - (1 - significance) ** (1 / tests)
    threshold = -special.ndtri(significance_of_each / 2)
    sizes = np.nan_to_num(np.abs(scores))
    if sizes.max() < threshold:
        return []
    return np.flatnonzero(sizes >= sizes.max() * (1 - _TIE_TOLERANCE)).tolist()


def _checked(
    readings: ArrayLike, noise: ArrayLike, relations: ArrayLike, totals: ArrayLike, free: ArrayLike | None
) -> _Given:
    z = as_numbers(readings, "readings")
    matrix = np.atleast_2d(as_numbers(relations, "relations"))
    if z.ndim != 1 or matrix.ndim != 2 or matrix.shape[1] != len(z) or not 0 < max(matrix.shape) <= MAX_READINGS:
        raise InputError(
            f"readings {z.shape} and relations {matrix.shape} must be (n,) and (r, n), with n and "
            f"r up to {MAX_READINGS}"
        )
    r, n = matrix.shape

    right_side = as_numbers(totals, "totals")
    errors = as_numbers(noise, "noise")
    free_columns = np.empty((r, 0)) if free is None else as_numbers(free, "free")
    if free_columns.ndim == 1:
        free_columns = free_columns[:, None]
    if right_side.shape not in ((), (r,)) or free_columns.ndim != 2 or len(free_columns) != r:
        raise InputError(f"totals and free need one row for each of the {r} relations")
    if errors.shape not in ((), (n,), (n, n)):
        raise InputError(f"noise has shape {errors.shape}; give one variance, {n} of them, or a covariance matrix")
    if np.isinf(z).any() or not all(np.isfinite(array).all() for array in (matrix, right_side, free_columns)):
        raise InputError("readings, relations, totals and free must be finite; only a reading may be NaN")

    if errors.ndim < 2:
        errors = np.diag(np.broadcast_to(errors, n))
    # Whatever was given as the noise of an unmeasured value, NaN included, has no meaning.
    errors[np.isnan(z), :] = 0
    errors[:, np.isnan(z)] = 0
    return _Given(
        readings=z,
        noise=check_covariance_matrix(errors, "noise"),
        relations=matrix,
        totals=np.broadcast_to(right_side, r),
        free=free_columns,
    )
