"""`compiled.covariance` and `compiled.slopes`, with stand-ins."""

from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled import covariance as compiled, slopes as compiled_slopes
from onlinekrig.engines.compiled.covariance import Program
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.engines.compiled.slopes import Slopes
from onlinekrig.engines.uncompiled import SMALL_ROWS, by_size, same_bits
from onlinekrig.field.profile_table import NEGLIGIBLE
from onlinekrig.field.table_reader import TableReader

_FARTHEST = -round(np.log(NEGLIGIBLE))  # of the exponent in a closed form
_COORDINATES_PER_PROFILE = 12  # reading a profile from its table costs as much as so many coordinates
_SMALL_WORK = SMALL_ROWS**2 * 2 * (_COORDINATES_PER_PROFILE + 4)  # two terms in the plane, with angles to estimate


def aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + LANES)
    skip = -spare.ctypes.data // spare.itemsize % LANES
    return spare[skip : skip + size]


def _columns_of(response: Ints, coordinates: int) -> Floats:
    stride = (-(-len(response) // LANES) + 1) * LANES
    columns = aligned((1 + coordinates) * stride).reshape(-1, stride)
    columns[0, : len(response)] = response
    return columns


@same_bits(compiled.as_columns, lambda embedded, response: len(embedded) <= SMALL_ROWS**2)
def as_columns(embedded: Floats, response: Ints) -> Floats:
    columns = _columns_of(response, embedded.shape[1])
    columns[1:, : len(embedded)] = embedded.T
    return columns


@same_bits(compiled.linear_columns, lambda x, *_: len(x) <= SMALL_ROWS**2)
def linear_columns(x: Floats, response: Ints, origin: Floats, matrix: Floats) -> Floats:
    columns = _columns_of(response, len(matrix))
    for c, factor in zip(*np.nonzero(matrix), strict=True):
        columns[1 + c, : len(x)] += matrix[c, factor] * (x[:, factor] - origin[factor])
    return columns


def _is_small(program: Program, columns: Floats, matrix: Floats) -> bool:
    """A long row is for the kernel however few there are, so that a large model's single targets stay fast."""
    if matrix.shape[1] > SMALL_ROWS + LANES:
        return False
    return matrix.size * (len(columns) - 1 + _COORDINATES_PER_PROFILE * len(program.spans)) <= _SMALL_WORK


@lru_cache(maxsize=2)
def _upper_pairs(n: int) -> tuple[Ints, Ints]:
    return np.triu_indices(n)


def _profile(program: Program, element: int, s: Floats) -> Floats:
    rate, linear, quadratic = program.closed[element].tolist()
    if rate == 0:
        return TableReader(s).values(program.tables[element])
    z = np.fmin(s / 2 if rate < 0 else np.sqrt(s * rate), _FARTHEST)
    return np.asarray(np.exp(-z) * ((z * quadratic + linear) * z + 1) if linear else np.exp(-z))


def _squared_distances(a: Floats, b: Floats, caps: Floats) -> Floats:
    """(n, m) between the points of (coordinates, n) and (coordinates, m)."""
    if caps.min(initial=np.inf) == np.inf:
        return np.asarray(cdist(a.T, b.T, "sqeuclidean"))
    return np.asarray(sum(np.fmin((p[:, None] - q) ** 2, cap) for p, q, cap in zip(a, b, caps, strict=True)))


def _products(program: Program) -> list[list[int]]:
    members, bounds = program.members.tolist(), program.bounds.tolist()
    return [members[bounds[product] : bounds[product + 1]] for product in range(len(bounds) - 1)]


@by_size(compiled.cross, lambda program, a, b, upper_only, out: _is_small(program, b, out))
def cross(program: Program, a: Floats, b: Floats, upper_only: bool, out: Floats) -> None:
    count, width = out.shape
    a, b = a[:, :count], b[:, :width]
    wanted = ~np.tri(count, width, -1, bool) if upper_only else ...
    values = []
    for element, (low, high) in enumerate(program.spans.tolist()):
        s = _squared_distances(a[1 + low : 1 + high], b[1 + low : 1 + high], program.caps[low:high])
        values.append(_profile(program, element, s[wanted]))
    total = 0.0
    for coefficients, members in zip(program.coefficients, _products(program), strict=True):
        term = coefficients[0, 0] if coefficients.size == 1 else coefficients[np.ix_(_ints(a), _ints(b))][wanted]
        for element in members:
            term = term * values[element]
        total = total + term
    out[wanted] = total


def _ints(columns: Floats) -> Ints:
    """The points' responses."""
    return np.asarray(columns[0], np.int64)


@by_size(compiled_slopes.weighted_slopes, lambda program, _, columns, weights: _is_small(program, columns, weights))
def weighted_slopes(program: Program, slopes: Slopes, columns: Floats, weights: Floats) -> Floats:
    i, j = _upper_pairs(len(weights))
    weight = weights[~np.tri(len(weights), weights.shape[1], -1, bool) & (np.arange(weights.shape[1]) < len(weights))]
    gaps = columns[1:].take(j, axis=1)
    gaps -= columns[1:, : len(weights)].repeat(np.arange(len(weights), 0, -1), axis=1)
    parts = gaps[: len(program.caps)] ** 2
    if program.caps.min(initial=np.inf) < np.inf:
        np.fmin(parts, program.caps[:, None], out=parts)
    readers = [TableReader(parts[low:high].sum(axis=0)) for low, high in program.spans]
    values, by_s = zip(*map(TableReader.values_and_slopes, readers, program.tables), strict=True)

    responses = program.coefficients.shape[1]
    block = _ints(columns)[i] * responses + _ints(columns)[j] if responses > 1 else 0  # of each pair's coefficient
    by_coefficient = np.zeros((len(program.coefficients), responses**2))
    cofactors = np.zeros((len(readers), len(weight)))  # what multiplies each profile in the weighted sum
    for product, members in enumerate(_products(program)):
        whole = _times(weight, [values[each] for each in members])
        by_coefficient[product] = np.bincount(block, whole, responses**2) if responses > 1 else whole.sum()
        scaled = weight * program.coefficients[product].ravel()[block]
        for at, element in enumerate(members):
            cofactors[element] += _times(scaled, [values[each] for each in members[:at] + members[at + 1 :]])

    by_scale, by_shape = np.zeros(len(program.caps)), np.zeros(len(readers))
    pulls = [2 * slope * cofactor for slope, cofactor in zip(by_s, cofactors, strict=True)]  # the derivatives by s / 2
    for element, (low, high) in enumerate(program.spans):
        by_scale[low:high] = -np.einsum("cp,p->c", parts[low:high], pulls[element])
        if slopes.shapes[element] >= 0:
            changes = readers[element].values(slopes.tables[slopes.shapes[element]])
            by_shape[element] = np.einsum("p,p->", changes, cofactors[element])
    by_tangent = np.zeros(len(slopes.tangents))
    for tangent, (element, row) in enumerate(slopes.tangents):
        low, high = program.spans[element]
        by_tangent[tangent] = np.einsum("cp,cp,p->", gaps[low:high], gaps[row - 1 :][: high - low], pulls[element])
    return np.concatenate([by_coefficient.ravel(), by_scale, by_shape, by_tangent])


def _times(first: Floats, others: list[Floats]) -> Floats:
    for other in others:
        first = first * other
    return first
