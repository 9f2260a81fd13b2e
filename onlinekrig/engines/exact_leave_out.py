"""Predicting each reading from all the others, with one inverse and no new factor.

With P the precision of the rows and α their dual coefficients, leaving out a block B of rows gives
the errors (P_BB)⁻¹ α_B, with the covariance (P_BB)⁻¹. See Dubrule (1983), "Cross validation of kriging
in a unique neighborhood". Here a reading may also be one of several that are pooled in a row.
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.factored import FactoredRows
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.rows import CORRELATED, Rows
from onlinekrig.status import Status

# Both are relative to the diagonal of K⁻¹.
_PINNED_PRECISION = 1e20  # stands in for infinity where an exact reading has an exact twin
_LEAST_PRECISION = 1e-10  # below this, the other rows leave the drift at a reading undetermined


class _Singly(NamedTuple):
    """For each reading, what the formula would take if it had a row to itself."""

    dual: Floats  # its entry of α
    precision: Floats  # its entry on the diagonal of P
    determined: Bools  # whether the others can predict it
    ratio: Floats  # turns an error of its pool into its own


def from_precision(held: FactoredRows, readings: Rows, slots: Ints, by_owner: Ints, owner: Ints) -> Estimates:
    """The field at each reading, given all but its owner's. `slots` are those of the readings' pools."""
    precision, unprojected = held.precision()
    own_noise = held.prior.noise.of(readings)
    singly = _unpooled(held, readings, own_noise, slots, precision[slots, slots], unprojected[slots])
    error, error_variance = _errors(singly, precision, slots, by_owner, owner, readings.sites.response)
    mean = readings.y - error
    variance = error_variance - own_noise

    linked = np.flatnonzero(readings.channel <= CORRELATED)
    if len(linked):  # the other readings also tell part of this one's noise, which is not of the field
        own_entries = np.arange(len(linked)), slots[linked]
        shared = held.prior.noise.shared(readings.channel[linked, None], held.rows.channel)
        shared[own_entries] = 0
        weighted = shared @ precision
        overlap = weighted[own_entries]
        mean[linked] -= shared @ held.dual - overlap * error[linked]
        variance[linked] += (overlap - 2) * overlap * error_variance[linked] - (weighted * shared).sum(axis=1)

    usual = Status.REGULARIZED if held.jitter else Status.OK
    status = np.where(singly.determined, usual, Status.EMPTY)
    return Estimates(mean, variance, status.astype(np.uint8))


def _unpooled(
    held: FactoredRows, readings: Rows, own_noise: Floats, slots: Ints, diagonal: Floats, unprojected: Floats
) -> _Singly:
    """Taking one reading from a pool raises the pool's noise, which adds to the diagonal of P."""
    pools = held.rows[slots]
    pool_noise = held.prior.noise.of(pools)
    noisy = pool_noise > 0
    pinned = ~noisy & (pools.count > 1)
    divisor = np.where(noisy, pool_noise, 1.0)
    precision = diagonal + np.where(pinned, _PINNED_PRECISION * unprojected, (own_noise - pool_noise) / divisor**2)
    return _Singly(
        dual=held.dual[slots] + np.where(noisy, (readings.y - pools.y) / divisor, 0.0),
        precision=precision,
        determined=precision > _LEAST_PRECISION * unprojected,
        ratio=np.where(pinned, 0.0, pools.weight / readings.weight),
    )


def _errors(
    singly: _Singly, precision: Floats, slots: Ints, by_owner: Ints, owner: Ints, response: Ints
) -> tuple[Floats, Floats]:
    """Each reading's error and its variance, from the inverse of its owner's block of P."""
    # Scaled to a unit diagonal. A missing or undetermined reading gets a row of the identity.
    size = np.sqrt(np.where(singly.determined, singly.precision, 1.0))
    present = (by_owner >= 0) & singly.determined[by_owner]
    scale = np.where(present, 1 / size[by_owner], 0.0)
    members = slots[by_owner]
    blocks = precision[members[:, :, None], members[:, None]] * scale[:, :, None] * scale[:, None]
    each_response = np.arange(by_owner.shape[1])
    blocks[:, each_response, each_response] = 1
    inverse = np.linalg.inv(blocks)

    unscale = singly.ratio / size
    error = unscale * np.einsum("oab,ob->oa", inverse, singly.dual[by_owner] * scale)[owner, response]
    return error, unscale**2 * inverse[owner, response, response]
