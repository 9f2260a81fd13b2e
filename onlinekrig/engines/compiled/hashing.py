"""Digests of rows, and an open-addressing table that finds a row by its digest."""

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.engines.compiled.simd import variable


@inner
def _mix(state: int, word: int) -> int:
    """One round of SplitMix64 (Steele, Lea and Flood, 2014), with its published constants."""
    z = np.uint64(state ^ word) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return variable(z ^ (z >> np.uint64(31)))


@entry
def digest(seeds: Ints, values: Floats) -> Ints:
    """(n,) 64 bits from each seed and row. Zeros add nothing, so padding does not count."""
    out = np.empty(len(values), np.int64)
    for i in range(len(values)):
        state = _mix(seeds[i], variable(0))
        for j in range(values.shape[1]):
            if values[i, j] != 0:
                state = _mix(state + j, variable(np.float64(values[i, j]).view(np.int64)))
        out[i] = state
    return out


@inner
def _cell(table: Ints, digests: Ints, x: Floats, wanted: int, place: Floats, row: int) -> int:
    """The cell that holds a row with the digest `wanted` at `place[row]`, or else the empty one for it."""
    mask = len(table) - 1
    cell = wanted & mask
    while table[cell] >= 0:
        same = digests[table[cell]] == wanted
        for c in range(x.shape[1]):
            same = same and x[table[cell], c] == place[row, c]
        if same:
            break
        cell = (cell + 1) & mask
    return cell


@entry
def enter(table: Ints, digests: Ints, x: Floats, first: int) -> None:
    """Enter the rows from `first` on, each replacing an earlier equal one. Empty cells hold -1."""
    for row in range(first, len(digests)):
        table[_cell(table, digests, x, digests[row], x, row)] = row


@entry
def find(table: Ints, digests: Ints, x: Floats, wanted: Ints, places: Floats) -> Ints:
    """The latest entered row that equals each wanted one, or -1."""
    out = np.empty(len(wanted), np.int64)
    for row in range(len(wanted)):
        out[row] = table[_cell(table, digests, x, wanted[row], places, row)]
    return out
