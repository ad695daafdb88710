"""The vector type, and a tracer that turns straight-line Python into LLVM instructions on it.

A `@lanewise` function runs once, at compile time, on `Value`s that record what is done to them.
Its loops unroll, and its constants take the type of their operands: nothing is promoted to 64 bits
unless it meets a vector of float64. Given vectors it emits vector instructions, which LLVM splits
to fit any CPU, so speed does not hang on what an auto-vectoriser can prove.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

LANES = 32
"""Values in a vector of subjects: two AVX-512 registers, so that two dependency chains overlap."""

FLOAT = ir.FloatType()
DOUBLE = ir.DoubleType()
WORD = ir.IntType(32)
FLAG = ir.IntType(1)
_SCALARS: dict[ir.Type, Any] = {
    FLOAT: types.float32,
    DOUBLE: types.float64,
    WORD: types.uint32,
    FLAG: types.boolean,
}
_ELEMENTS = {scalar: element for element, scalar in _SCALARS.items()}


class Vector(types.Type):
    """numba's type for `count` values of float32, float64, uint32 or bool."""

    def __init__(self, scalar: types.Type, count: int = LANES) -> None:
        self.scalar = scalar
        self.count = count
        super().__init__(f"Vector({scalar}, {count})")


def _llvm_type(kind: types.Type) -> ir.Type:
    if isinstance(kind, Vector):
        return ir.VectorType(_ELEMENTS[kind.scalar], kind.count)
    return _ELEMENTS[kind]


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, _llvm_type(kind))


def _binary(on_floats: str | None, on_words: str | None, swap: bool = False) -> Any:
    def method(self: "Value", other: Any) -> "Value":
        x, y = self.alike(other)
        if swap:
            x, y = y, x
        if self.is_float:
            return self.new(getattr(self.builder, str(on_floats))(x, y, flags=["contract"]))
        return self.new(getattr(self.builder, str(on_words))(x, y))

    return method


def _comparison(symbol: str) -> Any:
    def method(self: "Value", other: Any) -> "Value":
        compare = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_unsigned
        return self.new(compare(symbol, *self.alike(other)))

    return method


class Value:
    """A scalar or a vector in code that is being generated. A scalar's `count` is 0."""

    def __init__(self, builder: ir.IRBuilder, code: ir.Value) -> None:
        self.builder = builder
        self.code = code
        self.count = code.type.count if isinstance(code.type, ir.VectorType) else 0
        self.element = code.type.element if self.count else code.type
        self.is_float = self.element in (FLOAT, DOUBLE)

    def new(self, code: ir.Value) -> "Value":
        return Value(self.builder, code)

    def shaped(self, element: ir.Type) -> ir.Type:
        """The type of this shape with other elements."""
        return ir.VectorType(element, self.count) if self.count else element

    def widened(self, count: int) -> "Value":
        """A scalar in each of `count` lanes. A vector stays as it is."""
        if self.count or not count:
            return self
        blank = ir.VectorType(self.element, count)(ir.Undefined)
        first = self.builder.insert_element(blank, self.code, WORD(0))
        return self.new(self.builder.shuffle_vector(first, blank, ir.VectorType(WORD, count)(None)))

    def alike(self, *others: Any) -> list[ir.Value]:
        """This and `others`, which may be Python numbers, brought to one type."""
        values = [v if isinstance(v, Value) else self.new(self.element(v)) for v in (self, *others)]
        count = max(value.count for value in values)
        return [value.widened(count).code for value in values]

    def call(self, name: str) -> "Value":
        """Apply one of LLVM's float intrinsics."""
        suffix = "f32" if self.element == FLOAT else "f64"
        if self.count:
            suffix = f"v{self.count}{suffix}"
        shape = ir.FunctionType(self.code.type, [self.code.type])
        module = self.builder.module
        function = cgutils.get_or_insert_function(module, shape, f"llvm.{name}.{suffix}")
        return self.new(self.builder.call(function, [self.code]))

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__ = _binary("fsub", "sub")
    __rsub__ = _binary("fsub", "sub", swap=True)
    __truediv__ = _binary("fdiv", None)
    __rtruediv__ = _binary("fdiv", None, swap=True)
    __and__ = _binary(None, "and_")
    __or__ = _binary(None, "or_")
    __xor__ = _binary(None, "xor")
    __lshift__ = _binary(None, "shl")
    __rshift__ = _binary(None, "lshr")
    __lt__, __le__, __eq__ = map(_comparison, ["<", "<=", "=="])
    __gt__, __ge__, __ne__ = map(_comparison, [">", ">=", "!="])

    def __neg__(self) -> "Value":
        return self.new(self.builder.fneg(self.code))

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        return self.call("fabs")


def _argument_type(kind: types.Type, among_doubles: bool) -> Any:
    """What a traced function receives for an argument of this type; None if it takes none such."""
    if isinstance(kind, Vector):
        return kind
    if isinstance(kind, types.Boolean):
        return types.boolean
    if not isinstance(kind, types.Integer | types.Float):
        return None
    if among_doubles:
        return types.float64
    return types.uint32 if isinstance(kind, types.Integer) else types.float32


def _result_type(function: Callable[..., Any], kinds: tuple[types.Type, ...]) -> types.Type:
    """Found by tracing into a module that is thrown away."""
    shape = ir.FunctionType(ir.VoidType(), [_llvm_type(kind) for kind in kinds])
    dummy = ir.Function(ir.Module(), shape, "dummy")
    builder = ir.IRBuilder(dummy.append_basic_block())
    result = function(*(Value(builder, argument) for argument in dummy.args))

    def kind(value: Value) -> types.Type:
        scalar = _SCALARS[value.element]
        return Vector(scalar, value.count) if value.count else scalar

    return types.Tuple([kind(v) for v in result]) if isinstance(result, tuple) else kind(result)


def _register(function: Callable[..., Any], *patterns: tuple[Any, ...], scalars: bool) -> None:
    known: dict[tuple[types.Type, ...], types.Type] = {}

    class Template(AbstractTemplate):
        key = function

        def generic(self, args: tuple[types.Type, ...], kws: dict[str, Any]) -> Any:
            vectors = [kind for kind in args if isinstance(kind, Vector)]
            among_doubles = any(kind.scalar == types.float64 for kind in vectors)
            kinds = tuple(_argument_type(kind, among_doubles) for kind in args)
            if kws or None in kinds or not (scalars or vectors):
                return None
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

    Scalar floats become float32 and integers uint32, or both float64 beside a vector of that.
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
