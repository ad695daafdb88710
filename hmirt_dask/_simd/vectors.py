"""The vocabulary of vector kernels: load and store, choose, convert and reduce.

Vectors take Python's arithmetic and comparison operators, with each other and with scalars. Write
float constants as floats (`1.0`, not `1`). They come in two widths. One of `LANES` values holds a
subject in each lane. A *span* holds `SPAN` neighbouring entries of one small matrix; a kernel that
takes its spans from its arrays serves float32 and float64 alike.

Arrays are C-contiguous, and no index is checked. An index is a place in a row, or a tuple. Where an
array's last axis is one span, leave that axis out of the tuple.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.trace import DOUBLE, FLOAT, LANES, WORD, Value, Vector, lanewise

intrinsic: Any = extending.intrinsic

Lanes = Any
"""A vector in a kernel; in a `lanewise` function, also a scalar."""

SPAN = 16
"""Values in a span: in float32, one AVX-512 register or two of AVX2."""

FIXED_POINT = 2.0**20
"""Sums over tiles are int64 multiples of 1 / FIXED_POINT, so their order does not matter."""

_LONG = ir.IntType(64)
_FLUSH_TO_ZERO = 0x8040
"""The bits of x86's MXCSR that take subnormal results and operands as zero."""


# Memory


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def _fits(array: Any, index: Any) -> bool:
    if isinstance(index, types.Integer):
        return _is_contiguous(array) and array.ndim == 1
    return _is_contiguous(array) and array.ndim - len(index) in (0, 1)


def _address(context: Any, builder: Any, kinds: Any, args: Any) -> ir.Value:
    """Of `args[0][args[1]]`, whose types are the first two `kinds`."""
    array = context.make_array(kinds[0])(context, builder, args[0])
    if isinstance(kinds[1], types.Integer):
        return builder.gep(array.data, [context.cast(builder, args[1], kinds[1], types.intp)])
    sizes = cgutils.unpack_tuple(builder, array.shape)
    index = cgutils.unpack_tuple(builder, args[1])
    offset = _LONG(0)
    for size, value, kind in zip(sizes, index, kinds[1], strict=False):
        position = context.cast(builder, value, kind, types.intp)
        offset = builder.add(builder.mul(offset, size, flags=["nsw"]), position, flags=["nsw"])
    if len(index) < len(sizes):
        offset = builder.mul(offset, _LONG(SPAN), flags=["nsw"])
    return builder.gep(array.data, [offset], inbounds=True)


def _row_address(context: Any, builder: Any, kinds: Any, args: Any) -> ir.Value:
    """Of row `args[1]`, when all axes but the last of `args[0]` are taken as one."""
    count = LANES if kinds[0].ndim > 1 else 1
    return _address(context, builder, kinds, (args[0], builder.mul(args[1], _LONG(count))))


def _load(builder: Any, address: ir.Value, kind: ir.Type) -> ir.Value:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1, typ=kind)


def _store(builder: Any, address: ir.Value, value: ir.Value) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)


def _converted(value: Value, element: ir.Type) -> Value:
    """Floats in the other precision, if that is not theirs."""
    if value.element == element:
        return value
    convert = value.builder.fpext if element == DOUBLE else value.builder.fptrunc
    return value.new(convert(value.code, value.shaped(element)))


def _shuffled(builder: Any, first: ir.Value, second: ir.Value, places: Any) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.VectorType(WORD, len(places))(list(places)))


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """The scalar `array[index]`; an integer comes as int64."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        element = context.get_data_type(array.dtype)
        value = builder.load(_address(context, builder, sig.args, args), typ=element)
        return context.cast(builder, value, array.dtype, sig.return_type)

    kind = types.int64 if isinstance(array.dtype, types.Integer) else array.dtype
    return (kind(array, index), emit) if _fits(array, index) else None


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`, of a scalar."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, sig.args, args))

    return (types.void(array, index, array.dtype), emit) if _fits(array, index) else None


@intrinsic
def load(typing: Any, row: Any, index: Any) -> Any:
    """`row[index : index + LANES]` of float32, uint32 or uint8 (widened to uint32)."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_data_type(row.dtype), LANES)
        value = _load(builder, _address(context, builder, sig.args, args), vector)
        return builder.zext(value, ir.VectorType(WORD, LANES)) if narrow else value

    if not _fits(row, types.intp) or row.dtype not in (types.float32, types.uint32, types.uint8):
        return None
    narrow = row.dtype == types.uint8
    return Vector(types.uint32 if narrow else row.dtype)(row, types.intp), emit


