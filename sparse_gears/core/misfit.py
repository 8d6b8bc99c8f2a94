"""‖K − S‖²/‖K‖² for an S in factors, accurate also when it is tiny, and without p×q storage.

‖K‖² − 2⟨K, S⟩ + ‖S‖² loses half the digits of a small distance. So the residual is formed in row
blocks where that is cheap. For a large sparse K it is summed over K's entries, and the rest, ‖S‖² less
the squares of S on those entries, is a difference taken in double-double arithmetic.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.double_double import add_gram, compare_entries, inner_product
from ..linalg.tall import row_chunks
from ..polynomials.polynomial import FactoredPolynomial
from ..polynomials.protocol import Coefficients
from ..runtime.rounding import EPSILON
from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix

_DOUBLE_DOUBLE_COST = 60  # of a product, against one in BLAS
_IDENTITY_LIMIT = 2048  # up to this size an operator is applied to every unit vector
_UNITS_AT_ONCE = 128
_PROBE_BLOCKS, _PROBE_WIDTH = 8, 8  # 64 probes give some tens of percent; in blocks, to bound the memory
_STANDARD_ERRORS = 3  # that are reported as the probes' error
_ROW_BLOCK_SIZE = 4096  # up to here the whole residual takes less time than loading the other method's code
_ROW_BLOCK_ENTRIES, _LEAST_HEIGHT = 1 << 19, 16  # 4 MB for each thread, but rows enough for a matrix product
_ENTRIES_PER_ROW = 16  # a guess, only for cutting a sparse block into tasks


class Misfit(NamedTuple):
    value: float
    error: float
    """An estimate of the absolute error in `value`."""


def accurate_misfit(K: Coefficients, S: FactoredPolynomial, weights: Array | None = None) -> Misfit:
    """For an S whose `weights[k]`·Sₖ approximate K/‖K‖. Random probes estimate it for a large operator."""
    scales = np.ones(K.degree + 1) if weights is None else weights
    if not K.has_entries:
        return misfit_from_products(K, lambda picked, block: S.apply(scales * picked, block))
    value = 0.0
    for power, scale in enumerate(scales):
        left, right = S.outer_terms(power, np.result_type(S.dtype, K.dtype))
        left *= scale
        value += product_misfit(K, power, left, right)
    return rounded(value)


def product_misfit(K: Coefficients, power: int, left: Array, right: Array) -> float:
    """‖Kₖ/‖K‖ − left·rightᵀ‖² for k = `power`. K must have entries, and the factors one dtype."""
    products_on_entries = K.entry_count / (K.degree + 1) + max(K.shape) * left.shape[1]
    if math.prod(K.shape) > max(_ROW_BLOCK_SIZE**2, _DOUBLE_DOUBLE_COST * products_on_entries):
        return _on_entries(K, power, left, right)
    return _in_row_blocks(K, power, left, right)


def rounded(value: float, size: float = 1.0) -> Misfit:
    """Each entry of the residual carries a rounding error of its own, from terms of that norm in all."""
    return Misfit(value, 4 * size * EPSILON * (math.sqrt(value) + size * EPSILON))


def _in_row_blocks(K: Coefficients, power: int, left: Array, right: Array) -> float:
    def square(first: int, block: Matrix, rows: slice) -> float:
        data = block[rows] if block.shape[0] > height else block
        residual = left[first:][rows][: data.shape[0]] @ right.T
        residual -= (data.toarray() if sp.issparse(data) else data) * K.scale
        return float(np.vdot(residual, residual).real)

    height, total = max(_LEAST_HEIGHT, _ROW_BLOCK_ENTRIES // K.shape[1]), 0.0
    for first, block in K.row_blocks(power):
        chunks = [slice(top, top + height) for top in range(0, block.shape[0], height)]
        total += sum(thread_map(partial(square, first, block), chunks))
    return total


def _on_entries(K: Coefficients, power: int, left: Array, right: Array) -> float:
    def compare(part: Callable[[Array], Array], left: Array, block: Matrix, rows: slice) -> list[float]:
        piece = block[rows]
        entries = piece.indptr.astype(np.int64), piece.indices.astype(np.int64), part(piece.data) * K.scale
        misfit, high, low = compare_entries(*entries, left[rows], right)
        return [misfit, -high, -low]

    parts: list[tuple[Callable[[Array], Array], Array]] = [(np.real, left)]
    if left.dtype.kind == "c":  # Re(a·b) and Im(a·b) are real inner products of pairs
        right = right.view(np.float64)
        parts = [(np.real, left.conj().view(np.float64)), (np.imag, (1j * left.conj()).view(np.float64))]
    right_gram, *left_grams = thread_map(_gram, [right, *(real_left for _, real_left in parts)])
    terms = [term for left_gram in left_grams for term in inner_product(*left_gram, *right_gram)]
    for first, block in K.row_blocks(power):
        for part, real_left in parts:
            work = partial(compare, part, real_left[first:], sp.csr_array(block))
            terms += chain(*thread_map(work, row_chunks(block.shape[0], _ENTRIES_PER_ROW)))
    return max(math.fsum(terms), 0.0)


def _gram(block: Array) -> tuple[Array, Array]:
    high, low = np.zeros((2, block.shape[1], block.shape[1]))
    add_gram(block, high, low)
    return high.ravel(), low.ravel()


def misfit_from_products(K: Coefficients, apply: Callable[[Array, Array], Array]) -> Misfit:
    """For any S, given as `Polynomial.apply`."""

    def squares(blocks: Iterator[Array]) -> Array:
        weights = np.eye(K.degree + 1)
        norms = []
        for block in blocks:
            products = np.split(K.multiply(block), K.degree + 1, axis=1)
            norms.append(
                sum(np.sum(abs(y - apply(w, block)) ** 2, 0) for y, w in zip(products, weights, strict=True))
            )
        return np.concatenate(norms)

    columns = K.shape[1]
    if columns <= _IDENTITY_LIMIT:
        units = (
            np.eye(columns, min(_UNITS_AT_ONCE, columns - first), -first)
            for first in range(0, columns, _UNITS_AT_ONCE)
        )
        return rounded(float(squares(units).sum()))
    rng = np.random.default_rng(0)  # the same probes each time, so that iterates can be compared
    samples = squares(rng.standard_normal((columns, _PROBE_WIDTH)) for _ in range(_PROBE_BLOCKS))
    value = float(samples.mean())
    return Misfit(
        value, _STANDARD_ERRORS * float(samples.std(ddof=1)) / math.sqrt(len(samples)) + rounded(value).error
    )
