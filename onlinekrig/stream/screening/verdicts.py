"""What a state remembers of its copies and strays. Model files store these arrays with the rest of its memory.

A value's *key* is its observation's id times the number of responses, plus its response.
"""

import numpy as np

from onlinekrig.arrays import Array, Bools, Ints
from onlinekrig.stream.observations.kind import Memory
from onlinekrig.stream.readings import Batch

COPIES = "screening_copies"  # (copies, 2) the keys of each copy and its original, by rising copy
UNUSED_STRAYS = "screening_strays"  # the rising ids of the strays that the engine must not hold
TOLERANCES = "screening_tolerances"  # by coordinate; there once the readings have been screened
CHANCE_TIES = "screening_chance_ties"  # there if equal readings were taken for true replicates
FENCES = "screening_fences"  # the packed extent beyond which a new place may be a stray that must go unused


def noting(memory: Memory, arrays: dict[str, Array]) -> Memory:
    """The memory with these arrays. An empty one is left out, so that clean readings cost no look-ups."""
    return {name: array for name, array in {**memory, **arrays}.items() if len(array) or name not in arrays}


def keys_of(batch: Batch) -> Ints:
    """(n, responses) the key of each value."""
    responses = batch.y.shape[1]
    return np.asarray(batch.id[:, None] * responses + np.arange(responses))


def is_among(wanted: Ints, rising: Ints) -> Bools:
    """`np.isin` for sorted numbers, which are not sorted again for each reading."""
    if not len(rising):
        return np.zeros(wanted.shape, bool)
    return np.asarray(rising[np.minimum(rising.searchsorted(wanted), len(rising) - 1)] == wanted)


def copy_pairs(memory: Memory) -> Ints:
    return memory.get(COPIES, np.empty((0, 2), np.int64))


def are_copies(memory: Memory, batch: Batch) -> Bools:
    """(n, responses) which values are copies."""
    return is_among(keys_of(batch), copy_pairs(memory)[:, 0])


def any_unused(memory: Memory) -> bool:
    return COPIES in memory or UNUSED_STRAYS in memory


def are_unused(memory: Memory, batch: Batch) -> Bools:
    """(n, responses) which values the engine does not hold."""
    is_stray = is_among(batch.id, memory.get(UNUSED_STRAYS, np.empty(0, np.int64)))
    return are_copies(memory, batch) | is_stray[:, None]


def originals(memory: Memory, batch: Batch) -> Ints:
    """For each value of all held readings, flattened, its original's position if it is a copy, and else its own."""
    keys = keys_of(batch).ravel()
    positions = np.arange(len(keys))
    copy, original = keys.searchsorted(copy_pairs(memory).T)
    positions[copy] = original
    return positions
