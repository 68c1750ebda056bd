"""A vector of float32 lanes for numba, which LLVM maps to whatever registers the CPU has.

A compiler will not keep the sums of a matrix product in registers unless they are values of their
own. Vectors are such values. They take + - * / and `abs`, among themselves and with numbers.

A *tile* is a float32 array of shape (rows, LANES): one quantity in each row, one image in each
lane. Lanes never mix, so no result depends on how images are dealt into tiles.

A kernel takes LANES images at a time. It gathers them into a tile, computes as if there were one
image, and scatters the results. This one returns the length of each row of a float32 matrix:

    import numpy as np

    from polargmm_scipion.engine.operators.kernels.compiler import kernel
    from polargmm_scipion.engine.operators.kernels.simd import LANES, load, splat, sqrt, to_lanes
    from polargmm_scipion.engine.operators.kernels.tiles import gather, new_tile

    @kernel
    def row_lengths(matrix):
        count, columns = matrix.shape
        rows = np.arange(count)
        tile = new_tile(columns)
        lengths = np.empty(count, np.float32)
        for start in range(0, count, LANES):
            some = slice(start, start + LANES)
            gather(matrix, rows[some], columns, tile)
            total = splat(0.0)
            for column in range(columns):
                value = load(tile, column)
                total += value * value
            to_lanes(lengths[some], sqrt(total))
        return lengths

- The last tile needs no code of its own. `gather` and `from_lanes` fill spare lanes with the last
  image, and `scatter` and `to_lanes` drop them.
- Nothing here checks types or bounds. Tiles and matrices must be float32 and C-contiguous.
- Start a sum with `splat(0.0)`: a variable cannot be first a number and then a vector.
- Vectors have no comparisons and no unary minus. Write `if_greater(a, b, yes, no)` and `0 - a`.
- `tiles.py` has cos, sin, exp, log and complex numbers.

`compiler.py` tells which decorator to use, and how to debug.
"""

from __future__ import annotations

import operator
from typing import Any, Callable

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .compiler import CPU_FEATURES

LANES = 32 if "+avx512f" in CPU_FEATURES else 16  # two registers of AVX-512, or of AVX2

Vector = Any  # for annotations; it exists only in compiled code
intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which mypy cannot know

# A float32 holds its exponent, plus a bias, above its mantissa (IEEE 754).
MANTISSA_BITS = 23
EXPONENT_BIAS = 127

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_vector = _VectorType()


def _shuffle(builder: Any, a: Any, b: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(places)), places))


def _lowered(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Return the code generator of a lane-wise operation. A number fills all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = []
        for value, kind in zip(values, signature.args):
            if kind != _vector:
                number = context.cast(builder, value, kind, types.float32)
                first = builder.insert_element(_FLOATS(ir.Undefined), number, _INT(0))
                value = _shuffle(builder, first, first, [0] * LANES)
            vectors.append(value)
        return operation(builder, *vectors)

    return generate


def _llvm(name: str) -> Callable[..., Any]:
    def call(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        full_name = f"llvm.{name}.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [a])

    return call


def _arithmetic(instruction: str, *operators: Any) -> None:
    generate = _lowered(lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]))
    for each in operators:
        type_callable(each)(lambda _: lambda a, b: _vector if _vector in (a, b) else None)
        for kinds in ((_vector, _vector), (_vector, types.Number), (types.Number, _vector)):
            lower_builtin(each, *kinds)(generate)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)
type_callable(abs)(lambda _: lambda a: a if a == _vector else None)
lower_builtin(abs, _vector)(_lowered(_llvm("fabs")))


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Return a number in every lane."""
    return _vector(number), _lowered(lambda _, a: a)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _vector(a), _lowered(_llvm("sqrt"))


@intrinsic
def rint(_: Any, a: Any) -> Any:
    return _vector(a), _lowered(_llvm("rint"))


@intrinsic
def if_greater(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """Return `yes` where a > b, and `no` elsewhere."""

    def choose(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return _vector(a, b, yes, no), _lowered(choose)


@intrinsic
def two_to(_: Any, whole: Any) -> Any:
    """Return 2 to the power of whole numbers from -126 to 127."""

    def build(builder: Any, a: Any) -> Any:
        biased = builder.add(builder.fptosi(a, _INTS), _INTS([EXPONENT_BIAS] * LANES))
        return builder.bitcast(builder.shl(biased, _INTS([MANTISSA_BITS] * LANES)), _FLOATS)

    return _vector(whole), _lowered(build)


@intrinsic
def exponent(_: Any, positive: Any) -> Any:
    """Return floor(log2(positive))."""

    def build(builder: Any, a: Any) -> Any:
        biased = builder.lshr(builder.bitcast(a, _INTS), _INTS([MANTISSA_BITS] * LANES))
        return builder.sitofp(builder.sub(biased, _INTS([EXPONENT_BIAS] * LANES)), _FLOATS)

    return _vector(positive), _lowered(build)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [values[1]])


@intrinsic
def load(_: Any, tile: Any, row: Any) -> Any:
    """Return one row of a tile."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=4)

    return _vector(tile, types.intp), generate


