"""Plain pointers into arrays. Short loops run twice as fast without slices and index checks."""

from typing import Any

from numba import types
from numba.extending import intrinsic

#: For annotations: the type exists only inside compiled code.
Pointer = Any


@intrinsic
def at(_: Any, array: Any, first: Any) -> Any:
    """Like `array[first:]`, for indices that are not negative."""

    def emit(context: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit
