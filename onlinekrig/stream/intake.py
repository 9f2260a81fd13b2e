"""Checking what users pass to `observe` and `correct`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.rows import CORRELATED, EXACT, GIVEN
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_array, as_numbers, is_named, named_columns
from onlinekrig.field.covariances import Parameter, check_covariance_matrix, is_free
from onlinekrig.field.sites import OWN_RESPONSE, RESPONSE, WEIGHT, Sites
from onlinekrig.field.space import LARGEST_NUMBER
from onlinekrig.stream.constraints import SupportVectors
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.setup import Setup

MAX_CHANNELS = 256
MAX_SUPPORT_READINGS = 3000
NO_FUNCTIONALS = "slopes, blocks and sums of a transformed response are not linear in its field; simulate them instead"
Kind = tuple[int, tuple[int, ...]]  # a response, and the highest order along each factor


@dataclass(frozen=True)
class Channels:
    """Where noise comes from, beyond one variance for each response.

    Slopes and weighted sums are in other units than values, so if the noise is estimated, each
    kind of them gets a variance of its own.
    """

    kinds: tuple[Kind, ...] = ()
    batches: tuple[tuple[int, Floats], ...] = ()

    def noise(self, setup: Setup) -> tuple[Parameter, ...]:
        return (*setup.noise, *[None] * len(self.kinds))

    def of(self, sites: Sites, setup: Setup) -> tuple["Channels", Ints]:
        """The channel of each functional that brings no noise of its own."""
        channel = sites.response.astype(np.int64)
        kinds = list(self.kinds)
        if not sites.all_plain:
            weights, orders = sites.parts[:, :, 0], sites.orders.max(axis=1).astype(int)
            as_value = sites.plain | ((weights[:, 0] == 1) & ~weights[:, 1:].any(axis=1) & ~orders.any(axis=1))
            other = np.flatnonzero(~as_value & np.array(list(map(is_free, setup.noise)))[channel])
            distinct, which = np.unique(np.column_stack([channel, orders])[other], axis=0, return_inverse=True)
            found = [(row[0], tuple(row[1:])) for row in distinct.tolist()]
            kinds += [kind for kind in found if kind not in kinds]
            if len(kinds) > MAX_CHANNELS:
                raise InputError(
                    f"noise can be estimated for at most {MAX_CHANNELS} kinds of functional; give it by row"
                )
            channel[other] = len(setup.noise) + np.array([kinds.index(kind) for kind in found], int)[which.ravel()]
        if 0.0 in setup.noise:
            channel[np.array([noise == 0 for noise in setup.noise])[sites.response]] = EXACT
        return (self if len(kinds) == len(self.kinds) else replace(self, kinds=tuple(kinds))), channel

    def assign(self, x: Floats, parts: Floats, y: Floats, noise: Any, setup: Setup) -> tuple["Channels", Floats, Ints]:
        """The weight and the channel of each of the (n, responses) values."""
        n, q = y.shape
        given = None if noise is None else _given_noise(noise, y, _name_responses(parts))
        if isinstance(given, tuple):
            first = self.batches[-1][0] + len(self.batches[-1][1]) if self.batches else 0
            numbers = np.repeat(CORRELATED - first - np.arange(n), q).reshape(n, q)
            return (replace(self, batches=(*self.batches, (first, given[0]))), np.ones((n, q)), numbers)
        sites = (
            Sites(x, np.zeros(n, np.int32), parts)
            if q == 1
            else Sites.points(np.repeat(x, q, axis=0), np.tile(np.arange(q), n))
        )
        channels, channel = self.of(sites if q == 1 else replace(sites, parts=np.repeat(parts, q, axis=0)), setup)
        weight, channel = np.ones((n, q)), channel.reshape(n, q)
        if given is not None:
            channel[given > 0], channel[given == 0] = GIVEN, EXACT
            weight[given > 0] = 1 / np.maximum(given[given > 0], 1e-280)
        return channels, weight, channel


def responses(y: Any, count: int, setup: Setup, named: int | None = None) -> Floats:
    """(count, responses). `named` is the response of functionals that name theirs."""
    names, q = setup.responses, len(setup.responses)
    if is_named(y):
        listed: Any = getattr(y, "columns", y[0] if isinstance(y, list | tuple) else y)
        present = [name for name in names if name in listed]
        if named is not None and set(present) - {names[named]}:
            raise InputError(
                "a functional that names its response takes one value for each row: give y as "
                f"an array, or as the column {names[named]} alone"
            )
        columns = dict(zip(present or names, named_columns(y, present or names), strict=True))
        values = np.full((count, q), np.nan)
        for name, column in columns.items():
            if column.size != count:
                raise InputError(f"{name} has {column.size} values for {count} points")
            values[:, names.index(name)] = as_numbers(column, name)
    else:
        given = as_numbers(y, names[0] if q == 1 else "y")
        one_column = q == 1 or named is not None
        if one_column and (given.shape in ((count,), (count, 1)) or (given.ndim == 0 and count == 1)):
            values = np.full((count, q), np.nan)
            values[:, named or 0] = given.ravel()
        elif given.shape == (count, q) and named is None:
            values = given
        else:
            raise InputError(
                f"y has shape {given.shape}, but {count} points need {(count,) if one_column else (count, q)}"
            )
    if (np.abs(values) > LARGEST_NUMBER).any():
        row, column = np.argwhere(np.abs(values) > LARGEST_NUMBER)[0]
        raise InputError(
            f"row {row}: {names[column]} is {values[row, column]}; a response must be a finite "
            f"number within ±{LARGEST_NUMBER:g}, or NaN where it is missing"
        )
    return values


def ids(given: Any) -> Ints:
    listed = np.atleast_1d(as_array(sorted(given) if isinstance(given, set) else given, "ids"))
    if listed.ndim != 1 or (listed.size and listed.dtype.kind not in "iu"):
        raise InputError("ids must be whole numbers, as `observe` returned them")
    return listed.astype(np.int64)


def _name_responses(parts: Floats) -> bool:
    """Whether all the functionals name their responses, so that each row is one reading."""
    named = (parts[:, :, RESPONSE] != OWN_RESPONSE) & (parts[:, :, WEIGHT] != 0)
    return bool(named.any(axis=1).all())


def _given_noise(noise: Any, y: Floats, named: bool) -> Floats | tuple[Floats]:
    """Variances shaped like y, NaN for the model's own; or, in a tuple, a covariance matrix."""
    (n, q), given = y.shape, as_numbers(noise, "noise")
    if given.shape == (n, n) and (n != q or (named and n > 1)):
        if (~np.isnan(y)).sum(axis=1).max(initial=0) > 1:
            raise InputError("with a noise matrix each row holds one response; give the others rows of their own")
        return (check_covariance_matrix(given, "the noise matrix"),)
    if given.shape == (n,) and (q == 1 or n != q or named):
        given = given[:, None]
    elif given.shape not in ((), (n, q)):
        raise InputError(
            f"noise has shape {given.shape}; give one variance, an array of shape "
            f"{(n,) if q == 1 else (n, q)}, or an ({n}, {n}) matrix"
        )
    given = np.broadcast_to(given, (n, q))
    bad = (given < 0) | (given > LARGEST_NUMBER**2)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(f"row {row}: noise is {given[row, column]}; a variance is finite and not negative")
    return given


def check_beyond_gaussian(batch: Batch, setup: Setup, held: int) -> None:
    for column, exponent in enumerate(setup.transform):
        if exponent is None:
            continue
        y, name = batch.y[:, column], setup.responses[column]
        bad = y < 0 if isinstance(exponent, float) and exponent > 0 else y <= 0
        if bad.any():
            raise InputError(
                f"row {np.argmax(bad)}: {name} is {y[np.argmax(bad)]:g}, but its transform needs positive values"
            )
        if batch.parts.any():
            raise InputError(NO_FUNCTIONALS)
    most = min(held + len(batch), setup.window) if isinstance(setup.window, int) else held + len(batch)
    if isinstance(setup.method, SupportVectors) and most * len(setup.responses) > MAX_SUPPORT_READINGS:
        raise InputError(f"support-vector regression takes at most {MAX_SUPPORT_READINGS:,} readings; use a window")
