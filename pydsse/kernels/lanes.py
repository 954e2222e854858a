"""A SIMD number for numba: `WIDTH` doubles, one for each snapshot, that compute as one.

With it a kernel reads like scalar code and runs on vector registers. `view(buffer)[i]` is
row i of a `(length, WIDTH)` buffer. A view does not keep its buffer alive, so buffers are
made in Python and passed in.

A single snapshot gets flat buffers instead. The same kernels then compile for plain doubles, and
give the same numbers in a sixteenth of the memory. A double that meets lanes is spread over them.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_cast, models, overload, register_model

from pydsse.arrays import Floats

WIDTH = 16
_CACHE_LINE, _HUGE_PAGE = 64, 2**21  # bytes

#: For annotations: both types exist only inside compiled code.
Lanes = Any
View = Any

_DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_INT32 = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")

    def unify(self, context: Any, other: Any) -> Any:
        return self if other == types.float64 else None


class _ViewType(types.Type):
    def __init__(self, number: Any) -> None:
        self.number = number
        super().__init__(name=f"View({number})")


LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(_ViewType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _in_llvm(kind.number).as_pointer())
)


def _in_llvm(number: Any) -> Any:
    return VECTOR if number == LANES else _DOUBLE


def number_in(array: Any) -> Any:
    """The type of a buffer's entries, from its own."""
    return LANES if array.ndim == 2 else types.float64


def buffer(length: int, snapshots: int = WIDTH) -> Floats:
    """A zeroed `(length, WIDTH)` array, or a flat one for a single snapshot.

    It starts on a cache line, or on a huge page if it is large. Numpy asks for huge pages from a
    size of two of them, and they spare most page faults.
    """
    if snapshots == 1:
        return np.zeros(length)
    is_large = 8 * length * WIDTH > _HUGE_PAGE // 4
    alignment = _HUGE_PAGE if is_large else _CACHE_LINE
    raw = np.zeros(length * WIDTH + 2 * alignment // 8)
    skip = -raw.ctypes.data % alignment // 8
    return raw[skip : skip + length * WIDTH].reshape(length, WIDTH)


def _viewed(array: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(data, _in_llvm(number).as_pointer())

    return _ViewType(number)(array), emit


#: See a buffer as an array of lanes, or of doubles if it is flat.
view = intrinsic(lambda _, array: _viewed(array, number_in(array)))
#: See a flat array as lanes too.
as_lanes = intrinsic(lambda _, array: _viewed(array, LANES))


@intrinsic
def lanes_in(_: Any, array: Any) -> Any:
    """How many snapshots a buffer holds."""
    count = WIDTH if number_in(array) == LANES else 1
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def _advance(_: Any, base: Any, count: Any) -> Any:
    return base(base, types.intp), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def _load(_: Any, base: Any) -> Any:
    return base.number(base), lambda _, builder, __, args: builder.load(args[0], align=8)


@intrinsic
def _store(_: Any, base: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, args: Any) -> Any:
        builder.store(context.cast(builder, args[1], value, base.number), args[0], align=8)
        return context.get_dummy_value()

    return types.none(base, value), emit


def _for_views(operation: Any) -> Callable[[Callable[..., Any]], None]:
    def register(code: Callable[..., Any]) -> None:
        choose = wraps(code)(lambda base, *_: code if isinstance(base, _ViewType) else None)
        overload(operation, strict=False)(choose)

    return register


@_for_views(operator.getitem)
def _getitem(base: View, index: int) -> Lanes:
    return _load(_advance(base, index))


@_for_views(operator.setitem)
def _setitem(base: View, index: int, value: Lanes) -> None:
    _store(_advance(base, index), value)


@_for_views(operator.add)
def _offset(base: View, count: int) -> View:
    """`view + n` is the view that starts n entries later."""
    return _advance(base, count)


@lower_cast(types.Number, _LanesType)
def _spread(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(VECTOR(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)([0] * WIDTH))


def _lanewise(build: Callable[..., Any], *kinds: Any, least: Any = types.float64) -> Any:
    """Signature and code of an operation on lanes if any argument has them, or else on doubles."""
    number = LANES if LANES in kinds else least

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pairs = zip(args, kinds, strict=True)
        return build(builder, *(context.cast(builder, *pair, number) for pair in pairs))

    return number(*kinds), emit


def _call(builder: Any, name: str, *args: Any) -> Any:
    signature = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *args: Any) -> Any:
        ending = f"v{WIDTH}f64" if args[0].type == VECTOR else "f64"
        return _call(builder, f"llvm.{name}.{ending}", *args)

    return build


def _unary(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _lanewise(build, a))


def _binary(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _lanewise(build, a, b))


def _atan2(builder: Any, y: Any, x: Any) -> Any:
    if y.type == _DOUBLE:
        return _call(builder, "atan2", y, x)
    result = VECTOR(ir.Undefined)
    for lane in map(_INT32, range(WIDTH)):
        pair = builder.extract_element(y, lane), builder.extract_element(x, lane)
        result = builder.insert_element(result, _call(builder, "atan2", *pair), lane)
    return result


def _select(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _across_lanes(name: str) -> Any:
    """An operation that makes one number of all lanes."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        if args[0].type == _DOUBLE:
            return args[0]
        operands = [_DOUBLE(-0.0)] * (name == "fadd") + [args[0]]
        signature = ir.FunctionType(_DOUBLE, [each.type for each in operands])
        llvm_name = f"llvm.vector.reduce.{name}.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, signature, llvm_name)
        return builder.call(function, operands, fastmath=("reassoc",))

    return intrinsic(lambda _, a: (types.float64(a), emit))


lane_sum = _across_lanes("fadd")
#: It passes over NaN.
lane_max = _across_lanes("fmax")
splat = intrinsic(lambda _, a: _lanewise(lambda _, a: a, a, least=LANES))
sqrt = _unary(_llvm("sqrt"))
magnitude = _unary(_llvm("fabs"))
nearest_integer = _unary(_llvm("rint"))
atan2 = _binary(_atan2)
#: a·b + c, rounded once.
fma = intrinsic(lambda _, a, b, c: _lanewise(_llvm("fma"), a, b, c))
#: `then` where a < b, `otherwise` elsewhere, and so also where a or b is NaN.
if_less = intrinsic(lambda _, a, b, then, otherwise: _lanewise(_select, a, b, then, otherwise))
_negate = _unary(ir.IRBuilder.fneg)


@overload(operator.neg, strict=False)
def _negative(a: Any) -> Any:
    return (lambda a: _negate(a)) if a == LANES else None


def _define_operator(build: Callable[..., Any], *operators: Any) -> None:
    apply = _binary(build)

    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if LANES in (a, b) else None

    for each in operators:
        overload(each, strict=False)(choose)


_define_operator(ir.IRBuilder.fadd, operator.add, operator.iadd)
_define_operator(ir.IRBuilder.fsub, operator.sub, operator.isub)
_define_operator(ir.IRBuilder.fmul, operator.mul, operator.imul)
_define_operator(ir.IRBuilder.fdiv, operator.truediv)
