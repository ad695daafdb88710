"""The vocabulary of vector kernels: move `LANES` values from and to a row, choose, and sum.

In a kernel, vectors take Python's arithmetic and comparison operators, with each other and with
scalars. Write float constants as floats (`1.0`, not `1`).
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import types

from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.trace import FLOAT, LANES, WORD, Value, Vector, lanewise

intrinsic: Any = extending.intrinsic

Lanes = Any
"""A vector in a kernel; in a `lanewise` function, also a scalar."""

FIXED_POINT = 2.0**20
"""Sums over tiles are int64 multiples of 1 / FIXED_POINT, so their order does not matter."""


def _address(context: Any, builder: Any, kind: Any, row: Any, at: Any, count: int) -> Any:
    data = context.make_array(kind)(context, builder, row).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), count)
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer()), vector


def _is_row(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 1 and kind.layout == "C"


@intrinsic
def load(typing: Any, row: Any, at: Any) -> Any:
    """`row[at : at + LANES]` of float32, uint32 or uint8 (widened to uint32), unchecked."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address, vector = _address(context, builder, row, args[0], args[1], LANES)
        value = builder.load(address, align=1, typ=vector)
        return builder.zext(value, ir.VectorType(WORD, LANES)) if narrow else value

    if not _is_row(row) or row.dtype not in (types.float32, types.uint32, types.uint8):
        return None
    narrow = row.dtype == types.uint8
    return Vector(types.uint32 if narrow else row.dtype)(row, types.intp), emit


@intrinsic
def store(typing: Any, row: Any, at: Any, value: Any) -> Any:
    """`row[at : at + LANES] = value`, unchecked."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, row, args[0], args[1], LANES)[0], align=1)

    if not _is_row(row) or value != Vector(row.dtype):
        return None
    return types.void(row, types.intp, value), emit


@intrinsic
def add_four(typing: Any, row: Any, at: Any, source: Any, start: Any) -> Any:
    """`row[at : at + 4] += source[start : start + 4]` on int64, as one vector addition."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        target, vector = _address(context, builder, row, args[0], args[1], 4)
        term = builder.load(
            _address(context, builder, source, args[2], args[3], 4)[0], align=8, typ=vector
        )
        builder.store(builder.add(builder.load(target, align=8, typ=vector), term), target, align=8)

    if not all(_is_row(kind) and kind.dtype == types.int64 for kind in (row, source)):
        return None
    return types.void(row, types.intp, source, types.intp), emit


def _summer(narrow_until: int) -> Any:
    def typer(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            part, count = args[0], LANES
            while count > 1:
                if count == narrow_until:
                    part = builder.fpext(part, ir.VectorType(ir.DoubleType(), count))
                count //= 2
                halves = [list(range(first, first + count)) for first in (0, count)]
                pick = ir.VectorType(WORD, count)
                part = builder.fadd(*(builder.shuffle_vector(part, part, pick(h)) for h in halves))
            return builder.extract_element(part, WORD(0))

        return (types.float64(value), emit) if value == Vector(types.float32) else None

    return intrinsic(typer)


total = _summer(narrow_until=4)
"""The sum of a vector's lanes, in a fixed order, to float32's precision."""

exact_total = _summer(narrow_until=LANES)
"""The same in float64, for sums that are later subtracted from nearly equal ones."""


@intrinsic
def entry(typing: Any, values: Any, at: Any) -> Any:
    """`values[at]`, unchecked: a scalar, or lanes if `values` is (any, LANES)."""
    count = LANES if values.ndim == 2 else 1

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = context.make_array(values)(context, builder, args[0]).data
        address = builder.gep(data, [builder.mul(args[1], args[1].type(count))])
        kind = context.get_value_type(sig.return_type)
        return builder.load(builder.bitcast(address, kind.as_pointer()), align=1, typ=kind)

    if values.layout != "C":
        return None
    return (values.dtype if count == 1 else Vector(values.dtype))(values, types.intp), emit


@inline
def add(row: np.ndarray, at: int, value: Lanes) -> None:
    """`row[at : at + LANES] += value`, unchecked."""
    store(row, at, load(row, at) + value)


@inline
def fixed(value: float) -> np.int64:
    return np.int64(np.rint(value * FIXED_POINT))


@lanewise
def spread(x: Value) -> Value:
    """A scalar in every lane."""
    return x.widened()


@lanewise
def count_from(first: Value) -> Value:
    """first, first + 1, ... in the lanes."""
    return first + first.new(ir.VectorType(WORD, LANES)(list(range(LANES))))


@lanewise
def where(flag: Value, yes: Lanes, no: Lanes) -> Value:
    model = next((v for v in (yes, no) if isinstance(v, Value)), flag.new(FLOAT(0.0)))
    codes = (model.widened() if flag.wide else model).alike(yes, no)[1:]
    return flag.new(flag.builder.select(flag.code, *codes))


@lanewise
def least(x: Value, y: Lanes) -> Value:
    return where(x < y, x, y)


@lanewise
def most(x: Value, y: Lanes) -> Value:
    return where(x > y, x, y)


@lanewise
def sqrt(x: Value) -> Value:
    return x.call("sqrt")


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