@intrinsic
def load_span(typing: Any, array: Any, index: Any) -> Any:
    """The span that starts at `array[index]`.

    An empty instruction keeps LLVM from unrolling the loop around it. These loops are short, and
    their unrolled forms cost more to enter than they save.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        address = _address(context, builder, sig.args, args)
        return _load(builder, address, context.get_value_type(sig.return_type))

    return (Vector(array.dtype, SPAN)(array, index), emit) if _fits(array, index) else None


@intrinsic
def load_row(typing: Any, rows: Any, k: Any) -> Any:
    """Row k of `rows` (..., LANES), counting through all leading axes; of one axis, a scalar."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address = _row_address(context, builder, sig.args, args)
        return _load(builder, address, context.get_value_type(sig.return_type))

    if not _is_contiguous(rows):
        return None
    return (Vector(rows.dtype) if rows.ndim > 1 else rows.dtype)(rows, types.intp), emit


@intrinsic
def store_row(typing: Any, rows: Any, k: Any, value: Any) -> Any:
    """Set the row that `load_row` reads to a vector of its type, or to a scalar throughout."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        vector = Value(builder, args[2]).widened(LANES)
        _store(builder, _row_address(context, builder, sig.args, args), vector.code)

    if not _is_contiguous(rows) or rows.ndim == 1:
        return None
    kind = Vector(rows.dtype) if isinstance(value, Vector) else rows.dtype
    return types.void(rows, types.intp, kind), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store a vector from `array[index]` on. One of float64 is rounded to the array's type."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        value = _converted(Value(builder, args[2]), context.get_data_type(array.dtype))
        _store(builder, _address(context, builder, sig.args, args), value.code)

    if not _fits(array, index) or not isinstance(vector, Vector):
        return None
    rounds = (vector.scalar, array.dtype) == (types.float64, types.float32)
    fits = rounds or vector.scalar == array.dtype
    return (types.void(array, index, vector), emit) if fits else None


@intrinsic
def accumulate(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Add a vector to an array of at least its precision, from `array[index]` on.

    Only a sum in float32 may fuse with the product that it adds.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        address = _address(context, builder, sig.args, args)
        term = _converted(Value(builder, args[2]), context.get_data_type(array.dtype)).code
        flags = ["contract"] if array.dtype == types.float32 else []
        total = builder.fadd(_load(builder, address, term.type), term, flags=flags)
        _store(builder, address, total)

    if not _fits(array, index) or not isinstance(vector, Vector):
        return None
    fits = isinstance(vector.scalar, types.Float) and array.dtype in (vector.scalar, types.float64)
    return (types.void(array, index, vector), emit) if fits else None


@intrinsic
def add_four(typing: Any, row: Any, index: Any, source: Any, start: Any) -> Any:
    """`row[index : index + 4] += source[start : start + 4]` on int64, as one vector addition."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        four = ir.VectorType(_LONG, 4)
        target = _address(context, builder, sig.args, args)
        term = _load(builder, _address(context, builder, sig.args[2:], args[2:]), four)
        _store(builder, target, builder.add(_load(builder, target, four), term))

    if not all(_fits(kind, types.intp) and kind.dtype == types.int64 for kind in (row, source)):
        return None
    return types.void(row, types.intp, source, types.intp), emit


