"""Inverses of the normal matrix A = Σ FₖᴴFₖ, from factorizations.

A factorization cannot be interrupted, so each is first a `Plan`, which knows its cost and takes little room.

- The largest matrix B among the Fₖ alone: (BᴴB)⁻¹, from LU factors of B. That is exact if there is no other,
  and good if B outweighs the others on every vector, as a stiffness matrix does a mass matrix.
- A itself. Forming it squares the condition number, so singular values under about 10⁻⁷ of the largest
  are not told apart. If the least eigenvalues are a cluster, A − σI with σ just below them spreads it.
- The stack F = [F₀; …; F_d] without forming A: by QR if it is dense, and else by LU factors of

      ⎡ αI    F  ⎤ ⎡ y ⎤   ⎡  0 ⎤
      ⎣ Fᴴ  −βI  ⎦ ⎣ x ⎦ = ⎣ −r ⎦,    which gives x = α(A + αβI)⁻¹r.

  Rounding perturbs these blocks and not A, so singular values are told apart down to rounding.

Where a function takes a `scale`, the Fₖ are the given matrices times that, and ‖F‖ ≤ 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..runtime.rounding import KERNEL_ROUNDING, PRODUCT_ROUNDING, STEP_ROUNDING
from ..runtime.types import Array, Matrix
from .cost import flop_seconds, streaming_seconds
from .errors import UnsuitableError
from .lobpcg import BlockMap
from .normal_matrix import SHIFT, SparseNormalMatrix
from .sparse_lu import DenseLU, SparseLU, ordering_seconds
from .tall import frobenius_norm

LONGEST_FOR_SPEED = 20.0
"""Modelled seconds for a factorization that only saves time. Not even Ctrl-C is noticed during one, and the
limit also keeps its factors near a gigabyte."""

_ALPHA = 1e-12  # well above the rounding of ‖F‖ ≤ 1, which perturbs this block
_BETA = STEP_ROUNDING  # keeps a singular F from giving a zero pivot
_OUTWEIGHS = 4  # ‖FB⁻¹r‖/‖r‖ for a random r, up to which B stands for F; it is 1 at best
_EXACT_RESIDUAL = 1e-3  # factors count as exact if a solve leaves this, or a backward error of rounding
_SWAMPING = 1e10  # ‖B⁻¹r‖/‖r‖ past which the rounding in a solve hides every vector but the least
_LARGEST_GROWTH = 1e250  # of the same ratio; the second solve gets a vector of 1/β, or √m times that
_QR_PANEL = 32  # LAPACK's usual block size


@dataclass(frozen=True)
class Inverse:
    solve: BlockMap
    is_exact: bool = False
    """Whether it is A⁻¹ to rounding, also on the vectors of the least singular values."""
    solve_transposed: BlockMap | None = None
    """The same for the matrices Fₖᵀ, if these factors serve them too."""

    def __call__(self, block: Array) -> Array:
        return self.solve(block)


class Plan(NamedTuple):
    entry_count: float
    """Of the factors; infinite if that is far above what the caller allowed."""
    seconds: float
    """Modelled."""
    factorize: Callable[[], Inverse]
    """May raise UnsuitableError or LinAlgError."""


def is_below_rounding(value: float, diagonal: Array, x: Array) -> bool:
    """Whether xᴴAx = `value` is too small to be resolved once A, which has that diagonal, is formed."""
    return bool(value < 10 * SHIFT * (diagonal @ abs(x) ** 2))  # that is, within one digit of the shift


def normal_inverse_plan(W: Matrix, most_entries: float, is_accurate: bool = False) -> Plan:
    """(WᴴW)⁻¹ for one matrix W. If it `is_accurate`, WᴴW is not formed."""
    if not sp.issparse(W):
        return qr_plan([W], 1.0)
    W = sp.csr_array(W)
    if is_accurate:
        norm = _norm(W)
        plan = augmented_plan([W], 1 / norm, most_entries)
        return plan._replace(factorize=lambda: _scaled(plan.factorize(), 1 / norm**2))
    normal = W.conj().T @ W
    normal = normal + sp.diags_array(SHIFT * normal.diagonal().real + KERNEL_ROUNDING)
    dense = _cholesky_plan(normal)
    if dense.seconds < ordering_seconds(normal.nnz) and dense.entry_count <= most_entries:
        return dense  # LAPACK is done before SuperLU would have its ordering
    factors = SparseLU(normal, most_entries, on_diagonal=True, is_mesh=False)
    return _lu_plan(factors, lambda: Inverse(factors.solve))


# The largest matrix alone.


def largest_matrix_plan(
    matrices: Sequence[Matrix], scale: float, columns: int, most_entries: float, is_mesh: bool
) -> Plan:
    """For an iteration on a block of that many columns. None of the matrices may be zero."""
    B = scale * max(matrices, key=_norm)
    size, dtype = B.shape[0], B.dtype
    factors: SparseLU | DenseLU
    if sp.issparse(B):
        B = B + _BETA * abs(B.data).max() * sp.eye_array(size, format="csr")
        factors = SparseLU(B, most_entries, on_diagonal=_has_strong_diagonal(B), is_mesh=is_mesh)
    else:
        factors = DenseLU(B)

    def tested_inverse() -> Inverse:
        r = np.random.default_rng(0).standard_normal((size, 1)).astype(dtype) / size**0.5
        with np.errstate(all="ignore"):  # B may be singular
            z = factors.solve(r)
            growth, images = frobenius_norm(z), np.hstack([matrix @ z for matrix in matrices]) * scale
            allowed_residual = _EXACT_RESIDUAL + PRODUCT_ROUNDING * growth
            is_exact = len(matrices) == 1 and frobenius_norm(images - r) < allowed_residual < np.inf
            if not (is_exact or frobenius_norm(images) <= _OUTWEIGHS):
                raise UnsuitableError("no coefficient outweighs the others")
        if growth > _LARGEST_GROWTH:
            raise UnsuitableError("its solves could overflow")
        if columns > 1 and growth > _SWAMPING:
            raise UnsuitableError("a null vector would swamp all others")
        damping = max(1.0, _BETA * growth)  # convection can make B so singular that two solves overflow

        def solve(block: Array) -> Array:
            return factors.solve(factors.solve(block, adjoint=True) / damping) / damping

        def solve_transposed(block: Array) -> Array:
            return factors.solve(factors.solve(block.conj()) / damping, adjoint=True).conj() / damping

        return Inverse(solve, is_exact, solve_transposed)

    return _lu_plan(factors, tested_inverse)


def is_ruled_by_stiffness(matrices: Sequence[Matrix]) -> bool:
    """Whether the largest of these sparse matrices is like a Laplacian, and may outweigh the others.

    A is then of fourth order, where multigrid needs hundreds of steps.
    """
    *others, B = sorted(matrices, key=_norm)
    size, norm = B.shape[0], _norm(B)
    is_alone = all(_norm(other) * size**0.5 <= norm for other in others)
    has_small_row_sums = frobenius_norm(B @ np.ones(size)) <= norm / 10  # they vanish but at the boundary
    return is_alone and has_small_row_sums and _has_strong_diagonal(B)


def _has_strong_diagonal(B: Matrix) -> bool:
    """Whether no entry is over twice the diagonal one in its column, so that LU needs no row exchanges."""
    return bool(np.all(2 * abs(B.diagonal()) >= abs(B).max(axis=0).toarray()))


# A itself.


def normal_plan(normal: SparseNormalMatrix, most_entries: float, shift: float = 0.0) -> Plan:
    """For A − `shift`·I."""
    matrix = normal.matrix()
    matrix.setdiag(matrix.diagonal() - shift)
    factors = SparseLU(matrix, most_entries, on_diagonal=True, is_mesh=normal.is_mesh)
    return _lu_plan(factors, lambda: Inverse(normal.with_hubs(factors.solve)))


def _cholesky_plan(normal: Matrix) -> Plan:
    """Dense factors of a sparse normal matrix."""
    size, dtype = normal.shape[0], normal.dtype

    def factorize() -> Inverse:
        R = scipy.linalg.cho_factor(normal.toarray(order="F"), overwrite_a=True, check_finite=False)[0]
        return Inverse(partial(_solve_by_factor, R))

    return Plan(size**2 / 2, flop_seconds(size**3 / 3, dtype) + streaming_seconds(size**2, dtype), factorize)


# The stack.


def augmented_plan(matrices: Sequence[Matrix], scale: float, most_entries: float) -> Plan:
    stack = sp.vstack(matrices, format="csr") * scale
    stack = stack[np.diff(stack.indptr) > 0]
    height, size = stack.shape
    blocks = [[_ALPHA * sp.eye_array(height), stack], [stack.conj().T, -_BETA * sp.eye_array(size)]]
    factors = SparseLU(sp.block_array(blocks), most_entries, on_diagonal=False, is_mesh=False)

    def solve(block: Array) -> Array:
        right = np.vstack([np.zeros((height, block.shape[1])), block / -_ALPHA])
        return factors.solve(right)[height:]

    return _lu_plan(factors, lambda: Inverse(solve, factors.is_exact()))


def qr_plan(matrices: Sequence[Array], scale: float) -> Plan:
    height, size = matrices[0].shape
    seconds = flop_seconds(2 * len(matrices) * height * size**2, matrices[0].dtype)
    return Plan(size**2, seconds, lambda: Inverse(dense_inverse(matrices, scale, KERNEL_ROUNDING), True))


def dense_inverse(matrices: Sequence[Array], scale: float, shift: float) -> BlockMap:
    """(A + `shift`·I)⁻¹ = (RᴴR)⁻¹, with R updated by one Fₖ at a time. They may have any height."""
    size = matrices[0].shape[1]
    R = np.eye(size, dtype=matrices[0].dtype, order="F") * shift**0.5
    update = scipy.linalg.get_lapack_funcs("tpqrt", [R])
    for matrix in matrices:
        rows = np.multiply(matrix, scale, order="F")
        R = update(0, min(_QR_PANEL, size), R, rows, overwrite_a=True, overwrite_b=True)[0]
    return partial(_solve_by_factor, R)


def _solve_by_factor(R: Array, block: Array) -> Array:
    """(RᴴR)⁻¹ times the block. `cho_solve` packs R for matrix products, which is slow for a single column."""
    if block.shape[1:] != (1,):
        return scipy.linalg.cho_solve((R, False), block, check_finite=False)
    solve = scipy.linalg.get_blas_funcs("trsv", [R, block])
    return solve(R, solve(R, block[:, 0], trans=2))[:, None]


def _lu_plan(factors: SparseLU | DenseLU, inverse: Callable[[], Inverse]) -> Plan:
    """`inverse` is called once the factors are formed."""

    def factorize() -> Inverse:
        factors.factorize()
        return inverse()

    return Plan(factors.entry_count, factors.seconds, factorize)


def _scaled(inverse: Inverse, factor: float) -> Inverse:
    return replace(inverse, solve=lambda block: factor * inverse(block))


def _norm(matrix: Matrix) -> float:
    return frobenius_norm(matrix.data if sp.issparse(matrix) else matrix)
