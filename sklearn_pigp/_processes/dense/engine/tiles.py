"""Cholesky's factor and its inverse, for matrices so small that LAPACK is far below its peak.

This is a blocked Cholesky factorisation, which takes four rows at a time and builds the inverse in
the same pass. Nearly all the work is one operation, on a tile that stays in the processor's vector
registers. Matrices are square and padded to whole tiles, and only the upper triangles of symmetric
ones count.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...._base.compiling import compiled, inlined
from ...._base.types import Array
from .plan import HEIGHT, WIDTH


def _typed(typing: Any, target: Any, left: Any, right: Any, stride: Any, n: Any) -> Any:
    """target[i, j] −= Σₖ left[k, i] right[k, j] over one tile, for flat views that start at it.

    This is written for LLVM directly, since Numba does not keep a tile in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, size = ir.VectorType(ir.DoubleType(), WIDTH), arguments[3].type
        target, left, right = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:3], arguments[:3], strict=True)
        )

        def line(start: Any, index: Any) -> Any:
            return builder.gep(start, [builder.mul(index, arguments[3])])

        def whole(pointer: Any) -> Any:
            return builder.bitcast(pointer, vector.as_pointer())

        places = [whole(line(target, size(i))) for i in range(HEIGHT)]
        sums = [cgutils.alloca_once_value(builder, builder.load(p, align=8)) for p in places]
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
        with cgutils.for_range(builder, arguments[4]) as loop:
            across = builder.load(whole(line(right, loop.index)), align=8)
            for i, total in enumerate(sums):
                factor = builder.load(builder.gep(line(left, loop.index), [size(i)]))
                lone = builder.insert_element(vector(None), factor, ir.IntType(32)(0))
                repeated = builder.shuffle_vector(lone, lone, everywhere)
                product = builder.fmul(repeated, across, flags=["contract"])
                builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
        for total, place in zip(sums, places, strict=True):
            builder.store(builder.load(total), place, align=8)
        return context.get_dummy_value()

    return types.void(target, left, right, types.intp, types.intp), generate


_subtract_products: Any = intrinsic(_typed)


@compiled
def factorise(upper: Array, inverse: Array, size: int) -> None:
    """Replace K by Lᵀ, and put L⁻¹ in `inverse`. NaN results if K is not positive definite."""
    stride = upper.shape[1]
    for i in range(0, size, HEIGHT):
        for row in range(i, i + HEIGHT):
            for column in range(stride):
                inverse[row, column] = 0.0
            inverse[row, row] = 1.0
        start, end = i - i % WIDTH, i - i % WIDTH + WIDTH
        for j in range(start, size, WIDTH):
            _subtract_products(upper[i, j:], upper[0, i:], upper[0, j:], stride, i)
        for j in range(0, i, WIDTH):
            _subtract_products(inverse[i, j:], upper[j, i:], inverse[j, j:], stride, i - j)
        corner = _corner(upper, i)
        _eliminate(corner, upper, i, start, size)
        _eliminate(corner, inverse, i, 0, end)


@compiled
def minus_precision(inverse: Array, first: int, end: int, into: Array) -> None:
    """Put −Σ wᵀw in `into`, summed over the rows w of L⁻¹ from `first` to `end`.

    Over all the rows, that is −K⁻¹.
    """
    stride = inverse.shape[1]
    for i in range(0, end, HEIGHT):
        for row in range(i, i + HEIGHT):
            for column in range(stride):
                into[row, column] = 0.0
        for j in range(i - i % WIDTH, end, WIDTH):
            k = max(i, j, first)
            if k < end:
                _subtract_products(into[i, j:], inverse[k, i:], inverse[k, j:], stride, end - k)


@compiled
def _corner(upper: Array, i: int) -> tuple[float, ...]:
    """The factor of the four rows' own block: its reciprocal pivots, then what lies above them."""
    a, b, c, d = upper[i, i:], upper[i + 1, i:], upper[i + 2, i:], upper[i + 3, i:]
    p = 1 / math.sqrt(a[0])
    ab, ac, ad = a[1] * p, a[2] * p, a[3] * p
    q = 1 / math.sqrt(b[1] - ab * ab)
    bc, bd = (b[2] - ab * ac) * q, (b[3] - ab * ad) * q
    r = 1 / math.sqrt(c[2] - ac * ac - bc * bc)
    cd = (c[3] - ac * ad - bc * bd) * r
    return p, q, r, 1 / math.sqrt(d[3] - ad * ad - bd * bd - cd * cd), ab, ac, ad, bc, bd, cd


@inlined
def _eliminate(corner: tuple[float, ...], matrix: Array, i: int, begin: int, end: int) -> None:
    """Solve four rows of `matrix` by their triangular `corner`, in columns `begin` to `end`."""
    p, q, r, s, ab, ac, ad, bc, bd, cd = corner
    a, b = matrix[i, begin:], matrix[i + 1, begin:]
    c, d = matrix[i + 2, begin:], matrix[i + 3, begin:]
    for j in range(end - begin):
        a[j] = first = a[j] * p
        b[j] = second = (b[j] - ab * first) * q
        c[j] = third = (c[j] - ac * first - bc * second) * r
        d[j] = (d[j] - ad * first - bd * second - cd * third) * s
