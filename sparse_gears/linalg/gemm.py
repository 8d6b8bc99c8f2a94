"""`np.dot(left, right, out)` for the jitted loops, as one call of BLAS.

Numba's own compiles four cases anew for each layout, which is a third of a small first solve.
"""

from functools import reduce
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numba.np.linalg import call_xxgemm

from ..runtime.types import Array


def gemm(left: Array, right: Array, out: Array) -> None:
    """All three are contiguous matrices of one dtype, none is empty, and `out` is C-ordered."""
    np.dot(left, right, out)


@type_callable(gemm)
def _typed(_: Any) -> Any:
    def result(left: Any, right: Any, out: Any) -> Any:
        fit = all(array.is_contig and array.ndim == 2 and array.dtype == out.dtype for array in (left, right))
        return types.none if fit and out.ndim == 2 and out.layout == "C" else None

    return result


@lower_builtin(gemm, types.Array, types.Array, types.Array)
def _lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    operands = []  # the type, shape and address of each matrix in turn
    for numba_type, value in zip(signature.args, values, strict=True):
        array = context.make_array(numba_type)(context, builder, value)
        operands += [numba_type, cgutils.unpack_tuple(builder, array.shape), array.data]
    left, right, out = operands[1::3]
    pairs = (left[1], right[0]), (left[0], out[0]), (right[1], out[1])
    faults = [builder.icmp_signed("!=", one, other) for one, other in pairs]
    faults += [cgutils.is_scalar_zero(builder, length) for length, _ in pairs]
    with cgutils.if_unlikely(builder, reduce(builder.or_, faults)):
        context.call_conv.return_user_exc(builder, ValueError, ("the matrices are empty or do not fit",))
    call_xxgemm(context, builder, *operands)
    return context.get_dummy_value()
