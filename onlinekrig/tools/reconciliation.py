"""Adjusting readings to linear relations that their true values satisfy: an implicit drift."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import null_space

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.covariances import check_covariance_matrix

MAX_READINGS = 5000
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Reconciliation:
    """`values` (n,) satisfy the relations; NaN marks an unmeasured one that they do not determine.

    `p_value` is the chance of a misfit of `chi_square` or more with sound sensors. `scores` test
    each sensor, as standard normal numbers. `suspects` lists the likeliest faulty one, if any is
    significant; it has several if the relations cannot tell them apart.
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
    readings: Any, noise: Any, relations: Any, totals: Any = 0.0, *, free: Any = None, significance: float = 0.05
) -> Reconciliation:
    """The best estimate of values m with `relations @ m = totals + free @ c`, for some c.

    `readings` (n,) may have NaN for what was not measured. `noise` is their error variance, one
    for each, or an (n, n) covariance. Relations may be redundant. O(n³).
    """
    z, matrix, goal, loose, errors = _checked(readings, noise, relations, totals, free)
    measured = ~np.isnan(z)
    # Rows of one size, then combinations of them in which nothing unknown appears.
    size = np.linalg.norm(matrix * np.sqrt(errors.diagonal()), axis=1)
    size = np.where(size > 0, size, np.maximum(np.linalg.norm(matrix, axis=1), 1e-300))
    unknown = np.hstack([matrix[:, ~measured], -loose]) / size[:, None]
    lengths = np.maximum(np.linalg.norm(unknown, axis=0), 1e-300)
    unknown, known, goal = unknown / lengths, matrix[:, measured] / size[:, None], goal / size
    combine = null_space(unknown.T, _RANK_TOLERANCE).T if unknown.size else np.eye(len(matrix))
    sigma, z, tested = errors[np.ix_(measured, measured)], z[measured], combine @ known
    spreads, axes = np.linalg.eigh(tested @ sigma @ tested.T)
    kept, gap = (spreads > _RANK_TOLERANCE * max(spreads.max(initial=0), 1), combine @ (known @ z - goal))
    if np.abs(axes[:, ~kept].T @ gap).max(initial=0) > 1e-7 * np.linalg.norm(np.abs(known) @ np.abs(z) + np.abs(goal)):
        raise InputError("the relations contradict each other, or readings that have no noise")
    whiten = (axes[:, kept] / np.sqrt(spreads[kept])).T
    misfit, tested = whiten @ gap, whiten @ tested
    gain = sigma @ tested.T
    adjusted = z - gain @ misfit
    # Every value as a linear function of the adjusted readings.
    solve = np.linalg.pinv(unknown, _RANK_TOLERANCE)
    hidden = int((~measured).sum())
    spread_to, offset = np.zeros((len(measured), len(z))), np.zeros(len(measured))
    spread_to[measured] = np.eye(len(z))
    spread_to[~measured], offset[~measured] = (
        (-solve @ known / lengths[:, None])[:hidden],
        (solve @ goal / lengths)[:hidden],
    )
    spread_to[np.flatnonzero(~measured)[(solve @ unknown).diagonal()[:hidden] < 1 - 1e-8]] = np.nan
    covariance = spread_to @ (sigma - gain @ gain.T) @ spread_to.T
    scores, leverage = np.full(len(measured), np.nan), np.linalg.norm(tested, axis=0)
    checked = leverage * np.sqrt(sigma.diagonal()) > 1e-7
    scores[np.flatnonzero(measured)[checked]] = (misfit @ tested)[checked] / leverage[checked]
    chi_square, redundancy = float(misfit @ misfit), len(misfit)
    return Reconciliation(
        spread_to @ adjusted + offset,
        np.sqrt(np.maximum(covariance.diagonal(), 0)),
        covariance,
        chi_square,
        redundancy,
        float(special.chdtrc(redundancy, chi_square)) if redundancy else 1.0,
        scores,
        _suspects(scores, significance),
    )


def _suspects(scores: Floats, significance: float) -> list[int]:
    """The largest score, if it passes Šidák's threshold for that many tests."""
    if not 0 < significance < 1:
        raise InputError(f"significance must be between 0 and 1, not {significance}")
    sizes, tests = np.nan_to_num(np.abs(scores)), np.count_nonzero(~np.isnan(scores))
    if not tests or sizes.max() < -special.ndtri((1 - (1 - significance) ** (1 / tests)) / 2):
        return []
    return np.flatnonzero(sizes >= sizes.max() * (1 - 1e-9)).tolist()


def _checked(
    readings: Any, noise: Any, relations: Any, totals: Any, free: Any
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    z, matrix = as_numbers(readings, "readings"), np.atleast_2d(as_numbers(relations, "relations"))
    if z.ndim != 1 or matrix.ndim != 2 or matrix.shape[1] != len(z) or not 0 < max(matrix.shape) <= MAX_READINGS:
        raise InputError(
            f"readings {z.shape} and relations {matrix.shape} must be (n,) and (r, n), with n and "
            f"r up to {MAX_READINGS}"
        )
    goal, errors = as_numbers(totals, "totals"), as_numbers(noise, "noise")
    loose = np.empty((len(matrix), 0)) if free is None else as_numbers(free, "free")
    loose = loose[:, None] if loose.ndim == 1 else loose
    if goal.shape not in ((), (len(matrix),)) or loose.ndim != 2 or len(loose) != len(matrix):
        raise InputError(f"totals and free need one row for each of the {len(matrix)} relations")
    if errors.shape not in ((), z.shape, z.shape * 2):
        raise InputError(f"noise has shape {errors.shape}; give one variance, {len(z)} of them, or a covariance matrix")
    if np.isinf(z).any() or not all(np.isfinite(array).all() for array in (matrix, goal, loose)):
        raise InputError("readings, relations, totals and free must be finite; only a reading may be NaN")
    errors = errors if errors.ndim == 2 else np.diag(np.broadcast_to(errors, z.shape))
    errors[np.isnan(z)] = errors[:, np.isnan(z)] = 0
    return (z, matrix, np.broadcast_to(goal, len(matrix)), loose, check_covariance_matrix(errors, "noise"))
