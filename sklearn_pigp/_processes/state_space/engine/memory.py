"""The sizes of the state, and room for it, in a form that the compiler can see through.

A `layout` has a row for each block of the state: its start, its order, and whether it rotates. A
tuple instead stands for one block that does not, of the tuple's length. That length is part of the
type, so every loop is then unrolled and the state stays in registers.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

# The implementations below cannot carry annotations, which a strict overload would compare.
_OVERLOAD: dict[str, Any] = {"jit_options": {"forceinline": True, "_nrt": False}, "strict": False}


def n_blocks(layout: Any) -> int:
    """The number of blocks in the state. Only compiled code can call this."""
    raise NotImplementedError


def block_of(layout: Any, index: int) -> tuple[int, int, int]:
    """A block's start, its order, and whether it rotates. Only compiled code can call this."""
    raise NotImplementedError


@overload(n_blocks, **_OVERLOAD)
def _n_blocks(layout: Any) -> Any:
    if isinstance(layout, types.BaseTuple):
        return lambda layout: 1
    return lambda layout: len(layout)


@overload(block_of, **_OVERLOAD)
def _block_of(layout: Any, index: Any) -> Any:
    if isinstance(layout, types.BaseTuple):
        return lambda layout, index: (0, len(layout), 0)
    return lambda layout, index: (layout[index, 0], layout[index, 1], layout[index, 2])


def _room(_: Any, layout: Any, spare: Any) -> Any:
    """A pointer to a square's worth of floats: on the stack for a tuple, or else to `spare`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(layout, types.BaseTuple):
            number = context.get_value_type(types.float64)
            return cgutils.alloca_once(builder, number, size=len(layout) ** 2 + 2)
        return context.make_array(spare)(context, builder, arguments[1]).data

    return types.CPointer(types.float64)(layout, spare), generate


room: Any = intrinsic(_room)
