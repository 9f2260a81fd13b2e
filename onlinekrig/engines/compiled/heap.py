"""A binary heap in two arrays, of keys and of items."""

from onlinekrig.engines.compiled import inner
from onlinekrig.engines.compiled.simd import Pointer, variable


@inner
def push(keys: Pointer, items: Pointer, count: int, key: float, item: int) -> None:
    """Add to a binary heap of `count` items, which has the largest key first."""
    at = count
    while at and keys[(at - 1) >> 1] < key:
        keys[at], items[at] = keys[(at - 1) >> 1], items[(at - 1) >> 1]
        at = (at - 1) >> 1
    keys[at], items[at] = key, item


@inner
def pop(keys: Pointer, items: Pointer, count: int) -> int:
    """Take the first of the `count` items of a heap."""
    first = variable(items[0])
    last = count - 1
    at = 0
    while 2 * at + 1 < last:
        child = 2 * at + 1
        if child + 1 < last and keys[child + 1] > keys[child]:
            child += 1
        if keys[child] <= keys[last]:
            break
        keys[at], items[at] = keys[child], items[child]
        at = child
    keys[at], items[at] = keys[last], items[last]
    return first
