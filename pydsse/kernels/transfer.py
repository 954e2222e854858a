"""Moves snapshots between C-ordered `(snapshots, columns)` arrays and lane buffers.

A last, short group of snapshots is padded by repeating the final one. An array with a single
row serves every snapshot.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pydsse.arrays import Complexes, Floats, Ints
from pydsse.kernels.compiler import routine
from pydsse.kernels.lanes import LANES, VECTOR, WIDTH, number_in, view


def _cells(
    context: Any, builder: Any, signature: Any, args: Any, count: int
) -> list[tuple[Any, Any]]:
    """Each lane's number, and its address in one column of the rows from `first` on."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    first, column = args[1:3]
    last = builder.sub(cgutils.unpack_tuple(builder, array.shape)[0], first.type(1))
    cells = []
    for lane in range(count):
        row = builder.add(first, first.type(lane))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        cell = cgutils.get_item_pointer(context, builder, signature.args[0], array, [row, column])
        cells.append((ir.IntType(32)(lane), cell))
    return cells


@intrinsic
def _gather(_: Any, source: Any, first: Any, column: Any, like: Any) -> Any:
    """An entry for the buffer `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if number_in(like) != LANES:
            return builder.load(_cells(context, builder, signature, args, 1)[0][1])
        lanes = VECTOR(ir.Undefined)
        for lane, cell in _cells(context, builder, signature, args, WIDTH):
            lanes = builder.insert_element(lanes, builder.load(cell), lane)
        return lanes

    return number_in(like)(source, types.intp, types.intp, like), emit


@intrinsic
def _scatter(_: Any, target: Any, first: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_one = lanes != LANES
        # Backwards, so that the final snapshot overwrites its padding.
        for lane, cell in _cells(context, builder, signature, args, 1 if is_one else WIDTH)[::-1]:
            builder.store(args[3] if is_one else builder.extract_element(args[3], lane), cell)
        return context.get_dummy_value()

    return types.none(target, types.intp, types.intp, lanes), emit


@routine
def load(source: Floats, first: int, lanes: Floats) -> None:
    for column in range(source.shape[1]):
        view(lanes)[column] = _gather(source, first, column, lanes)


@routine
def store(lanes: Floats, target: Floats, first: int) -> None:
    for column in range(target.shape[1]):
        _scatter(target, first, column, view(lanes)[column])


@routine
def load_to(source: Floats, first: int, lanes: Floats, place: Ints) -> None:
    """As `load`, but each column goes to its `place` among the lanes."""
    for column in range(source.shape[1]):
        view(lanes)[place[column]] = _gather(source, first, column, lanes)


@routine
def store_from(lanes: Floats, place: Ints, target: Floats, first: int) -> None:
    for column in range(target.shape[1]):
        _scatter(target, first, column, view(lanes)[place[column]])


def pairs(voltage: Complexes) -> Floats:
    """Complex `(snapshots, nodes)` as real `(snapshots, 2·nodes)`, sharing memory."""
    return voltage.view(float)
