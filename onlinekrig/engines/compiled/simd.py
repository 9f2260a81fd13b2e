"""Vectors of eight float64 and raw pointers for numba.

LLVM maps a vector to whatever the processor has: one AVX-512 register, two of AVX2, four of NEON.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import ConcreteTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled import entry, inner
from onlinekrig.field.profile_table import LOWEST_OCTAVE, PIECES, TABLE_ROWS

Pointer: TypeAlias = Any
Vector: TypeAlias = Any

LANES = 8
WORD = 64  # the bits of an integer
# Whether a register holds a whole vector. If not, each takes several, and kernels must keep fewer at hand.
_FEATURES: Any = vars(config)["CPU_FEATURES"]
WIDE_REGISTERS = "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES)
# numba would compile a callee once more for each constant passed to it; these hide constants.
variable: Callable[[Any], int] = np.int64  # type: ignore[assignment]
flag: Callable[[bool], bool] = np.bool_  # type: ignore[assignment]
_I32, _I64, _F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_FLOATS, _INTS = ir.VectorType(_F64, LANES), ir.VectorType(_I64, LANES)
# A float64 is a sign, an exponent of 11 bits with a bias, and a fraction of 52 bits. The exponent and the
# first four bits of the fraction number a profile table's row; the other 48 say where in its piece s lies.
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
_EXPONENT_MASK = 0x7FF << _FRACTION_BITS
_WITHIN_PIECE_BITS = 48
_BEFORE_FIRST_ROW = (_EXPONENT_BIAS + LOWEST_OCTAVE) * PIECES - 1
_ROW_SHIFT = 3  # a table's row holds eight coefficients
# log 2 in two parts, of which the first multiplies exactly (Cody and Waite, 1980).
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# exp(-t) on ±0.35, as its Taylor series economized to degree 11.
_TAYLOR = np.polynomial.Polynomial([(-1) ** n / math.factorial(n) for n in range(18)])
_DECAY_TERMS: Any = (
    _TAYLOR.convert([-0.35, 0.35], np.polynomial.Chebyshev).truncate(12).convert(kind=np.polynomial.Polynomial).coef
)


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="float64x8")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = VectorType()
_POINTER = types.CPointer(types.float64)
_INT_POINTER = types.CPointer(types.int64)
_SLOT_POINTER = types.CPointer(types.int32)
_INT = types.int64
_FLOAT = types.float64
_generic: Callable[[Callable[..., Any]], Any] = intrinsic


def _instruction(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)` into a function that kernels can call."""

    def declare(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            emitted = emit(builder, *values)
            return context.get_dummy_value() if emitted is None else emitted

        typed = (result(*arguments), generate)
        by_count = {  # numba reads the number of arguments from the typing function
            1: lambda _, a: typed,
            2: lambda _, a, b: typed,
            3: lambda _, a, b, c: typed,
            4: lambda _, a, b, c, d: typed,
        }
        return intrinsic(by_count[len(arguments)])

    return declare


def _arithmetic(python: Any, llvm: str) -> None:
    """Let a Python operator work on two vectors, as this LLVM instruction."""
    cases = [signature(_VECTOR, _VECTOR, _VECTOR)]
    infer_global(python)(type(f"Vector_{python.__name__}", (ConcreteTemplate,), {"cases": cases}))
    lower_builtin(python, _VECTOR, _VECTOR)(
        lambda context, builder, _, values: getattr(builder, llvm)(*values, flags=["contract"])
    )


for _python, _llvm in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(getattr(operator, _python), _llvm)
    _arithmetic(getattr(operator, f"i{_python}"), _llvm)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, LANES), lanes))


def _load(builder: Any, pointer: Any, at: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(pointer, [at]), _FLOATS.as_pointer()), align=8)


def _ints(value: int) -> Any:
    return ir.Constant(_INTS, [value] * LANES)


def _floats(value: float) -> Any:
    return ir.Constant(_FLOATS, [value] * LANES)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, "llvm.fmuladd.v8f64", _FLOATS, a, b, c)


load = _instruction(_VECTOR, _POINTER, _INT)(_load)
fma = _instruction(_VECTOR, _VECTOR, _VECTOR, _VECTOR)(_fma)


@_instruction(types.void, _POINTER, _INT, _VECTOR)
def store(builder: Any, pointer: Any, at: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(builder.gep(pointer, [at]), _FLOATS.as_pointer()), align=8)


@_instruction(types.void, _POINTER, _INT)
def prefetch(builder: Any, pointer: Any, at: Any) -> None:
    """Ask for the cache line at this item, to be read soon."""
    address = builder.bitcast(builder.gep(pointer, [at]), ir.IntType(8).as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))


@_instruction(_VECTOR, _FLOAT)
def splat(builder: Any, value: Any) -> Any:
    """One number in every lane."""
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), value, _I32(0))
    return _shuffle(builder, first, first, [0] * LANES)


