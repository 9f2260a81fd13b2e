"""`compiled.hashing`, with stand-ins."""

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.compiled import hashing as compiled
from onlinekrig.engines.uncompiled import SMALL_ROWS, same_bits

_FEW_ROWS = 4 * SMALL_ROWS  # a small problem can have more readings than rows


def _mix(z: Array) -> Array:
    """One round of SplitMix64, as in the kernel."""
    z = z + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> 31))


@same_bits(compiled.digest, lambda seeds, values: max(values.shape) <= _FEW_ROWS)
def digest(seeds: Ints, values: Floats) -> Ints:
    state = _mix(seeds.astype(np.int64).view(np.uint64))
    for j, column in enumerate(np.asarray(values, float).T):
        state = np.where(column != 0, _mix((state + np.uint64(j)) ^ column.view(np.uint64)), state)
    return state.view(np.int64)


def _cell(table: Ints, digests: Ints, x: Floats, wanted: int, place: Floats) -> int:
    mask = len(table) - 1
    cell = wanted & mask
    while (row := table[cell]) >= 0 and not (digests[row] == wanted and x[row].tolist() == place.tolist()):
        cell = (cell + 1) & mask
    return cell


@same_bits(compiled.enter, lambda table, digests, x, first: len(digests) <= _FEW_ROWS)
def enter(table: Ints, digests: Ints, x: Floats, first: int) -> None:
    for row, wanted in enumerate(digests[first:].tolist(), first):
        table[_cell(table, digests, x, wanted, x[row])] = row


@same_bits(compiled.find, lambda table, digests, x, wanted, places: len(wanted) <= _FEW_ROWS)
def find(table: Ints, digests: Ints, x: Floats, wanted: Ints, places: Floats) -> Ints:
    cells = [_cell(table, digests, x, each, place) for each, place in zip(wanted.tolist(), places, strict=True)]
    return table[cells].astype(np.int64)
