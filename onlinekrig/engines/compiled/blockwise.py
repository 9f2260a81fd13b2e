"""The covariances of a patch under a sum of terms, for a block of rows at a time.

`covariance.fill` goes through all elements for each row, and short rows do not keep the processor's pipes full.
"""

from onlinekrig.engines.compiled import inner
from onlinekrig.engines.compiled.covariance import Program, fill, fill_element
from onlinekrig.engines.compiled.simd import LANES, Pointer, load, shift, splat, store, variable

_BLOCK = 2 * LANES  # rows, which stay in the fastest cache
BLOCK_SCRATCH_ROWS = 2 * _BLOCK


@inner
def fill_by_blocks(
    program: Program,
    a: Pointer,
    a_stride: int,
    count: int,
    b: Pointer,
    stride: int,
    width: int,
    full_rows: int,
    out: Pointer,
    out_stride: int,
    scratch: Pointer,
) -> None:
    """As `fill`, where all rows are full or none is. `scratch` holds BLOCK_SCRATCH_ROWS · width numbers."""
    if program.coefficients.shape[1] > 1 or len(program.spans) == 1:
        fill(program, a, a_stride, count, b, stride, width, full_rows, out, out_stride, scratch)
        return
    for top in range(0, count, _BLOCK):
        first = variable(0 if full_rows else top)
        rows, columns = min(_BLOCK, count - top), width - first
        partial, values = scratch, shift(scratch, rows * columns)  # the former is the product of the members so far
        for product in range(len(program.bounds) - 1):
            for member in range(program.bounds[product], program.bounds[product + 1]):
                is_first = member == program.bounds[product]
                element, own = program.members[member], partial if is_first else values
                fill_element(program, element, shift(a, top), a_stride, rows, shift(b, first), stride, columns, own)
                if not is_first:
                    for j in range(0, rows * columns, LANES):
                        store(partial, j, load(partial, j) * load(values, j))
            coefficient = splat(program.coefficients[product, 0, 0])
            for i in range(rows):
                row = shift(out, (top + i) * out_stride + first)
                for j in range(0, columns, LANES):
                    so_far = load(row, j) if product else splat(0.0)
                    store(row, j, so_far + coefficient * load(partial, i * columns + j))
