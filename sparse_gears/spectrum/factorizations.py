"""Inverses of A = Σ FₖᴴFₖ from factorizations, for inputs that multigrid does not suit.

Each is a `Plan` first, which knows its cost and has allocated little.

- The largest coefficient B alone: (BᴴB)⁻¹, from LU factors of B. It is exact if F has one coefficient, and
  good if B outweighs the others on every vector, as a stiffness matrix does a mass matrix.
- A itself. Forming it squares the condition number, so singular values under about 10⁻⁷ of the largest
  are not told apart. If the lowest eigenvalues are a cluster, A − σI with σ just below them spreads it.
  Where A is sparse but well filled, dense Cholesky factors come sooner than sparse ones.
- The stack F = [F₀; …; F_d] without forming A: by QR if it is dense, and else by LU factors of

      ⎡ αI    F  ⎤ ⎡ y ⎤   ⎡  0 ⎤
      ⎣ Fᴴ  −βI  ⎦ ⎣ x ⎦ = ⎣ −r ⎦,    which gives x = α(A + αβI)⁻¹r.

  Rounding perturbs these blocks and not A, so singular values are told apart down to rounding.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..linalg.cost import flop_seconds, streaming_seconds
from ..linalg.lobpcg import BlockMap
from ..linalg.sparse_lu import DenseLU, SparseLU
from ..linalg.tall import frobenius_norm
from ..runtime.types import Array, Matrix
from .normal_matrix import SparseNormalMatrix, UnsuitableError

_ALPHA = 1e-12  # well above the rounding of ‖F‖ ≤ 1, which perturbs this block
_BETA = 1e-15  # keeps a singular F from giving a zero pivot; αβ is a squared singular value at rounding
_STRONG_DIAGONAL = 0.5  # of each column's largest entry; LU then does without row exchanges
_BALANCED = 0.1  # of its norm, for the row sums of a Laplacian: they vanish but at the boundary
_OUTWEIGHS = 4  # ‖FB⁻¹r‖/‖r‖ for a random r, up to which B stands for F; it is 1 at best
# The factors count as exact if a solve has a small relative residual, or a backward error of rounding.
_ACCURATE = 1e-3
_BACKWARD = 1e-14
_SWAMPING = 1e10  # ‖B⁻¹r‖/‖r‖ past which the rounding in a solve hides every vector but the lowest
_QR_PANEL = 32  # LAPACK's usual block size


class TransposedLU:
    """The factors of B, as those of −Bᵀ, which is the same coefficient on the other side."""

    seconds = 0.0

    def __init__(self, factors: "SparseLU | DenseLU | TransposedLU") -> None:
        self._factors = factors
        self.entry_count: float = factors.entry_count

    def factorize(self) -> None:
        """That has been done."""

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        return -self._factors.solve(block.conj(), adjoint=not adjoint).conj()


class Inverse(NamedTuple):
    solve: BlockMap
    is_exact: bool
    """Whether it is A⁻¹, to rounding and up to a factor."""
    for_other_side: TransposedLU | None = None


class Plan(NamedTuple):
    entry_count: float
    seconds: float
    carry_out: Callable[[], Inverse]
    """May raise UnsuitableError or LinAlgError."""


def is_ruled_by_stiffness(F: Sequence[Matrix]) -> bool:
    """Whether the largest of these sparse coefficients is like a Laplacian, and may outweigh the others.

    A is then of fourth order, where multigrid needs hundreds of steps.
    """
    *others, B = sorted(F, key=_norm)
    size, norm = B.shape[0], _norm(B)
    is_alone = all(_norm(other) * size**0.5 <= norm for other in others)
    return is_alone and frobenius_norm(B @ np.ones(size)) <= _BALANCED * norm and _has_strong_diagonal(B)


def _norm(matrix: Matrix) -> float:
    return frobenius_norm(matrix.data if sp.issparse(matrix) else matrix)


def _has_strong_diagonal(B: Matrix) -> bool:
    return bool(np.all(abs(B.diagonal()) >= _STRONG_DIAGONAL * abs(B).max(axis=0).toarray()))


def largest_coefficient_plan(
    F: Sequence[Matrix],
    scale: float,
    columns: int,
    most_entries: float,
    given: TransposedLU | None,
    is_mesh: bool,
) -> Plan:
    """`F` holds the coefficients that are not zero, and `scale` gives them the norm 1 or less."""
    B = max(F, key=_norm)
    size, dtype = B.shape[0], B.dtype
    factors: SparseLU | DenseLU | TransposedLU
    if given is not None:
        factors = given
    elif sp.issparse(B):
        B = scale * (B + _BETA * abs(B.data).max() * sp.eye_array(size, format="csr"))
        factors = SparseLU(B, most_entries, on_diagonal=_has_strong_diagonal(B), is_mesh=is_mesh)
    else:
        factors = DenseLU(scale * B)

    def carry_out() -> Inverse:
        factors.factorize()
        r = np.random.default_rng(0).standard_normal((size, 1)).astype(dtype) / size**0.5
        with np.errstate(all="ignore"):  # B may be singular
            growth = frobenius_norm(z := factors.solve(r))
            images = np.hstack([matrix @ z for matrix in F]) * scale
            is_exact = len(F) == 1 and frobenius_norm(images - r) < _ACCURATE + _BACKWARD * growth < np.inf
            if not (is_exact or frobenius_norm(images) <= _OUTWEIGHS):
                raise UnsuitableError("no coefficient outweighs the others")
        if columns > 1 and growth > _SWAMPING:
            raise UnsuitableError("a null vector would swamp all others")
        damping = max(1.0, _BETA * growth)  # convection can make B singular far beyond rounding

        def solve(block: Array) -> Array:
            return factors.solve(factors.solve(block, adjoint=True) / damping) / damping

        return Inverse(solve, is_exact, TransposedLU(factors))

    return Plan(factors.entry_count, factors.seconds, carry_out)


def normal_plan(normal: SparseNormalMatrix, shift: float, most_entries: float) -> Plan:
    matrix = normal.matrix()
    matrix.setdiag(matrix.diagonal() - shift)
    factors = SparseLU(matrix, most_entries, on_diagonal=True, is_mesh=normal.is_mesh)

    def carry_out() -> Inverse:
        factors.factorize()
        return Inverse(normal.with_hubs(factors.solve), False)

    return Plan(factors.entry_count, factors.seconds, carry_out)


def cholesky_plan(normal: Matrix, shifts: Array) -> Plan:
    """Dense factors of a sparse normal matrix, with `shifts` added to its diagonal."""
    size, dtype = normal.shape[0], normal.dtype

    def carry_out() -> Inverse:
        matrix = normal.toarray(order="F")
        matrix[np.diag_indices(size)] += shifts
        R = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)[0]
        return Inverse(partial(_solve_by_factor, R), False)

    return Plan(size**2 / 2, flop_seconds(size**3 / 3, dtype) + streaming_seconds(size**2, dtype), carry_out)


def augmented_plan(F: Sequence[Matrix], scale: float, most_entries: float) -> Plan:
    stack = sp.vstack(F, format="csr") * scale
    stack = stack[np.diff(stack.indptr) > 0]
    height, size = stack.shape
    blocks = [[_ALPHA * sp.eye_array(height), stack], [stack.conj().T, -_BETA * sp.eye_array(size)]]
    factors = SparseLU(sp.block_array(blocks), most_entries, on_diagonal=False, is_mesh=False)

    def solve(block: Array) -> Array:
        right = np.vstack([np.zeros((height, block.shape[1])), block / -_ALPHA])
        return factors.solve(right)[height:]

    def carry_out() -> Inverse:
        factors.factorize()
        return Inverse(solve, factors.is_exact())

    return Plan(factors.entry_count, factors.seconds, carry_out)


def dense_qr_plan(F: Sequence[Array], scale: float) -> Plan:
    size = len(F[0])
    seconds = flop_seconds(2 * len(F) * size**3, F[0].dtype)
    return Plan(2 * size**2, seconds, lambda: Inverse(dense_inverse(F, scale, _ALPHA * _BETA), True))


def dense_inverse(F: Sequence[Array], scale: float, shift: float) -> BlockMap:
    """(A + `shift`·I)⁻¹ = (RᴴR)⁻¹, with R updated by one Fₖ at a time. They may have any height."""
    size = F[0].shape[1]
    R = np.eye(size, dtype=F[0].dtype, order="F") * shift**0.5
    update = scipy.linalg.get_lapack_funcs("tpqrt", [R])
    for matrix in F:
        rows = np.multiply(matrix, scale, order="F")
        R = update(0, min(_QR_PANEL, size), R, rows, overwrite_a=True, overwrite_b=True)[0]
    return partial(_solve_by_factor, R)


def _solve_by_factor(R: Array, block: Array) -> Array:
    """(RᴴR)⁻¹ times the block. `cho_solve` packs R for matrix products, which is slow for a single column."""
    if block.shape[1:] != (1,):
        return scipy.linalg.cho_solve((R, False), block, check_finite=False)
    solve = scipy.linalg.get_blas_funcs("trsv", [R, block])
    return solve(R, solve(R, block[:, 0], trans=2))[:, None]
