"""Picking the neighbours of a few close targets from one short list of candidates.

Eight targets, one in each lane, look together for distances that hold exactly k candidates. One that
finds none, as with a tie for the k-th place, is left to `selection.pick`. A neighbour keeps its place
in the list from one target to the next, which saves `union` most of its work.
"""

from typing import NamedTuple

import numpy as np

from onlinekrig.engines.compiled import inlined, inner
from onlinekrig.engines.compiled.selection import Index, measure, pick
from onlinekrig.engines.compiled.simd import (
    LANES,
    Pointer,
    Vector,
    at_most,
    if_at_most,
    least,
    load,
    lowest_bit,
    shift,
    splat,
    store,
)

_EVERY_LANE = (1 << LANES) - 1
_FEWEST_IN_LANES = 3  # fewer targets are quicker one by one
_MOST_ATTEMPTS = 14  # enough for all but one in a thousand targets without ties
_INTERPOLATED_ATTEMPTS = 4  # after these, every other attempt bisects, in case distances are clumped
_FLAGS = 52  # candidates whose flags one float holds exactly, as the bits of a whole number
_UNROLLED = 4  # candidates counted at a time
_NO_SLOT = -1


class ShortList(NamedTuple):
    """Some candidates, and the memory to pick among them."""

    stride: int
    coordinates: Pointer  # a row for each column of the places
    references: Pointer
    slots: Pointer
    distances: Pointer  # from one target
    places: Pointer  # of that target's neighbours among the candidates
    longest: int  # the most candidates that the lanes have room for
    floats: Pointer  # as many as `lane_room` says
    ints: Pointer  # likewise


@inner
def lane_room(longest: int, k: int) -> tuple[int, int]:
    """How many floats and integers a `ShortList` needs."""
    words = longest // _FLAGS + 1
    return (2 + longest + _UNROLLED + words) * LANES, longest + k + words


@inlined
def _measure_lanes(
    index: Index, short: ShortList, count: int, targets: Pointer, lanes: int, spare: Pointer, out: Pointer
) -> None:
    """A vector of squared distances for each candidate, rounded just as by `measure`, and then some infinite ones."""
    for c in range(index.dims):
        for lane in range(LANES):
            spare[lane] = targets[min(lane, lanes - 1) * index.dims + c]
        point, weight, cap = load(spare, 0), splat(index.weights[c]), splat(index.caps[c])
        coordinates = shift(short.coordinates, c * short.stride)
        for j in range(count):
            gap = (splat(coordinates[j]) - point) * weight
            square = least(gap * gap, cap)
            store(out, j * LANES, load(out, j * LANES) + square if c else square)
    for j in range(count, count + _UNROLLED):
        store(out, j * LANES, splat(np.inf))


@inlined
def _count_within(distances: Pointer, count: int, limit: Vector) -> Vector:
    one = splat(1.0)
    a = b = c = d = splat(0.0)
    for j in range(0, count * LANES, _UNROLLED * LANES):
        a = if_at_most(load(distances, j), limit, a + one, a)
        b = if_at_most(load(distances, j + LANES), limit, b + one, b)
        c = if_at_most(load(distances, j + 2 * LANES), limit, c + one, c)
        d = if_at_most(load(distances, j + 3 * LANES), limit, d + one, d)
    return (a + b) + (c + d)


@inlined
def _narrow(distances: Pointer, count: int, k: int, farthest: float, guess: float) -> tuple[Vector, Vector]:
    """As `selection.bracket`, in each lane. Returns distances, and how many lie within: more than k if it failed."""
    wanted, nearly = splat(k), splat(k - 0.5)
    low, high = splat(0.0), splat(farthest)
    below, within = splat(0.0), _count_within(distances, count, high)
    trial = splat(min(guess, farthest))
    for attempt in range(_MOST_ATTEMPTS):
        if at_most(within, wanted) == _EVERY_LANE:
            break
        found = _count_within(distances, count, trial)
        low, below = if_at_most(found, nearly, trial, low), if_at_most(found, nearly, found, below)
        high, within = if_at_most(found, nearly, high, trial), if_at_most(found, nearly, within, found)
        share = splat(0.5)
        if attempt < _INTERPOLATED_ATTEMPTS or attempt % 2 == 1:
            share = (wanted - below) / (within - below)
        trial = if_at_most(within, wanted, high, least(low + share * (high - low), high))
    return high, within