@intrinsic
def gather_four(typing: Any, row: Any, index: Any) -> Any:
    """The vectors `row[index]`, ... `row[index + 3]` of a float32 row, for a vector `index`.

    One load a lane and some shuffles, which is far faster than four gathers.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = context.make_array(row)(context, builder, args[0]).data
        parts = []
        for lane in range(LANES):
            place = builder.zext(builder.extract_element(args[1], WORD(lane)), _LONG)
            parts.append(_load(builder, builder.gep(data, [place]), ir.VectorType(FLOAT, 4)))
        while len(parts) > 2:
            both = range(2 * parts[0].type.count)
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [_shuffled(builder, left, right, both) for left, right in pairs]
        columns = [_shuffled(builder, parts[0], parts[1], range(k, 4 * LANES, 4)) for k in range(4)]
        return context.make_tuple(builder, sig.return_type, columns)

    fits = _is_contiguous(row) and row.dtype == types.float32 and index == Vector(types.uint32)
    return (types.UniTuple(Vector(types.float32), 4)(row, index), emit) if fits else None


# Vectors from scalars


@lanewise
def broadcast(x: Value) -> Value:
    """A scalar in all `LANES`."""
    return x.widened(LANES)


@intrinsic
def broadcast_like(typing: Any, array: Any, value: Any) -> Any:
    """A scalar in every lane of a span of the array's type."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return Value(builder, args[1]).widened(SPAN).code

    return Vector(array.dtype, SPAN)(array, array.dtype), emit


