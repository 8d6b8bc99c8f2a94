"""Smoothed aggregation from PyAMG's parts.

Each level groups strongly connected unknowns. The tentative prolongation T carries one smooth vector, the
candidate, on each group; it is smoothed to P = (I − ωD⁻¹A)T, and the next level's matrix is PᴴAP. A cycle
is a forward Gauss–Seidel sweep, the coarse correction, and a backward sweep.

PyAMG's own driver builds every level whatever it costs, and draws from NumPy's global generator. Here
each product is counted before it is formed.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from pyamg.aggregation import fit_candidates, standard_aggregation
from pyamg.relaxation.relaxation import gauss_seidel
from pyamg.strength import symmetric_strength_of_connection

from ..runtime.types import Array, Matrix
from .cost import CALL_SECONDS
from .errors import UnsuitableError

_COARSEST = 250  # rows, whose dense inverse is applied in the time that Python takes for another level
_STRENGTH = 0.04  # |aᵢⱼ|/√(aᵢᵢaⱼⱼ) of a strong connection; halved on each level, as the stencils widen
_OMEGA = 4 / 3  # the usual damping, for a D of absolute row sums, which puts the spectrum of D⁻¹A in [0, 1]
_SHRUNK = 0.4  # of the entries above; a level that small can be visited twice at a cost that stays linear
_LEAST_EIGENVALUE = 1e-14  # of the coarsest matrix at unit diagonal: what rounding leaves of a zero
_SMOOTH = 0.25  # the Rayleigh quotient, relative to the diagonal, up to which constants count as smooth
_MOST_PRODUCTS = 40  # for one coarse matrix, per entry of the finest; meshes need a few
_MOST_ENTRIES = 4  # on all levels, per entry of the finest; meshes need under 2
_CYCLE_SECONDS = 8e-9  # modelled, for each entry of the levels and one real column


class _Level(NamedTuple):
    matrix: Matrix
    prolongation: Matrix
    restriction: Matrix


class Multigrid:
    """An approximate inverse of a positive definite CSR matrix, itself positive definite."""

    def __init__(self, matrix: Matrix, memory_limit: int) -> None:
        self.entry_count = matrix.nnz
        self._levels: list[_Level] = []
        most_products = min(
            _MOST_PRODUCTS * matrix.nnz, memory_limit / (matrix.dtype.itemsize + 4), 2**31 - 1
        )
        most_entries = _MOST_ENTRIES * matrix.nnz
        candidate = np.ones(matrix.shape[0], matrix.dtype)
        follow_signs = np.vdot(candidate, matrix @ candidate).real > _SMOOTH * matrix.trace().real
        while matrix.shape[0] > _COARSEST:
            prolongation, candidate = _prolongation(
                matrix, candidate, _STRENGTH / 2 ** len(self._levels), follow_signs
            )
            restriction = prolongation.T.conj(copy=False).tocsr()
            self._levels.append(_Level(matrix, prolongation, restriction))
            matrix = _product(restriction, _product(matrix, prolongation, most_products), most_products)
            self.entry_count += matrix.nnz
            if self.entry_count > most_entries:
                raise UnsuitableError("the coarse levels fill in")
        self._coarse_inverse = _inverse(matrix.toarray())

    @property
    def level_count(self) -> int:
        return len(self._levels) + 1

    @property
    def cycle_seconds(self) -> float:
        """Modelled, for one real column."""
        return 2 * CALL_SECONDS + _CYCLE_SECONDS * self.entry_count

    def solve(self, block: Array) -> Array:
        out = np.empty(block.shape, block.dtype, order="F")
        for source, target in zip(block.T, out.T, strict=True):
            target[:] = self._cycle(0, np.ascontiguousarray(source))
        return out

    def _cycle(self, depth: int, right: Array) -> Array:
        if depth == len(self._levels):
            return self._coarse_inverse @ right
        matrix, prolongation, restriction = self._levels[depth]
        solution = np.zeros_like(right)
        # A W-cycle, wherever the level is small enough for a second visit to be cheap.
        is_small = depth > 0 and matrix.nnz < _SHRUNK * self._levels[depth - 1].matrix.nnz
        for _ in range(2 if is_small else 1):
            gauss_seidel(matrix, solution, right, sweep="forward")
            solution += prolongation @ self._cycle(depth + 1, restriction @ (right - matrix @ solution))
            gauss_seidel(matrix, solution, right, sweep="backward")
        return solution


def _prolongation(
    matrix: Matrix, candidate: Array, threshold: float, follow_signs: bool
) -> tuple[Matrix, Array]:
    """Aggregates that carry `candidate`, after a Jacobi step, and the candidate on the next level."""
    aggregates, roots = standard_aggregation(symmetric_strength_of_connection(matrix, threshold))
    if not aggregates.nnz:  # only weak connections: the smoother does it all
        return sp.csr_array((matrix.shape[0], 1), dtype=matrix.dtype), candidate[:1]
    if follow_signs:
        candidate = abs(candidate) * _smooth_signs(matrix, aggregates, roots)
    tentative, coarse_candidate = fit_candidates(aggregates, candidate[:, None])
    tentative = sp.csr_array(tentative)
    step = matrix @ tentative
    step.data *= np.repeat(_OMEGA / abs(matrix).sum(axis=1), np.diff(step.indptr))
    return tentative - step, coarse_candidate.ravel()


def _smooth_signs(matrix: Matrix, aggregates: Matrix, roots: Array) -> Array:
    """Signs, or phases, that lower the energy: spread from each root within its aggregate."""
    label = aggregates @ np.arange(1.0, aggregates.shape[1] + 1)
    inside = matrix.copy()
    inside.data[np.repeat(label, np.diff(matrix.indptr)) != label[matrix.indices]] = 0
    signs = np.zeros(matrix.shape[0], matrix.dtype)
    signs[roots] = 1
    for _ in range(2):  # an aggregate's radius
        signs = np.where(signs, signs, np.sign(-(inside @ signs)))
    return np.where(signs, signs, 1)


def _product(left: Matrix, right: Matrix, most_products: float) -> Matrix:
    if np.diff(right.indptr)[left.indices].sum(dtype=np.int64) > most_products:
        raise UnsuitableError("the coarse levels would fill in")
    return left @ right


def _inverse(matrix: Array) -> Array:
    """Definite even where rounding made `matrix` singular, as its null vectors are what is sought."""
    weights = 1 / np.sqrt(np.where(matrix.diagonal().real > 0, matrix.diagonal().real, np.inf))
    values, vectors = scipy.linalg.eigh(weights[:, None] * matrix * weights, driver="evd")
    vectors *= weights[:, None]
    return (vectors / np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.conj().T
