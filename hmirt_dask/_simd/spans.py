"""Short vectors along an array's last axis, for kernels that work on one small matrix at a time.

A span is `SPAN` neighbouring values of float32 or float64. A kernel that takes its spans from its
arrays serves both types. Spans take `+`, `*` and `/` with each other. Arrays are C-contiguous and
indexed by a tuple, and no index is checked. Where the last axis is one span, leave its index out.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature

from hmirt_dask._simd.special import _EXP2, _ROUNDER
from hmirt_dask._simd.trace import WORD

intrinsic: Any = extending.intrinsic

SPAN = 16
"""Values in a span: in float32, one AVX-512 register or two of AVX2."""

Lanes = Any
"""A span in a kernel."""

_DOUBLE, _LONG = ir.DoubleType(), ir.IntType(64)
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_SINGLE_MANTISSA_BITS, _SINGLE_EXPONENT_BIAS = 23, 127
_FLUSH_TO_ZERO = 0x8040
"""The bits of x86's MXCSR that take subnormal results and operands as zero."""


class Span(types.Type):
    """numba's type for `SPAN` floats."""

    def __init__(self, scalar: types.Type) -> None:
        self.scalar = scalar
        super().__init__(f"Span({scalar})")


@extending.register_model(Span)
class _SpanModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Span) -> None:
        element = manager.lookup(kind.scalar).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, SPAN))


def _fits(array: Any, index: Any) -> bool:
    contiguous = isinstance(array, types.Array) and array.layout == "C"
    return contiguous and array.ndim - len(index) in (0, 1)


def _place(context: Any, builder: Any, sig: Any, args: Any) -> ir.Value:
    """The address of `args[0][args[1]]`."""
    array = context.make_array(sig.args[0])(context, builder, args[0])
    sizes, index = (cgutils.unpack_tuple(builder, value) for value in (array.shape, args[1]))
    offset = _LONG(0)
    for size, value, kind in zip(sizes, index, sig.args[1], strict=False):
        position = context.cast(builder, value, kind, types.intp)
        offset = builder.add(builder.mul(offset, size, flags=["nsw"]), position, flags=["nsw"])
    if len(index) < len(sizes):
        offset = builder.mul(offset, _LONG(SPAN), flags=["nsw"])
    return builder.gep(array.data, [offset], inbounds=True)


def _span_place(context: Any, builder: Any, sig: Any, args: Any) -> tuple[ir.Value, ir.Type]:
    vector = ir.VectorType(context.get_data_type(sig.args[0].dtype), SPAN)
    return builder.bitcast(_place(context, builder, sig, args), vector.as_pointer()), vector


