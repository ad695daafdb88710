"""Turns straight-line Python arithmetic into LLVM instructions, on scalars or whole vectors.

A `@lanewise` function runs once, at compile time, on `Value`s that record what is done to them.
Its loops unroll, its constants take the width of their operands, and nothing is promoted to 64
bits. Given vectors it emits vector instructions, which LLVM splits to fit any CPU, so speed does
not hang on what an auto-vectoriser can prove.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

LANES = 32
"""Values in a vector: two AVX-512 registers, so that two dependency chains overlap."""

FLOAT, WORD, FLAG = ir.FloatType(), ir.IntType(32), ir.IntType(1)
_SCALARS = {FLOAT: types.float32, WORD: types.uint32, FLAG: types.boolean}


class Vector(types.Type):
    """numba's type for `LANES` values of float32, uint32 or bool."""

    def __init__(self, scalar: types.Type) -> None:
        self.scalar = scalar
        super().__init__(f"Vector({scalar})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.scalar).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _binary(on_floats: str | None, on_words: str | None, swap: bool = False) -> Any:
    def method(self: "Value", other: Any) -> "Value":
        x, y = self.alike(other)[:: -1 if swap else 1]
        if self.element == FLOAT:
            return self.new(getattr(self.builder, str(on_floats))(x, y, flags=["contract"]))
        return self.new(getattr(self.builder, str(on_words))(x, y))

    return method


def _comparison(symbol: str) -> Any:
    def method(self: "Value", other: Any) -> "Value":
        builder = self.builder
        compare = builder.fcmp_ordered if self.element == FLOAT else builder.icmp_unsigned
        return self.new(compare(symbol, *self.alike(other)))

    return method


class Value:
    """A float32, uint32 or bool, or a vector of them, in code that is being generated."""

    def __init__(self, builder: ir.IRBuilder, code: ir.Value) -> None:
        self.builder, self.code = builder, code
        self.wide = isinstance(code.type, ir.VectorType)
        self.element = code.type.element if self.wide else code.type

    def new(self, code: ir.Value) -> "Value":
        return Value(self.builder, code)

    def shaped(self, element: ir.Type) -> ir.Type:
        """The type of this shape with other elements."""
        return ir.VectorType(element, LANES) if self.wide else element

    def widened(self) -> "Value":
        if self.wide:
            return self
        blank = ir.VectorType(self.element, LANES)(ir.Undefined)
        first = self.builder.insert_element(blank, self.code, WORD(0))
        return self.new(self.builder.shuffle_vector(first, blank, ir.VectorType(WORD, LANES)(None)))

    def alike(self, *others: Any) -> list[ir.Value]:
        """This and `others`, which may be Python numbers, brought to one type."""
        values = [v if isinstance(v, Value) else self.new(self.element(v)) for v in (self, *others)]
        wide = any(value.wide for value in values)
        return [(value.widened() if wide else value).code for value in values]

    def call(self, name: str, *others: Any) -> "Value":
        """Apply one of LLVM's float intrinsics."""
        codes = self.alike(*others)
        kind = codes[0].type
        suffix = f"v{LANES}f32" if isinstance(kind, ir.VectorType) else "f32"
        shape = ir.FunctionType(kind, [kind] * len(codes))
        function = cgutils.get_or_insert_function(
            self.builder.module, shape, f"llvm.{name}.{suffix}"
        )
        return self.new(self.builder.call(function, codes))

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", None), _binary("fdiv", None, swap=True)
    __and__, __or__, __xor__ = _binary(None, "and_"), _binary(None, "or_"), _binary(None, "xor")
    __lshift__, __rshift__ = _binary(None, "shl"), _binary(None, "lshr")
    __lt__, __le__, __eq__ = _comparison("<"), _comparison("<="), _comparison("==")
    __gt__, __ge__, __ne__ = _comparison(">"), _comparison(">="), _comparison("!=")

    def __neg__(self) -> "Value":
        return self.new(self.builder.fneg(self.code))

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        return self.call("fabs")


def _element(kind: types.Type) -> ir.Type | None:
    scalar = kind.scalar if isinstance(kind, Vector) else kind
    for family, element in ((types.Boolean, FLAG), (types.Integer, WORD), (types.Float, FLOAT)):
        if isinstance(scalar, family):
            return element
    return None


def _result_type(function: Callable[..., Any], kinds: tuple[types.Type, ...]) -> types.Type:
    """Found by tracing into a module that is thrown away."""
    shapes = [
        ir.VectorType(_element(k), LANES) if isinstance(k, Vector) else _element(k) for k in kinds
    ]
    dummy = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), shapes), "dummy")
    builder = ir.IRBuilder(dummy.append_basic_block())
    result = function(*(Value(builder, argument) for argument in dummy.args))

    def kind(value: Value) -> types.Type:
        return Vector(_SCALARS[value.element]) if value.wide else _SCALARS[value.element]

    return types.Tuple([kind(v) for v in result]) if isinstance(result, tuple) else kind(result)


def _register(function: Callable[..., Any], *patterns: tuple[Any, ...], scalars: bool) -> None:
    known: dict[tuple[types.Type, ...], types.Type] = {}

    class Template(AbstractTemplate):
        key = function

        def generic(self, args: tuple[types.Type, ...], kws: dict[str, Any]) -> Any:
            if not (scalars or any(isinstance(kind, Vector) for kind in args)):
                return None
            if kws or not all(_element(kind) for kind in args):
                return None
            kinds = tuple(k if isinstance(k, Vector) else _SCALARS[_element(k)] for k in args)
            if kinds not in known:
                known[kinds] = _result_type(function, kinds)
            return signature(known[kinds], *kinds)

    def lower(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> ir.Value:
        result = function(*(Value(builder, argument) for argument in args))
        if isinstance(result, tuple):
            return context.make_tuple(builder, sig.return_type, [v.code for v in result])
        return result.code

    infer_global(function, types.Function(Template))
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def lanewise(function: Callable[..., Any]) -> Any:
    """Make a branch-free function callable in kernels, on scalars or vectors.

    Float arguments become float32 and integer ones uint32.
    """
    _register(function, (types.VarArg(types.Any),), scalars=True)
    return function


_ARITHMETIC = "add", "sub", "mul", "truediv", "and_", "or_", "xor", "lshift", "rshift"
for _name in (*_ARITHMETIC, "lt", "le", "eq", "ne", "gt", "ge"):
    _pairs = (Vector, Vector), (Vector, types.Number), (types.Number, Vector)
    _register(getattr(operator, _name), *_pairs, scalars=False)
    if hasattr(operator, f"i{_name}"):
        _register(getattr(operator, f"i{_name}"), *_pairs, scalars=False)
for _function in (operator.neg, operator.invert, abs):
    _register(_function, (Vector,), scalars=False)
