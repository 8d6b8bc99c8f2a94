"""Rows of a CSR matrix times a tall block.

The product waits on memory, since each entry fetches a random row of the block. So the rows are
prefetched, and the sum stays in vector registers, which takes a jitted loop for each block width.
Numba's own loop for this was no faster than SciPy's, hence the inner loop in LLVM IR.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..runtime.errors import InputTypeError
from ..runtime.types import Array
from .jit import IS_COMPILING, jit, read_only

_PANEL = 24  # doubles of a row that one loop sums: for complex entries, 12 of AVX2's 16 registers
_LOOKAHEAD = 96  # entries between a prefetch and its use: about as long as memory takes to answer
_INTO_L2 = 2  # L2 can wait on more misses at once than L1: nearly twice as fast on scattered entries
_DOUBLES_PER_LINE = 8  # of the cache
_REAL, _COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)
_DTYPE_PAIRS = {(_REAL, _REAL), (_REAL, _COMPLEX), (_COMPLEX, _COMPLEX)}  # of the matrix and the block


def as_operand(block: Array, dtype: np.dtype) -> Array:
    """`block` in C order and in double precision, complex if it or the matrix's `dtype` is."""
    block = np.asarray(block)
    if block.dtype.kind not in "biufc":
        raise InputTypeError(f"a product needs an array of numbers, not of {block.dtype}")
    return np.ascontiguousarray(block, complex if "c" in (block.dtype.kind, dtype.kind) else float)


def multiply_rows(
    indptr: Array, indices: Array, data: Array, scale: float, block: Array, span: slice, out: Array, at: int
) -> None:
    """Set `out[:, at:at + width] = scale * A @ block[:, span]`, on one thread and without the GIL.

    `indptr` (int64) has an entry more than `out` has rows, and may be a slice of a longer one. `block` and
    `out` are C-contiguous and of one dtype, complex if `data` is. That much is checked. The caller must
    see to the values in `indptr` and `indices` (int32), and that `block` has a row for each column of A.
    """
    width = span.stop - span.start
    if not width or not len(out):
        return
    _check_layout(indptr, indices, data, block, span, out, at)
    if not IS_COMPILING:
        entries = slice(indptr[0], indptr[-1])
        rows = sp.csr_array((data[entries], indices[entries], indptr - indptr[0]), (len(out), len(block)))
        out[:, at : at + width] = scale * (rows @ block[:, span])
        return
    doubles = block.itemsize // 8
    first, last = span.start * doubles, span.stop * doubles
    matrix = read_only(indptr), read_only(indices), read_only(data.view(np.float64))
    source, target = read_only(block.view(np.float64)), out.view(np.float64)
    for column in range(first, last, _PANEL):
        loop = _panel_loop(min(_PANEL, last - column), data.dtype.kind == "c")
        loop(*matrix, scale, source, column, target, at * doubles + column - first)


def _check_layout(
    indptr: Array, indices: Array, data: Array, block: Array, span: slice, out: Array, at: int
) -> None:
    """The loop computes addresses itself, so a wrong shape or type would be a crash or a wrong number."""
    fits = (
        block.ndim == out.ndim == 2
        and block.dtype == out.dtype
        and (data.dtype, block.dtype) in _DTYPE_PAIRS
        and indices.dtype == np.int32
        and all(array.flags.c_contiguous for array in (indices, data, block, out))
        and len(indptr) == len(out) + 1
        and 0 <= indptr[0] <= indptr[-1] <= len(indices) == len(data)
        and 0 <= span.start <= span.stop <= block.shape[1]
        and 0 <= at <= out.shape[1] - (span.stop - span.start)
    )
    if not fits:
        raise ValueError(
            f"{len(indptr) - 1} rows of {data.dtype} times columns {span.start}:{span.stop} of a "
            f"{block.dtype} block {block.shape} do not fit a {out.dtype} block {out.shape} from column {at}"
        )