@_instruction(_FLOAT, _VECTOR)
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes."""
    for step in (4, 2, 1):
        value = builder.fadd(value, _shuffle(builder, value, value, [i ^ step for i in range(LANES)]))
    return builder.extract_element(value, _I32(0))


@_instruction(_VECTOR, _VECTOR)
def root(builder: Any, value: Any) -> Any:
    return _call(builder, "llvm.sqrt.v8f64", _FLOATS, value)


@_instruction(_VECTOR, _VECTOR, _VECTOR)
def least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_instruction(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def where_equal(builder: Any, a: Any, b: Any, value: Any) -> Any:
    """`value` in the lanes where a equals b, zero elsewhere."""
    return builder.select(builder.fcmp_ordered("==", a, b), value, _floats(0.0))


@_instruction(_INT, _VECTOR, _VECTOR)
def at_most(builder: Any, a: Any, b: Any) -> Any:
    """A bit for each lane where a ≤ b."""
    return builder.zext(builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES)), _I64)


@_instruction(_VECTOR, _VECTOR, _VECTOR, _VECTOR, _VECTOR)
def if_at_most(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a ≤ b, `otherwise` elsewhere."""
    return builder.select(builder.fcmp_ordered("<=", a, b), then, otherwise)


@_instruction(_INT, _SLOT_POINTER, _SLOT_POINTER, _INT)
def differing(builder: Any, a: Any, b: Any, at: Any) -> Any:
    """A bit for each of eight int32, from `at` on, in which two lists differ."""
    kind = ir.VectorType(_I32, LANES).as_pointer()
    vectors = [builder.load(builder.bitcast(builder.gep(each, [at]), kind), align=4) for each in (a, b)]
    return builder.zext(builder.bitcast(builder.icmp_signed("!=", *vectors), ir.IntType(LANES)), _I64)


def _gather(builder: Any, pointer: Any, *offsets: Any) -> Any:
    """Lane by lane, as many processors' own gathers are slower."""
    vector = ir.Constant(_FLOATS, ir.Undefined)
    for lane in range(LANES):
        item = pointer
        for each in reversed(offsets):
            item = builder.gep(item, [builder.load(builder.gep(each, [_I64(lane)]))])
        vector = builder.insert_element(vector, builder.load(item), _I32(lane))
    return vector


gather = _instruction(_VECTOR, _POINTER, _INT_POINTER)(_gather)  # the items at eight stored offsets
gather_entries = _instruction(_VECTOR, _POINTER, _INT_POINTER, _INT_POINTER)(_gather)  # at rows' plus columns'


@_instruction(_INT, _INT)
def count_bits(builder: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@_instruction(_INT, _INT)
def lowest_bit(builder: Any, bits: Any) -> Any:
    return builder.cttz(bits, ir.IntType(1)(1))


@_instruction(_VECTOR, _VECTOR)
def decay(builder: Any, x: Any) -> Any:
    """exp(-x) for x from 0 to 700, within two ulps: a power of two, times a polynomial in the rest."""
    rounder = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
    shifted = _fma(builder, x, _floats(-1 / math.log(2)), _floats(rounder))
    whole = builder.fsub(shifted, _floats(rounder))
    rest = _fma(builder, whole, _floats(_LOG_2_LOW), _fma(builder, whole, _floats(_LOG_2_HIGH), x))
    square = builder.fmul(rest, rest)
    terms = [_fma(builder, rest, _floats(odd), _floats(even)) for even, odd in _DECAY_TERMS.reshape(-1, 2).tolist()]
    value = terms.pop()
    while terms:
        value = _fma(builder, value, square, terms.pop())
    exponent = builder.shl(builder.bitcast(shifted, _INTS), _ints(_FRACTION_BITS))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTS), exponent), _FLOATS)


@_instruction(_VECTOR, _VECTOR)
def table_rows(builder: Any, s: Any) -> Any:
    """The offsets of the profile table's rows for s, as integers in a vector's bits."""
    row = builder.sub(builder.lshr(builder.bitcast(s, _INTS), _ints(_WITHIN_PIECE_BITS)), _ints(_BEFORE_FIRST_ROW))
    row = builder.select(builder.icmp_signed("<", row, _ints(0)), _ints(0), row)
    last = _ints(TABLE_ROWS - 1)
    row = builder.select(builder.icmp_signed(">", row, last), last, row)
    return builder.bitcast(builder.shl(row, _ints(_ROW_SHIFT)), _FLOATS)


def _stored_offsets(builder: Any, rows: Any) -> list[Any]:
    offsets = builder.bitcast(rows, _I64.as_pointer())
    return [builder.load(builder.gep(offsets, [_I64(i)])) for i in range(LANES)]


