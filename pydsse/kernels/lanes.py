"""A SIMD number for numba: `WIDTH` doubles, one for each snapshot, that compute as one.

With it a kernel reads like scalar code and runs on vector registers. `view(buffer)[i]` is
row i of a `(length, WIDTH)` buffer. A view does not keep its buffer alive, so buffers are
made in Python and passed in.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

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


class _ViewType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="LanesView")


LANES, _VIEW = _LanesType(), _ViewType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(_ViewType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR.as_pointer())
)


def buffer(length: int) -> Floats:
    """A zeroed `(length, WIDTH)` array that starts on a cache line, or on a huge page if large.

    Numpy asks for huge pages from a size of two of them, and they spare most page faults.
    """
    is_large = 8 * length * WIDTH > _HUGE_PAGE // 4
    alignment = _HUGE_PAGE if is_large else _CACHE_LINE
    raw = np.zeros(length * WIDTH + 2 * alignment // 8)
    skip = -raw.ctypes.data % alignment // 8
    return raw[skip : skip + length * WIDTH].reshape(length, WIDTH)


@intrinsic
def view(_: Any, array: Any) -> Any:
    """See a buffer as an array of lanes."""

    def emit(context: Any, builder: Any, __: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(data, VECTOR.as_pointer())

    return _VIEW(array), emit


@intrinsic
def _advance(_: Any, base: Any, count: Any) -> Any:
    return _VIEW(base, types.intp), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def _load(_: Any, base: Any) -> Any:
    return LANES(base), lambda _, builder, __, args: builder.load(args[0], align=8)


@intrinsic
def _store(_: Any, base: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, args: Any) -> Any:
        builder.store(args[1], args[0], align=8)
        return context.get_dummy_value()

    return types.none(base, value), emit


@overload(operator.getitem, strict=False)
def _getitem(base: Any, index: Any) -> Any:
    return (lambda base, index: _load(_advance(base, index))) if base == _VIEW else None


@overload(operator.setitem, strict=False)
def _setitem(base: Any, index: Any, value: Any) -> Any:
    if base != _VIEW:
        return None
    return lambda base, index, value: _store(_advance(base, index), splat(value))


@overload(operator.add, strict=False)
def _offset(base: Any, count: Any) -> Any:
    """`view + n` is the view that starts n entries later."""
    return (lambda base, count: _advance(base, count)) if base == _VIEW else None


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(VECTOR(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)([0] * WIDTH))


def _lanewise(build: Callable[..., Any], *kinds: Any) -> Any:
    """Signature and code of an operation whose scalar arguments are spread over the lanes."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pairs = zip(args, kinds, strict=True)
        return build(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return LANES(*kinds), emit


def _call(builder: Any, name: str, *args: Any) -> Any:
    signature = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _llvm(name: str) -> Callable[..., Any]:
    return lambda builder, *args: _call(builder, f"llvm.{name}.v{WIDTH}f64", *args)


def _unary(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _lanewise(build, a))


def _binary(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _lanewise(build, a, b))


def _atan2(builder: Any, y: Any, x: Any) -> Any:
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
        operands = [_DOUBLE(-0.0)] * (name == "fadd") + [args[0]]
        signature = ir.FunctionType(_DOUBLE, [each.type for each in operands])
        llvm_name = f"llvm.vector.reduce.{name}.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, signature, llvm_name)
        return builder.call(function, operands, fastmath=("reassoc",))

    return intrinsic(lambda _, a: (types.float64(a), emit))


lane_sum = _across_lanes("fadd")
#: It passes over NaN.
lane_max = _across_lanes("fmax")
splat = _unary(lambda _, a: a)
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
