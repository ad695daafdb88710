"""What scoring needs beyond `lanes`: vectors of float64, and looking up a table in every lane.

A covariance shrinks from the prior's by subtraction, to a millionth on a long test, which float32
cannot follow. `Doubles` take +, -, * and /, with each other and with scalars.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from hmirt_dask._simd.lanes import intrinsic
from hmirt_dask._simd.trace import FLOAT, LANES, WORD, Vector

Doubles = Any
"""`LANES` float64 values in a kernel."""


class _Doubles(types.Type):
    pass


_DOUBLES, _FLOATS = _Doubles("Doubles"), Vector(types.float32)
_CODE = ir.VectorType(ir.DoubleType(), LANES)


@register_model(_Doubles)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Doubles) -> None:
        super().__init__(manager, kind, _CODE)


def _pick(builder: Any, first: Any, second: Any, places: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(WORD, len(places))(list(places)))


def _as_doubles(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _DOUBLES:
        return value
    if kind == _FLOATS:
        return builder.fpext(value, _CODE)
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_CODE(ir.Undefined), scalar, WORD(0))
    return _pick(builder, first, first, [0] * LANES)


def _address(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    data = context.make_array(sig.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _CODE.as_pointer()), [args[1]])


def _holds(kind: Any, dtype: Any) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C" and kind.dtype == dtype


@intrinsic
def get(typing: Any, rows: Any, k: Any) -> Any:
    """Row k of float64 rows (row, lane), unchecked."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, sig, args), align=8, typ=_CODE)

    return (_DOUBLES(rows, types.intp), emit) if _holds(rows, types.float64) else None


@intrinsic
def put(typing: Any, rows: Any, k: Any, value: Any) -> Any:
    """`rows[k] = value`, unchecked."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        code = _as_doubles(context, builder, value, args[2])
        builder.store(code, _address(context, builder, sig, args), align=8)

    return (types.void(rows, types.intp, value), emit) if _holds(rows, types.float64) else None


@intrinsic
def doubles(typing: Any, value: Any) -> Any:
    """From a float32 vector, or from a scalar for every lane."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _as_doubles(context, builder, value, args[0])

    return _DOUBLES(value), emit


@intrinsic
def floats(typing: Any, value: Any) -> Any:
    """Rounded to a float32 vector."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.fptrunc(args[0], ir.VectorType(FLOAT, LANES))

    return _FLOATS(_DOUBLES), emit


@intrinsic
def if_above(typing: Any, x: Any, limit: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where x > limit, else `no`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        codes = [_as_doubles(context, builder, *pair) for pair in zip(sig.args, args, strict=True)]
        return builder.select(builder.fcmp_ordered(">", *codes[:2]), *codes[2:])

    return _DOUBLES(x, limit, yes, no), emit


@intrinsic
def four_from(typing: Any, row: Any, at: Any) -> Any:
    """The vectors `row[at]`, ... `row[at + 3]` of a float32 row, for a vector `at`, unchecked.

    One load a lane and some shuffles, which is far faster than four gathers.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data, four = (
            context.make_array(row)(context, builder, args[0]).data,
            ir.VectorType(FLOAT, 4),
        )
        parts = []
        for lane in range(LANES):
            place = builder.zext(builder.extract_element(args[1], WORD(lane)), ir.IntType(64))
            address = builder.bitcast(builder.gep(data, [place]), four.as_pointer())
            parts.append(builder.load(address, align=4, typ=four))
        while len(parts) > 2:
            both = range(2 * parts[0].type.count)
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [_pick(builder, left, right, both) for left, right in pairs]
        columns = [_pick(builder, parts[0], parts[1], range(k, 4 * LANES, 4)) for k in range(4)]
        return context.make_tuple(builder, sig.return_type, columns)

    fits = _holds(row, types.float32) and at == Vector(types.uint32)
    return (types.UniTuple(_FLOATS, 4)(row, at), emit) if fits else None


def _register(function: Callable[..., Any], instruction: str) -> None:
    class Template(AbstractTemplate):
        key = function

        def generic(self, args: tuple[types.Type, ...], kws: dict[str, Any]) -> Any:
            return signature(_DOUBLES, *args) if _DOUBLES in args else None

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        codes = [_as_doubles(context, builder, *pair) for pair in zip(sig.args, args, strict=True)]
        return getattr(builder, instruction)(*codes, flags=["contract"])

    infer_global(function, types.Function(Template))
    for pair in (_Doubles, _Doubles), (_Doubles, types.Number), (types.Number, _Doubles):
        lower_builtin(function, *pair)(lower)


_register(operator.add, "fadd")
_register(operator.sub, "fsub")
_register(operator.mul, "fmul")
_register(operator.truediv, "fdiv")