@intrinsic
def broadcast_at(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane of a span."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        element = context.get_data_type(array.dtype)
        value = builder.load(_address(context, builder, sig.args, args), typ=element)
        return Value(builder, value).widened(SPAN).code

    return (Vector(array.dtype, SPAN)(array, index), emit) if _fits(array, index) else None


@lanewise
def count_from(first: Value) -> Value:
    """first, first + 1, ... in the `LANES`."""
    return first + first.new(ir.VectorType(WORD, LANES)(list(range(LANES))))


# Choices


@lanewise
def where(flag: Value, yes: Lanes, no: Lanes) -> Value:
    model = next((v for v in (yes, no) if isinstance(v, Value)), flag.new(FLOAT(0.0)))
    codes = model.widened(flag.count).alike(yes, no)[1:]
    return flag.new(flag.builder.select(flag.code, *codes))


@lanewise
def minimum(x: Value, y: Lanes) -> Value:
    """`y` where either is NaN."""
    return where(x < y, x, y)


@lanewise
def maximum(x: Value, y: Lanes) -> Value:
    """`y` where either is NaN."""
    return where(x > y, x, y)


@intrinsic
def leading(typing: Any, vector: Any, count: Any) -> Any:
    """The vector with zeros after its first `count` lanes."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        lanes = ir.VectorType(WORD, vector.count)([*range(vector.count)])
        inside = builder.icmp_signed("<", lanes, Value(builder, args[1]).widened(vector.count).code)
        return builder.select(inside, args[0], args[0].type(None))

    return vector(vector, types.int32), emit


@intrinsic
def extent(typing: Any, x: Any, y: Any) -> Any:
    """The first lane where x > y, and the one after the last; (all lanes, 0) if there is none."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(x.count))
        before = builder.zext(builder.cttz(bits, cgutils.false_bit), _LONG)
        after = builder.zext(builder.ctlz(bits, cgutils.false_bit), _LONG)
        ends = before, builder.sub(_LONG(x.count), after)
        return context.make_tuple(builder, sig.return_type, ends)

    return types.UniTuple(types.int64, 2)(x, x), emit


# Conversions


@lanewise
def sqrt(x: Value) -> Value:
    return x.call("sqrt")


@lanewise
def rounded_product(x: Value, y: Value) -> Value:
    """Never fused with a sum. Of two products that are added, LLVM would fuse either."""
    return x.new(x.builder.fmul(x.code, y.code))


@lanewise
def bits_of(x: Value) -> Value:
    return x.new(x.builder.bitcast(x.code, x.shaped(WORD)))


@lanewise
def from_bits(word: Value) -> Value:
    return word.new(word.builder.bitcast(word.code, word.shaped(FLOAT)))


@lanewise
def to_float(word: Value) -> Value:
    """The value of a word read as a signed integer."""
    return word.new(word.builder.sitofp(word.code, word.shaped(FLOAT)))


@lanewise
def to_word(x: Value) -> Value:
    """The whole part of a float in [0, 2**31)."""
    return x.new(x.builder.fptosi(x.code, x.shaped(WORD)))


@lanewise
def to_float32(x: Value) -> Value:
    return _converted(x, FLOAT)


@intrinsic
def to_float64(typing: Any, value: Any) -> Any:
    """`LANES` of float64, from as many of float32 or from one scalar for all."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _converted(Value(builder, args[0]), DOUBLE).widened(LANES).code

    kind = Vector(types.float32) if isinstance(value, Vector) else types.float64
    return Vector(types.float64)(kind), emit


@inline
def fixed(value: float) -> np.int64:
    """In units of 1 / `FIXED_POINT`."""
    return np.int64(np.rint(value * FIXED_POINT))


@intrinsic
def binary_scale(typing: Any, x: Any) -> Any:
    """(e, 2**-e) for the whole e with 1 <= x / 2**e < 2, of a positive normal float64."""
    mantissa_bits = 52
    bias = 1023

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        biased = builder.lshr(builder.bitcast(args[0], _LONG), _LONG(mantissa_bits))
        inverse = builder.shl(builder.sub(_LONG(2 * bias), biased), _LONG(mantissa_bits))
        parts = builder.sub(biased, _LONG(bias)), builder.bitcast(inverse, DOUBLE)
        return context.make_tuple(builder, sig.return_type, parts)

    return types.Tuple([types.int64, types.float64])(types.float64), emit


@lanewise
def binary_scales(x: Value) -> tuple[Value, Value]:
    """`binary_scale` in each lane of float32, with e as a float."""
    mantissa_bits = 23
    bias = 127
    power = (bits_of(x) >> mantissa_bits) - bias
    return to_float(power), from_bits((bias - power) << mantissa_bits)


# Reductions, each to a float64 and in a fixed order


def _reduction(join: Callable[[Value, Value], Value], float64_from: int = 1) -> Any:
    """Halve a vector until one lane is left. One of `LANES` turns float64 at `float64_from`."""

    def typer(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            part = Value(builder, args[0])
            while part.count > 1:
                if vector.count == LANES and part.count == float64_from:
                    part = _converted(part, DOUBLE)
                halves = range(part.count // 2), range(part.count // 2, part.count)
                low, high = (_shuffled(builder, part.code, part.code, half) for half in halves)
                part = join(part.new(low), part.new(high))
            return _converted(part.new(builder.extract_element(part.code, WORD(0))), DOUBLE).code

        fits = isinstance(vector, Vector) and isinstance(vector.scalar, types.Float)
        return (types.float64(vector), emit) if fits else None

    return intrinsic(typer)


def _unfused_sum(x: Value, y: Value) -> Value:
    return x.new(x.builder.fadd(x.code, y.code))


reduce_sum = _reduction(_unfused_sum, float64_from=4)
"""The sum of the lanes, to their own precision."""

reduce_sum_float64 = _reduction(_unfused_sum, float64_from=LANES)
"""For sums that are later subtracted from nearly equal ones."""

reduce_max = _reduction(maximum)
reduce_min = _reduction(lambda x, y: minimum(y, x))


# The floating-point mode


def _swap_mode(context: Any, builder: Any, change: Callable[[ir.Value], ir.Value]) -> ir.Value:
    """Set x86's floating-point mode to `change(mode)` and return the old one; elsewhere, 0."""
    if not context.codegen().magic_tuple()[0].startswith("x86_64"):
        return WORD(0)
    slot = cgutils.alloca_once(builder, WORD)
    shape = ir.FunctionType(ir.VoidType(), [slot.type])
    get_mode = cgutils.get_or_insert_function(builder.module, shape, "llvm.x86.sse.stmxcsr")
    set_mode = cgutils.get_or_insert_function(builder.module, shape, "llvm.x86.sse.ldmxcsr")
    builder.call(get_mode, [slot])
    old = builder.load(slot, typ=WORD)
    builder.store(change(old), slot)
    builder.call(set_mode, [slot])
    return old


@intrinsic
def flush_subnormals(typing: Any) -> Any:
    """Take subnormal numbers, which are slow on x86, as zero. Returns the mode to restore."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _swap_mode(context, builder, lambda old: builder.or_(old, WORD(_FLUSH_TO_ZERO)))

    return types.uint32(), emit


@intrinsic
def restore_subnormals(typing: Any, mode: Any) -> Any:
    """Undo `flush_subnormals` on this thread."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        _swap_mode(context, builder, lambda _: args[0])

    return types.void(types.uint32), emit