@intrinsic
def store(_: Any, tile: Any, row: Any, value: Any) -> Any:
    """Set one row of a tile."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row(context, builder, signature, values), align=4)

    return types.void(tile, types.intp, _vector), generate


def _entry(context: Any, builder: Any, kind: Any, value: Any, lane: Any) -> Any:
    """Point at a lane's entry of a 1-D array. Lanes past its end get the last one."""
    array = context.make_array(kind)(context, builder, value)
    last = builder.sub(array.nitems, lane.type(1))
    index = builder.select(builder.icmp_signed("<", lane, last), lane, last)
    return cgutils.get_item_pointer(context, builder, kind, array, [index])


@intrinsic
def from_lanes(_: Any, column: Any) -> Any:
    """Return the first LANES entries of a 1-D float32 array, which may be strided or shorter."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.FloatType(), LANES)
        with cgutils.for_range(builder, cgutils.intp_t(LANES)) as loop:
            entry = _entry(context, builder, column, values[0], loop.index)
            builder.store(builder.load(entry), builder.gep(room, [loop.index]))
        return builder.load(builder.bitcast(room, _FLOATS.as_pointer()), align=4)

    return _vector(column), generate


@intrinsic
def to_lanes(_: Any, column: Any, value: Any) -> Any:
    """Fill a 1-D float32 array of up to LANES entries."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        room = cgutils.alloca_once(builder, ir.FloatType(), LANES)
        builder.store(values[1], builder.bitcast(room, _FLOATS.as_pointer()), align=4)
        count = context.make_array(column)(context, builder, values[0]).nitems
        with cgutils.for_range(builder, count) as loop:
            entry = _entry(context, builder, column, values[0], loop.index)
            builder.store(builder.load(builder.gep(room, [loop.index])), entry)

    return types.void(column, _vector), generate


def _fours(context: Any, builder: Any, kind: Any, matrix: Any, row: Any) -> Any:
    """Point at a row of a matrix, as vectors of four."""
    array = context.make_array(kind)(context, builder, matrix)
    start = cgutils.get_item_pointer(context, builder, kind, array, [row, row.type(0)])
    return builder.bitcast(start, ir.VectorType(ir.FloatType(), 4).as_pointer())


def _transposed(builder: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    """Transpose each group of four lanes of four vectors, with shuffles of one instruction."""
    low = [group + i for group in range(0, LANES, 4) for i in (0, LANES, 1, LANES + 1)]

    def zipped(x: Any, y: Any) -> list[Any]:
        return [_shuffle(builder, x, y, [i + half for i in low]) for half in (0, 2)]

    e, f = zipped(a, c)
    g, h = zipped(b, d)
    return [*zipped(e, g), *zipped(f, h)]


def _four_rows(context: Any, builder: Any, kind: Any, tile: Any, index: Any) -> list[Any]:
    """Point at the rows of a tile from 4 * index on."""
    array = context.make_array(kind)(context, builder, tile)
    data = builder.bitcast(array.data, _FLOATS.as_pointer())
    first = builder.gep(data, [builder.mul(index, index.type(4))])
    return [builder.gep(first, [index.type(i)]) for i in range(4)]


@intrinsic
def gather_fours(_: Any, matrix: Any, rows: Any, fours: Any, tile: Any) -> Any:
    """Set tile[c, lane] = matrix[rows[lane], c] for the first 4 * fours columns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        starts = []
        for lane in range(LANES):
            row = builder.load(_entry(context, builder, rows, values[1], cgutils.intp_t(lane)))
            row = context.cast(builder, row, rows.dtype, types.intp)
            starts.append(_fours(context, builder, matrix, values[0], row))

        def joined(parts: list[Any]) -> Any:
            if len(parts) == 1:
                return parts[0]
            half = len(parts) // 2
            a = joined(parts[:half])
            b = joined(parts[half:])
            return _shuffle(builder, a, b, list(range(2 * a.type.count)))

        with cgutils.for_range(builder, values[2]) as loop:
            parts = [builder.load(builder.gep(start, [loop.index]), align=4) for start in starts]
            columns = _transposed(builder, *(joined(parts[i::4]) for i in range(4)))
            places = _four_rows(context, builder, tile, values[3], loop.index)
            for column, at in zip(columns, places):
                builder.store(column, at, align=4)

    return types.void(matrix, rows, types.intp, tile), generate


@intrinsic
def scatter_fours(_: Any, tile: Any, fours: Any, matrix: Any) -> Any:
    """Set matrix[lane, c] = tile[c, lane] for the first 4 * fours columns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array = context.make_array(matrix)(context, builder, values[2])
        count = builder.extract_value(array.shape, 0)
        last = builder.sub(count, count.type(1))
        starts = []
        for lane in map(cgutils.intp_t, range(LANES)):
            row = builder.select(builder.icmp_signed("<", lane, last), lane, last)
            starts.append(_fours(context, builder, matrix, values[2], row))
        with cgutils.for_range(builder, values[1]) as loop:
            places = _four_rows(context, builder, tile, values[0], loop.index)
            rows = _transposed(builder, *(builder.load(at, align=4) for at in places))
            for lane in reversed(range(LANES)):  # spare lanes go to the last row, before its own
                group = lane - lane % 4
                row = rows[lane % 4]
                four = _shuffle(builder, row, row, list(range(group, group + 4)))
                builder.store(four, builder.gep(starts[lane], [loop.index]), align=4)

    return types.void(tile, types.intp, matrix), generate