def _repeated(builder: Any, value: ir.Value) -> ir.Value:
    blank = ir.VectorType(value.type, SPAN)(ir.Undefined)
    first = builder.insert_element(blank, value, WORD(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(WORD, SPAN)(None))


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`; an integer comes as int64."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        element = context.get_data_type(array.dtype)
        value = builder.load(_place(context, builder, sig, args), typ=element)
        return context.cast(builder, value, array.dtype, sig.return_type)

    kind = types.int64 if isinstance(array.dtype, types.Integer) else array.dtype
    return (kind(array, index), emit) if _fits(array, index) else None


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store(args[2], _place(context, builder, sig, args))

    return (types.void(array, index, array.dtype), emit) if _fits(array, index) else None


@intrinsic
def read(typing: Any, array: Any, index: Any) -> Any:
    """The span that starts at `array[index]`.

    An empty instruction keeps LLVM from unrolling the loop around it. These loops are short, and
    their unrolled forms cost more to enter than they save.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        address, vector = _span_place(context, builder, sig, args)
        return builder.load(address, align=1, typ=vector)

    return (Span(array.dtype)(array, index), emit) if _fits(array, index) else None


@intrinsic
def repeat(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        element = context.get_data_type(array.dtype)
        return _repeated(builder, builder.load(_place(context, builder, sig, args), typ=element))

    return (Span(array.dtype)(array, index), emit) if _fits(array, index) else None


@intrinsic
def filled(typing: Any, array: Any, value: Any) -> Any:
    """`value` in every lane of a span of the array's type."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _repeated(builder, args[1])

    return Span(array.dtype)(array, array.dtype), emit


@intrinsic
def write(typing: Any, array: Any, index: Any, span: Any) -> Any:
    """Store a span from `array[index]` on, rounded to the array's type."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        address, vector = _span_place(context, builder, sig, args)
        value = args[2] if args[2].type == vector else builder.fptrunc(args[2], vector)
        builder.store(value, address, align=1)

    fits = _fits(array, index) and span in (Span(array.dtype), Span(types.float64))
    return (types.void(array, index, span), emit) if fits else None


@intrinsic
def accumulate(typing: Any, array: Any, index: Any, span: Any) -> Any:
    """Add a span of either type to a float64 array, from `array[index]` on."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        address, vector = _span_place(context, builder, sig, args)
        term = args[2] if args[2].type == vector else builder.fpext(args[2], vector)
        total = builder.fadd(builder.load(address, align=1, typ=vector), term)
        builder.store(total, address, align=1)

    fits = _fits(array, index) and array.dtype == types.float64
    return (types.void(array, index, span), emit) if fits else None


def _greater(builder: Any, x: ir.Value, y: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _lesser(builder: Any, x: ir.Value, y: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", y, x), y, x)


@intrinsic
def smaller(typing: Any, x: Any, y: Any) -> Any:
    """The smaller of two spans, lane by lane; `x` where `y` is NaN."""
    return x(x, x), lambda context, builder, sig, args: _lesser(builder, *args)


@intrinsic
def larger(typing: Any, x: Any, y: Any) -> Any:
    """The larger of two spans, lane by lane."""
    return x(x, x), lambda context, builder, sig, args: _greater(builder, *args)


@intrinsic
def leading(typing: Any, span: Any, count: Any) -> Any:
    """The span with zeros after its first `count` lanes."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        lanes = ir.VectorType(WORD, SPAN)([*range(SPAN)])
        inside = builder.icmp_signed("<", lanes, _repeated(builder, args[1]))
        return builder.select(inside, args[0], args[0].type(None))

    return span(span, types.int32), emit


@intrinsic
def extent(typing: Any, x: Any, y: Any) -> Any:
    """The first lane where x > y, and the one after the last; (SPAN, 0) if there is none."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(SPAN))
        before, after = (zeros(bits, cgutils.false_bit) for zeros in (builder.cttz, builder.ctlz))
        ends = builder.zext(before, _LONG), builder.sub(_LONG(SPAN), builder.zext(after, _LONG))
        return context.make_tuple(builder, sig.return_type, ends)

    return types.UniTuple(types.int64, 2)(x, x), emit


def _reduction(join: Callable[[Any, ir.Value, ir.Value], ir.Value]) -> Any:
    def typer(typing: Any, span: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            part, count = args[0], SPAN
            while count > 1:
                count //= 2
                picks = (ir.VectorType(WORD, count)([*range(k, k + count)]) for k in (0, count))
                part = join(builder, *(builder.shuffle_vector(part, part, p) for p in picks))
            value = builder.extract_element(part, WORD(0))
            return context.cast(builder, value, span.scalar, types.float64)

        return types.float64(span), emit

    return intrinsic(typer)


summed = _reduction(lambda builder, x, y: builder.fadd(x, y))
"""The sum of a span's lanes, in a fixed order."""

largest = _reduction(_greater)
smallest = _reduction(_lesser)


@intrinsic
def binary_scale(typing: Any, x: Any) -> Any:
    """(e, 2**-e) for the whole e with 1 <= x / 2**e < 2, of a positive normal float64."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        biased = builder.lshr(builder.bitcast(args[0], _LONG), _LONG(_MANTISSA_BITS))
        inverse = builder.shl(builder.sub(_LONG(2 * _EXPONENT_BIAS), biased), _LONG(_MANTISSA_BITS))
        parts = builder.sub(biased, _LONG(_EXPONENT_BIAS)), builder.bitcast(inverse, _DOUBLE)
        return context.make_tuple(builder, sig.return_type, parts)

    return types.Tuple([types.int64, types.float64])(types.float64), emit


@intrinsic
def binary_scales(typing: Any, x: Any) -> Any:
    """`binary_scale` in each lane of a float32 span, with e as a float."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        words, floats = ir.VectorType(WORD, SPAN), args[0].type
        shift, bias = words([_SINGLE_MANTISSA_BITS] * SPAN), words([_SINGLE_EXPONENT_BIAS] * SPAN)
        power = builder.sub(builder.lshr(builder.bitcast(args[0], words), shift), bias)
        inverse = builder.shl(builder.sub(bias, power), shift)
        parts = builder.sitofp(power, floats), builder.bitcast(inverse, floats)
        return context.make_tuple(builder, sig.return_type, parts)

    return (types.UniTuple(x, 2)(x), emit) if x == Span(types.float32) else None


@intrinsic
def power_of_two(typing: Any, x: Any) -> Any:
    """2**x in each lane, for x <= 125. In float32 it is `special.exp2`, and at least 2**-125."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        floats, words = args[0].type, ir.VectorType(WORD, SPAN)
        if x.scalar == types.float64:
            shape = ir.FunctionType(floats, [floats])
            exp2 = cgutils.get_or_insert_function(builder.module, shape, f"llvm.exp2.v{SPAN}f64")
            return builder.call(exp2, args)
        power, rounder = (
            _greater(builder, args[0], floats([-125.0] * SPAN)),
            floats([_ROUNDER] * SPAN),
        )
        shifted = builder.fadd(power, rounder)
        rest, value = (
            builder.fsub(power, builder.fsub(shifted, rounder)),
            floats([_EXP2[-1]] * SPAN),
        )
        for coefficient in (*_EXP2[-2::-1], 1.0):
            product = builder.fmul(value, rest, flags=["contract"])
            value = builder.fadd(product, floats([coefficient] * SPAN), flags=["contract"])
        whole = builder.shl(builder.bitcast(shifted, words), words([_SINGLE_MANTISSA_BITS] * SPAN))
        return builder.bitcast(builder.add(builder.bitcast(value, words), whole), floats)

    return x(x), emit


def _swap_mode(context: Any, builder: Any, change: Callable[[ir.Value], ir.Value]) -> ir.Value:
    """Set x86's floating-point mode to `change(mode)` and return the old one; elsewhere, 0."""
    if not context.codegen().magic_tuple()[0].startswith("x86_64"):
        return WORD(0)
    slot = cgutils.alloca_once(builder, WORD)
    shape = ir.FunctionType(ir.VoidType(), [slot.type])
    get, set_ = (
        cgutils.get_or_insert_function(builder.module, shape, f"llvm.x86.sse.{name}mxcsr")
        for name in ("st", "ld")
    )
    builder.call(get, [slot])
    old = builder.load(slot, typ=WORD)
    builder.store(change(old), slot)
    builder.call(set_, [slot])
    return old


@intrinsic
def flush_subnormals(typing: Any) -> Any:
    """Take subnormal numbers, which are slow on x86, as zero. Returns what `restore` needs."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _swap_mode(context, builder, lambda old: builder.or_(old, WORD(_FLUSH_TO_ZERO)))

    return types.uint32(), emit


@intrinsic
def restore(typing: Any, mode: Any) -> Any:
    """Undo `flush_subnormals` on this thread."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        _swap_mode(context, builder, lambda _: args[0])

    return types.void(types.uint32), emit


def _register(operation: Callable[..., Any], instruction: str) -> None:
    class Template(AbstractTemplate):
        key = operation

        def generic(self, args: tuple[types.Type, ...], kws: dict[str, Any]) -> Any:
            fits = len(args) == 2 and isinstance(args[0], Span) and args[0] == args[1]
            return signature(args[0], *args) if fits else None

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> ir.Value:
        return getattr(builder, instruction)(*args, flags=["contract"])

    infer_global(operation, types.Function(Template))
    extending.lower_builtin(operation, Span, Span)(lower)


for _name, _instruction in ("add", "fadd"), ("mul", "fmul"), ("truediv", "fdiv"):
    _register(getattr(operator, _name), _instruction)
    _register(getattr(operator, f"i{_name}"), _instruction)
