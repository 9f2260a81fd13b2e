"""Leaving out whole groups of observations, under the parameters in use."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from onlinekrig.arrays import Array, Ints
from onlinekrig.engines import estimates
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.field.alignment import Pairing, first_labels, id_labels, labels_of
from onlinekrig.field.columns import is_missing
from onlinekrig.field.no_data import without_no_data
from onlinekrig.fitting.clusters import compact_blocks
from onlinekrig.stream import pooling
from onlinekrig.stream.state import State

Labels: TypeAlias = Sequence[Any] | Array
"""A number or a text for each observation."""

MOST_GROUPS = 2000  # of more than one observation; each costs a pass over all rows


def group_numbers(state: State, groups: Labels | None, blocks: int | None) -> Ints | None:
    """The group of each held observation, from zero. None if each is to be left out alone."""
    if groups is not None and blocks is not None:
        raise InputError("give either groups or blocks, not both")
    if groups is not None:
        numbers = _numbered(groups, len(state.readings))
    elif blocks is not None:
        numbers = _blocks(state, blocks)
    else:
        return None
    large = np.count_nonzero(np.bincount(numbers) > 1)
    if large > MOST_GROUPS:
        raise InputError(f"at most {MOST_GROUPS:,} groups can be left out in turn, not {large:,}; merge some")
    return numbers


class RowLabels(NamedTuple):
    """The index of the frame that a model observed last, and the id that each of its rows got."""

    labels: Any
    ids: Ints


def row_labels(ids: Ints, *tables: Any) -> RowLabels | None:
    """What to remember of the arguments of `observe`, if they have an index."""
    labels = first_labels(*tables)
    return None if labels is None or len(labels) != len(ids) else RowLabels(labels, ids)


def in_order_held(groups: Any, state: State, observed: RowLabels | None) -> Any:
    """A Series of groups in the order of the observations held, as far as its labels can tell that."""
    own = labels_of(groups)
    if own is None:
        return groups
    held = state.readings.all().id
    if observed is not None and np.isin(held, observed.ids).all():
        is_held = np.isin(observed.ids, held)
        if len(own) == len(observed.ids):  # a column of the whole frame, of which some rows may not be held
            return Pairing(observed.labels).aligned(groups, "groups").iloc[is_held]
        return Pairing(observed.labels[is_held]).aligned(groups, "groups")
    if own.name == "id":
        return Pairing(id_labels(held)).aligned(groups, "groups")
    if own.is_unique and own.dtype.kind in "iu" and not own.is_monotonic_increasing:
        message = (
            "the index of groups is out of order, and the model does not know the labels of all its rows, so groups "
            "was paired with `ids` by position; if that is meant, pass it as an array (.to_numpy())"
        )
        warnings.warn(message, KrigingWarning, stacklevel=3)
    return groups


def leave_out(engine: Engine, readings: Rows, owner: Ints, numbers: Ints | None) -> Estimates:
    """The field at all held readings, each from the other groups. `numbers` has the group of each owner."""
    if numbers is None:
        return pooling.leave_out(engine, readings, owner)
    found = estimates.unfilled(len(readings))
    group, sizes = numbers[owner], np.bincount(numbers)
    alone = np.flatnonzero(sizes[group] == 1)
    if len(alone):
        estimates.fill(found, alone, pooling.leave_out(engine, readings[alone], owner[alone]))
    for each in np.unique(group[sizes[group] > 1]):
        own = np.flatnonzero(group == each)
        others = pooling.take_back(engine, readings[own], partial(_used_outside, readings, group, each))
        estimates.fill(found, own, others.predict(readings.sites[own]))
    return found


def _used_outside(readings: Rows, group: Ints, left_out: int) -> Rows:
    return pooling.used(readings[group != left_out])


def _numbered(groups: Labels, count: int) -> Ints:
    labels = np.asarray(without_no_data(groups), object)
    if labels.shape != (count,):
        raise InputError(
            f"groups needs one label for each of the {count:,} observations held, in the order of `ids`, but has "
            f"the shape {labels.shape}"
        )
    numbers: dict[Any, int] = {}
    try:
        found = np.array([numbers.setdefault(label, len(numbers)) for label in labels], np.int64)
    except TypeError:
        raise InputError("the labels of groups must be numbers or texts") from None
    if any(map(is_missing, numbers)):
        raise InputError("a label of groups is missing; every observation needs one")
    if len(numbers) < 2:
        raise InputError("groups needs at least two different labels, so that something is left to predict from")
    return found


def _blocks(state: State, count: int) -> Ints:
    """Compact blocks of places. Time counts only if it is all that varies, so a station's readings stay together."""
    space = state.space
    coordinates = space.coordinates(state.readings.all().x)
    varying = [
        axis
        for axis in space.axes
        if axis.kind != "category" and len(coordinates) and np.ptp(coordinates[:, axis.coordinates], axis=0).any()
    ]
    axes = [axis for axis in varying if space.time_index not in axis.factors] or varying
    if not axes:
        raise InputError("blocks needs observations at different places; for categories use groups")
    # Each axis is measured by its own extent, as their units may differ.
    columns = [coordinates[:, axis.coordinates] for axis in axes]
    scaled = np.hstack([column / np.ptp(column, axis=0).max() for column in columns])
    places, place_of = np.unique(scaled, axis=0, return_inverse=True)
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 2 <= count <= len(places):
        raise InputError(f"blocks must be a whole number from 2 to the {len(places):,} places observed, not {count!r}")
    return compact_blocks(places, int(count))[place_of.ravel()]