@inlined
def _flag_within(distances: Pointer, count: int, limit: Vector, flags: Pointer) -> None:
    """A vector for each `_FLAGS` candidates, whose numbers have a bit for each that lies within the limit."""
    for first in range(0, count, _FLAGS):
        bits, bit = splat(0.0), splat(1.0)
        for j in range(first, min(first + _FLAGS, count)):
            bits = if_at_most(load(distances, j * LANES), limit, bits + bit, bits)
            bit += bit
        store(flags, first // _FLAGS * LANES, bits)


@inlined
def _exchange(short: ShortList, k: int, flags: Pointer, words: int, vacancies: int, listed: Pointer) -> int:
    """Make the last target's list that of the flagged candidates. Returns how many of its places are now vacant."""
    place_of, vacant, last_flags = short.ints, shift(short.ints, short.longest), shift(short.ints, short.longest + k)
    for word in range(words):
        gone = last_flags[word] & ~int(flags[word * LANES])
        while gone:
            place = vacant[vacancies] = place_of[word * _FLAGS + lowest_bit(gone)]
            listed[place] = _NO_SLOT
            vacancies += 1
            gone &= gone - 1
    for word in range(words):
        new = int(flags[word * LANES]) & ~last_flags[word]
        last_flags[word] = int(flags[word * LANES])
        while new:
            candidate = word * _FLAGS + lowest_bit(new)
            vacancies -= 1
            place_of[candidate] = vacant[vacancies]
            listed[vacant[vacancies]] = short.slots[candidate]
            new &= new - 1
    return vacancies


@inlined
def _start_afresh(short: ShortList, k: int, words: int, listed: Pointer) -> None:
    """Prepare `_exchange` for a list with k vacancies, which it fills from the front."""
    for j in range(k):
        listed[j] = _NO_SLOT
        short.ints[short.longest + j] = k - 1 - j
    for word in range(words):
        short.ints[short.longest + k + word] = 0


@inner
def pick_for_each(
    index: Index,
    short: ShortList,
    count: int,
    k: int,
    high: float,
    guess: float,
    unfilled: float,
    targets: Pointer,
    size: int,
    out: Pointer,
    out_stride: int,
    reach: Pointer,
) -> None:
    """List for each of `size` targets the slots of its k nearest within `high`, among `count` candidates.

    `reach` gets a bound on them, or `unfilled` if there are fewer than k. `guess` is about the k-th distance.
    """
    limits, within, distances = short.floats, shift(short.floats, LANES), shift(short.floats, 2 * LANES)
    flags = shift(distances, (short.longest + _UNROLLED) * LANES)
    words = (count + _FLAGS - 1) // _FLAGS
    follows = False  # whether the last target's list was made by `_exchange`
    vacancies = k
    for first in range(0, size, LANES):
        lanes = min(LANES, size - first)
        in_lanes = lanes >= _FEWEST_IN_LANES and count <= short.longest
        if in_lanes:
            _measure_lanes(index, short, count, shift(targets, first * index.dims), lanes, limits, distances)
            limit, found = _narrow(distances, count, k, high, guess)
            _flag_within(distances, count, limit, flags)
            store(limits, 0, limit)
            store(within, 0, found)
        for lane in range(lanes):
            target = first + lane
            listed = shift(out, target * out_stride)
            if in_lanes and within[lane] <= k:
                if follows:
                    for j in range(k):
                        listed[j] = listed[j - out_stride]
                else:
                    _start_afresh(short, k, words, listed)
                    follows, vacancies = True, k
                vacancies = _exchange(short, k, shift(flags, lane), words, vacancies, listed)
                reach[target] = unfilled if vacancies else limits[lane]
                continue
            follows = False
            measure(index, short.coordinates, short.stride, count, shift(targets, target * index.dims), short.distances)
            bound = limits[lane] if in_lanes else high
            chosen, guess = pick(index, short.distances, short.references, count, k, bound, guess, short.places)
            reach[target] = guess if chosen == k else unfilled
            for j in range(chosen):
                listed[j] = short.slots[short.places[j]]
