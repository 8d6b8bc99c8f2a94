"""Cutting the rows of K into pieces for the workers of a cluster, and what a worker does with them."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.csr_product import multiply_rows
from ..runtime.errors import InputError
from ..runtime.types import Array, Matrix
from .disk import DiskCoefficients
from .protocol import Coefficients
from .stored import CsrFiles


class _CsrRows(NamedTuple):
    indptr: Array
    indices: Array
    data: Array


class Piece:
    """Consecutive rows of one coefficient: in a worker's memory, or where it finds them on disk."""

    def __init__(self, power: int, rows: slice, content: CsrFiles | _CsrRows | Array) -> None:
        self.power, self.rows, self.content = power, rows, content

    def __sizeof__(self) -> int:
        """For the worker's memory manager."""
        arrays = self.content if isinstance(self.content, _CsrRows) else [self.content]
        return sum(getattr(array, "nbytes", 0) for array in arrays)

    def multiply(self, scale: float, block: Array, span: slice, out: Array, at: int) -> None:
        """As `multiply_rows`: `out` has this piece's rows."""
        content = self.content
        if isinstance(content, np.ndarray):
            product = content @ np.ascontiguousarray(block[:, span]).view(content.dtype)
            np.multiply(product.view(block.dtype), scale, out=out[:, at : at + span.stop - span.start])
        elif isinstance(content, CsrFiles):
            if not content.stem.parent.is_dir():
                raise InputError(
                    f"a worker cannot see {content.stem.parent}; all workers need the store under that path"
                )
            for stored in content.blocks:
                rows = slice(stored.first_row - self.rows.start, stored.last_row - self.rows.start)
                content.multiply(stored, scale, block, span, out[rows], at)
        else:
            multiply_rows(*content, scale, block, span, out, at)


def deal(K: Coefficients, transposed: bool, shares: int) -> Iterator[tuple[int, Piece]]:
    """The pieces of K or of Kᵀ, each with its share. A share has a like part of each coefficient."""
    for power in range(K.degree + 1):
        # Begin with another share each time, for coefficients that have fewer pieces than there are shares.
        for number, piece in enumerate(_pieces(K, transposed, power, shares), start=power):
            yield number % shares, piece


def _pieces(K: Coefficients, transposed: bool, power: int, shares: int) -> Iterator[Piece]:
    if isinstance(K, DiskCoefficients) and (stored := K.transposed_files if transposed else K.files):
        for files in stored[power].split(shares):
            yield Piece(power, files.rows, files)
        return
    height = K.shape[1 if transposed else 0]
    for first, matrix in K.transposed_row_blocks(power) if transposed else K.row_blocks(power):
        for rows in _even_rows(matrix, math.ceil(shares * matrix.shape[0] / height)):
            yield Piece(power, slice(first + rows.start, first + rows.stop), _cut(matrix, rows))


def _even_rows(matrix: Matrix, count: int) -> list[slice]:
    """At most `count` ranges of rows with about equally many entries."""
    height = matrix.shape[0]
    work = np.arange(height + 1) + (matrix.indptr if sp.issparse(matrix) else 0)
    cuts = np.searchsorted(work, np.linspace(0, work[-1], count + 1))
    return [slice(*edges) for edges in pairwise(np.unique(cuts).tolist())]


def _cut(matrix: Matrix, rows: slice) -> _CsrRows | Array:
    if not sp.issparse(matrix):
        return np.ascontiguousarray(matrix[rows])
    indptr = matrix.indptr[rows.start : rows.stop + 1].astype(np.int64)
    entries = slice(indptr[0], indptr[-1])
    return _CsrRows(
        indptr - indptr[0], matrix.indices[entries].astype(np.int32, copy=False), matrix.data[entries]
    )
