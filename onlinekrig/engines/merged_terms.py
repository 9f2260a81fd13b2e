"""Terms whose distances differ only by a factor, as two isotropic ones do, add up to one profile with one table."""

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled import covariance as compiled
from onlinekrig.engines.compiled.simd import aligned
from onlinekrig.field.kernel import Element, Kernel
from onlinekrig.field.profile_table import interpolating_table, table_nodes


def merged_program(kernel: Kernel, program: compiled.Program) -> compiled.Program:
    """A program for the same columns as the kernel's own, and the same to round-off, which may have fewer terms."""
    if kernel.responses > 1:
        return program
    alike: dict[object, list[int]] = {}
    for number, summand in enumerate(kernel.summands):
        element = kernel.elements[summand.elements[0]]
        may_merge = len(summand.elements) == 1 and _may_merge(element)
        alike.setdefault(element.axes if may_merge else number, []).append(number)
    if len(alike) == len(kernel.summands):
        return program

    members = [kernel.summands[first].elements for first, *_ in alike.values()]
    elements = np.concatenate(members)
    tables = aligned(len(elements) * program.tables[0].size).reshape(len(elements), *program.tables.shape[1:])
    tables[:], closed = program.tables[elements], program.closed[elements]
    coefficients = program.coefficients[[first for first, *_ in alike.values()]]
    bounds = np.cumsum([0, *map(len, members)])
    for at, summands in enumerate(alike.values()):
        if len(summands) > 1:
            tables[bounds[at]], closed[bounds[at]], coefficients[at] = (
                _table_of_sum(kernel, program, summands),
                0.0,
                1.0,
            )
    spans = program.spans[elements]
    return compiled.Program(
        spans=spans,
        caps=program.caps[: spans.max()],
        tables=tables,
        closed=closed,
        members=np.arange(len(elements)),
        bounds=bounds,
        coefficients=coefficients,
    )


def _may_merge(element: Element) -> bool:
    """Whether it is isotropic, and smooth in the distance. The edge of a support must be that of a table's piece."""
    profile = element.profile
    is_isotropic = element.only_scales and not np.ptp(element.scales) and np.isinf(element.caps).all()
    return bool(is_isotropic and not (profile.is_compact or profile.is_white or profile.is_intrinsic))


def _table_of_sum(kernel: Kernel, program: compiled.Program, summands: list[int]) -> Floats:
    """In the squared distance of the first."""
    elements = np.array([kernel.summands[number].elements[0] for number in summands])
    scales = np.array([kernel.elements[number].scales[0] for number in elements])
    nodes = table_nodes()
    embedded = np.zeros((nodes.size, len(program.caps)))
    embedded[:, program.spans[elements, 0]] = np.outer(np.sqrt(nodes), scales[0] / scales)
    response = np.zeros(nodes.size, np.int32)
    origin, points = compiled.as_columns(0 * embedded[:1], response[:1]), compiled.as_columns(embedded, response)
    own = program._replace(
        members=elements, bounds=np.arange(len(elements) + 1), coefficients=program.coefficients[summands]
    )
    values = np.empty((1, nodes.size))
    compiled.cross(own, origin, points, False, values)
    return interpolating_table(values.reshape(nodes.shape), at_zero=own.coefficients.sum())
