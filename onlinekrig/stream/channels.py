"""Where each reading's noise comes from: the model, the user, or nowhere. `engines/rows.py` has the codes."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.rows import CORRELATED, EXACT, GIVEN
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.covariances import Parameter, check_covariance_matrix, is_free
from onlinekrig.field.sites import OWN_RESPONSE, Sites
from onlinekrig.field.space import LARGEST_NUMBER
from onlinekrig.stream.readings import sites_of_every_response
from onlinekrig.stream.setup import Setup

MAX_CHANNELS = 256
_LEAST_VARIANCE = 1e-280  # so that its inverse, the weight, stays finite when many are summed

Signature: TypeAlias = tuple[int, tuple[int, ...]]
"""What decides a functional's units: its response, and its highest order of derivative along each factor."""


@dataclass(frozen=True)
class Channels:
    """The sources of noise that a model has met, beyond one variance for each response.

    Slopes and weighted sums are in other units than values, so if the noise is estimated, each
    signature of them gets a variance of its own.
    """

    signatures: tuple[Signature, ...] = ()
    # For each batch with correlated errors: the number of its first row among all such rows, and its matrix.
    batches: tuple[tuple[int, Floats], ...] = ()

    def noise(self, setup: Setup) -> tuple[Parameter, ...]:
        """The noise of each channel as it was declared: first the responses', then None for each signature."""
        return setup.noise + (None,) * len(self.signatures)

    def of(self, sites: Sites, setup: Setup) -> tuple["Channels", Ints]:
        """The channels with any new signatures, and the channel of each functional that brings no noise of its own."""
        channels = self
        channel = sites.response.astype(np.int64)
        if not sites.all_plain:
            is_estimated = np.array([is_free(noise) for noise in setup.noise])
            apart = np.flatnonzero(~_in_units_of_values(sites) & is_estimated[sites.response])
            channels, numbers = self._number_signatures(sites[apart])
            channel[apart] = len(setup.noise) + numbers
        if 0.0 in setup.noise:
            is_exact = np.array([noise == 0 for noise in setup.noise])
            channel[is_exact[sites.response]] = EXACT
        return channels, channel

    def assign(self, x: Floats, parts: Floats, y: Floats, noise: Any, setup: Setup) -> tuple["Channels", Floats, Ints]:
        """The channels with all that is new, and the weight and the channel of each of the (n, responses) values.

        `noise` is the user's: None, variances, or the covariance matrix of the rows' errors.
        """
        sites = sites_of_every_response(x, parts, y.shape[1])
        variances = None
        if noise is not None:
            given = as_numbers(noise, "noise")
            one_reading_a_row = _all_name_a_response(sites)
            if _is_matrix(given, y, one_reading_a_row):
                return self._assign_correlated(given, y)
            variances = _checked_variances(given, y, one_reading_a_row)

        channels, channel = self.of(sites, setup)
        channel = channel.reshape(y.shape)
        weight = np.ones(y.shape)
        if variances is not None:  # where one is NaN, the model's own noise applies
            noisy = variances > 0
            channel[noisy] = GIVEN
            weight[noisy] = 1 / np.maximum(variances[noisy], _LEAST_VARIANCE)
            channel[variances == 0] = EXACT
        return channels, weight, channel

    def without_unused_matrices(self, channel: Ints) -> "Channels":
        """Without the matrices that none of these channels refers to. The last stays: numbering goes on from it."""
        numbers = CORRELATED - channel[channel <= CORRELATED]
        starts = [first for first, _ in self.batches]
        used = set((np.searchsorted(starts, numbers, "right") - 1).tolist())
        used.add(len(self.batches) - 1)
        return replace(self, batches=tuple(self.batches[index] for index in sorted(used)))

    def _number_signatures(self, sites: Sites) -> tuple["Channels", Ints]:
        """The channels with the signatures of these functionals, and the position of each one's among them."""
        highest_orders = sites.orders.max(axis=1).astype(int)
        distinct, which = np.unique(np.column_stack([sites.response, highest_orders]), axis=0, return_inverse=True)
        found = [(response, tuple(orders)) for response, *orders in distinct.tolist()]
        new = tuple(signature for signature in found if signature not in self.signatures)
        signatures = self.signatures + new
        if len(signatures) > MAX_CHANNELS:
            raise InputError(f"noise can be estimated for at most {MAX_CHANNELS} kinds of functional; give it by row")
        numbers = np.array([signatures.index(signature) for signature in found], int)
        channels = replace(self, signatures=signatures) if new else self
        return channels, numbers[which.ravel()]

    def _assign_correlated(self, matrix: Floats, y: Floats) -> tuple["Channels", Floats, Ints]:
        """`assign` for errors with this covariance: each row gets a channel of its own."""
        if (np.count_nonzero(~np.isnan(y), axis=1) > 1).any():
            raise InputError("with a noise matrix each row holds one response; give the others rows of their own")
        matrix = check_covariance_matrix(matrix, "the noise matrix")
        first = 0
        if self.batches:
            last_first, last_matrix = self.batches[-1]
            first = last_first + len(last_matrix)
        count, responses = y.shape
        channel = np.repeat(CORRELATED - first - np.arange(count), responses).reshape(y.shape)
        return replace(self, batches=(*self.batches, (first, matrix))), np.ones(y.shape), channel


def _in_units_of_values(sites: Sites) -> Bools:
    """Which functionals are points or block means: one part, of weight one, and no derivative."""
    one_whole_part = (sites.weights[:, 0] == 1) & ~sites.weights[:, 1:].any(axis=1)
    return np.asarray(sites.plain | (one_whole_part & ~sites.orders.any(axis=(1, 2))))


def _all_name_a_response(sites: Sites) -> bool:
    named = (sites.named_responses != OWN_RESPONSE) & (sites.weights != 0)
    return bool(named.any(axis=1).all())


def _is_matrix(noise: Floats, y: Floats, one_reading_a_row: bool) -> bool:
    """Whether the noise is a covariance matrix. If y is square too, it is taken as a variance for each value."""
    count, responses = y.shape
    if noise.shape != (count, count):
        return False
    return bool(count != responses or (one_reading_a_row and count > 1))


def _checked_variances(noise: Floats, y: Floats, one_reading_a_row: bool) -> Floats:
    """Variances shaped like y, from one for all, one for each row, or one for each value."""
    count, responses = y.shape
    # With as many rows as responses, a flat list might be meant for either.
    unambiguous = responses == 1 or count != responses or one_reading_a_row
    if noise.shape == (count,) and unambiguous:
        noise = noise[:, None]
    elif noise.shape not in ((), y.shape):
        expected = (count,) if responses == 1 else y.shape
        raise InputError(
            f"noise has shape {noise.shape}; give one variance, an array of shape "
            f"{expected}, or an ({count}, {count}) matrix"
        )
    variances = np.broadcast_to(noise, y.shape)
    invalid = (variances < 0) | (variances > LARGEST_NUMBER**2)
    if invalid.any():
        row, column = np.argwhere(invalid)[0]
        raise InputError(f"row {row}: noise is {variances[row, column]}; a variance is finite and not negative")
    return variances