@cache
def _panel_loop(width: int, is_complex: bool) -> Callable[..., None]:
    """The jitted loop for `width` doubles of each row; complex numbers come as pairs of doubles."""

    def panel(
        indptr: Array,
        indices: Array,
        data: Array,
        scale: float,
        block: Array,
        column: int,
        out: Array,
        at: int,
    ) -> None:
        source, stride = block.ctypes.data + 8 * column, block.shape[1]
        for row in range(out.shape[0]):
            target = out.ctypes.data + 8 * (row * out.shape[1] + at)
            begin, end = indptr[row], indptr[row + 1]
            _row_product(width, is_complex, indices, data, begin, end, scale, source, stride, target)

    # Numba names cache files and symbols after the function.
    panel.__name__ = panel.__qualname__ = f"panel_{'complex' if is_complex else 'real'}_{width}"
    return jit(panel)


@intrinsic(prefer_literal=True)
def _row_product(
    _: Any, width: Any, is_complex: Any, indices: Any, data: Any, begin: Any, end: Any, scale: Any,
    source: Any, stride: Any, target: Any,
) -> Any:  # fmt: skip
    """Sum `scale`·data[e]·(row indices[e] of the block) over begin ≤ e < end.

    `source` is the address of the block's first row, and the sum is stored at the address `target`.
    """
    if not (isinstance(width, types.IntegerLiteral) and isinstance(is_complex, types.BooleanLiteral)):
        return None
    lanes = width.literal_value
    parts = 2 if is_complex.literal_value else 1  # doubles in an entry of the matrix
    i32, i64, double = ir.IntType(32), ir.IntType(64), ir.DoubleType()
    vector = ir.VectorType(double, lanes)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        columns = context.make_array(indices)(context, builder, arguments[2])
        values = context.make_array(data)(context, builder, arguments[3]).data
        first, stop, factor, block, row_stride, out = arguments[4:]
        block = builder.inttoptr(block, double.as_pointer())
        last_entry = builder.sub(columns.nitems, i64(1))
        byte_pointer = ir.IntType(8).as_pointer()
        prefetch = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), [byte_pointer, i32, i32, i32]), "llvm.prefetch.p0"
        )

        def shuffled(value: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(value, value, ir.VectorType(i32, lanes)(order))

        def spread(scalar: Any) -> Any:
            return shuffled(builder.insert_element(vector(None), scalar, i32(0)), [0] * lanes)

        def block_row(entry: Any) -> Any:
            column = builder.zext(builder.load(builder.gep(columns.data, [entry])), i64)
            return builder.gep(block, [builder.mul(column, row_stride)])

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(parts)]
        with cgutils.for_range_slice(builder, first, stop, i64(1)) as (entry, _):
            ahead = builder.add(entry, i64(_LOOKAHEAD))
            ahead = block_row(builder.select(builder.icmp_signed("<", ahead, last_entry), ahead, last_entry))
            for offset in sorted({*range(0, lanes, _DOUBLES_PER_LINE), lanes - 1}):
                address = builder.bitcast(builder.gep(ahead, [i64(offset)]), byte_pointer)
                builder.call(prefetch, [address, i32(0), i32(_INTO_L2), i32(1)])
            row = builder.load(builder.bitcast(block_row(entry), vector.as_pointer()), align=8)
            for part, total in enumerate(sums):
                position = builder.add(builder.mul(entry, i64(parts)), i64(part))
                term = builder.fmul(
                    spread(builder.load(builder.gep(values, [position]))), row, flags=["contract"]
                )
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        product = builder.load(sums[0])
        if parts == 2:  # add i times the sum weighted by the imaginary parts
            swapped = shuffled(builder.load(sums[1]), [lane ^ 1 for lane in range(lanes)])
            product = builder.fadd(product, builder.fmul(swapped, vector([-1.0, 1.0] * (lanes // 2))))
        builder.store(
            builder.fmul(product, spread(factor)), builder.inttoptr(out, vector.as_pointer()), align=8
        )

    index = address = types.int64
    arguments = width, is_complex, indices, data, index, index, types.float64, address, index, address
    return types.void(*arguments), emit