def _pieces(builder: Any, table: Any, offsets: list[Any], s: Any) -> tuple[list[Any], Any]:
    """The eight coefficient vectors, and the place t within each piece."""
    vectors = [_load(builder, table, offset) for offset in offsets]
    for step in (4, 2, 1):  # a transposition, which is several times faster than gathers
        low = [i - step + LANES if i & step else i for i in range(LANES)]
        high = [i + LANES if i & step else i + step for i in range(LANES)]
        vectors = [
            _shuffle(builder, vectors[i & ~step], vectors[i | step], high if i & step else low) for i in range(LANES)
        ]
    # The bits within the piece become the fraction of a float from 2 to 4, so t runs from -1 to 1.
    within_piece = builder.and_(builder.bitcast(s, _INTS), _ints(2**_WITHIN_PIECE_BITS - 1))
    fraction = builder.shl(within_piece, _ints(_FRACTION_BITS - _WITHIN_PIECE_BITS))
    from_2_to_4 = builder.bitcast(builder.or_(fraction, _ints((_EXPONENT_BIAS + 1) << _FRACTION_BITS)), _FLOATS)
    return vectors, builder.fsub(from_2_to_4, _floats(3.0))


@_instruction(_VECTOR, _POINTER, _POINTER, _VECTOR)
def look_up(builder: Any, table: Any, rows: Any, s: Any) -> Any:
    """A profile at s; `rows` points at the stored `table_rows(s)`."""
    return _evaluate(builder, *_pieces(builder, table, _stored_offsets(builder, rows), s))


@_instruction(_VECTOR, _POINTER, _POINTER)
def look_up_at(builder: Any, table: Any, at: Any) -> Any:
    """A profile at the stored s. The rows are found by the integer units, which are otherwise idle."""
    offsets = []
    for bits in _stored_offsets(builder, at):
        row = builder.sub(builder.lshr(bits, _I64(_WITHIN_PIECE_BITS)), _I64(_BEFORE_FIRST_ROW))
        row = _call(
            builder, "llvm.smin.i64", _I64, _call(builder, "llvm.smax.i64", _I64, row, _I64(0)), _I64(TABLE_ROWS - 1)
        )
        offsets.append(builder.shl(row, _I64(_ROW_SHIFT)))
    return _evaluate(builder, *_pieces(builder, table, offsets, _load(builder, at, _I64(0))))


def _evaluate(builder: Any, terms: list[Any], power: Any) -> Any:
    """A polynomial by Estrin's scheme, whose steps depend less on each other than Horner's."""
    while len(terms) > 1:
        terms = [_fma(builder, terms[i + 1], power, terms[i]) for i in range(0, len(terms), 2)]
        power = builder.fmul(power, power)
    return terms[0]


@_instruction(types.UniTuple(_VECTOR, 2), _POINTER, _POINTER, _VECTOR)
def look_up_with_slope(builder: Any, table: Any, rows: Any, s: Any) -> Any:
    """A profile at s, and its derivative with respect to s."""
    terms, t = _pieces(builder, table, _stored_offsets(builder, rows), s)
    slope, value = terms[7], _fma(builder, terms[7], t, terms[6])
    for term in terms[5::-1]:
        slope, value = _fma(builder, slope, t, value), _fma(builder, value, t, term)
    exponent = builder.and_(builder.bitcast(s, _INTS), _ints(_EXPONENT_MASK))
    inverse_octave = builder.bitcast(builder.sub(_ints((2 * _EXPONENT_BIAS) << _FRACTION_BITS), exponent), _FLOATS)
    slope = builder.fmul(builder.fmul(slope, _floats(2.0 * PIECES)), inverse_octave)
    return cgutils.pack_array(builder, [value, slope])


@_generic
def start(_: Any, array: Any) -> Any:
    """A pointer to the first item of a C-contiguous array, which the caller keeps alive."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return (types.CPointer(array.dtype)(array), generate) if array.layout == "C" else None


@_generic
def keep(_: Any, array: Any) -> Any:
    """Keep an array alive up to here. numba frees it after its last use, pointers or not."""
    return types.void(array), lambda context, builder, _, values: context.get_dummy_value()


@_generic
def shift(_: Any, pointer: Any, items: Any) -> Any:
    """The pointer so many items further on."""
    return pointer(pointer, _INT), lambda context, builder, _, values: builder.gep(values[0], [values[1]])


def _from_address(kind: Any, llvm: Any) -> Any:
    return _instruction(types.CPointer(kind), _INT)(lambda builder, at: builder.inttoptr(at, llvm.as_pointer()))


floats_at = _from_address(types.float64, _F64)
int32_at = _from_address(types.int32, _I32)
int64_at = _from_address(types.int64, _I64)


@inner
def padded(count: int) -> int:
    """Rounded up to whole vectors."""
    return (count + LANES - 1) & -LANES


@inner
def dot(a: Pointer, b: Pointer, count: int) -> float:
    whole = count & -LANES  # rounded down to whole vectors
    running = splat(0.0)
    for j in range(0, whole, LANES):
        running += load(a, j) * load(b, j)
    result: float = total(running)
    for j in range(whole, count):
        result += a[j] * b[j]
    return result


@entry
def aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + LANES)
    skip = (-np.int64(spare.ctypes.data) // spare.itemsize) % LANES
    return spare[skip : skip + size]
