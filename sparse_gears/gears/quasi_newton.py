"""L-BFGS on both factors at once, for nearly square factors and a dense K.

To first order, a change (δU, δV) changes U∧V by δU∧V − δV∧U. That is the skew part of [δU δV] T, where
T = [T(V); −T(U)] stacks the factors' block-Toeplitz matrices. Without the term that transposes, the
Gauss–Newton matrix is TTᴴ for each of the m rows alike. So L-BFGS starts from H₀ = γ(TTᴴ)⁻¹, where the *gain*
γ follows the step lengths that the line search finds best. `arithmetic/quasi_newton.py` lays out a point.
"""

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import get_lapack_funcs
from scipy.linalg.blas import dgemm, dsyrk, zgemm, zherk

from ..linalg.lbfgs import Memory
from ..polynomials.toeplitz import block_toeplitz
from ..runtime.types import Array
from .dense_gradient import misfit_and_gradient
from .factors import Factor, Factors
from .progress import Progress, shaped_like
from .target import Target

MEMORY = 6  # pairs; more save few steps, and each step then waits longer on memory
_CACHED_LENGTH = 10_000  # longer vectors leave the cache, so the memory keeps them in single precision
_LEAST_GAIN, _MOST_GAIN = 0.25, 16.0  # a step far from the minimum says little about the scale
_GAIN_DAMPING = 0.3  # the power of the best length by which γ is multiplied: about three steps' mean
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_SHORTEST_CUT, _LONGEST_CUT = 0.1, 0.5  # a rejected length is multiplied by a factor between these
_TRIES = 20  # after these the step is a millionth of the first or less: the direction is rounding error
# TTᴴ is inverted anew after a third as many steps as were made, within these limits: it changes ever less.
_LEAST_REFRESH, _MOST_REFRESH, _REFRESH_ONE_IN = 2, 60, 3
# Shares of its diagonal that make TTᴴ definite, tried in turn. It is singular where columns are dependent.
_REGULARIZATIONS = 1e-13, 1e-10, 1e-7, 1e-4
_ZERO_ROW = 1e-30  # of the largest diagonal entry: stands for that of a column whose partner is zero
_ZERO_MATRIX = 1e-150  # and this for all of them, if both factors are zero


class QuasiNewton:
    """Holds its own copy of the iterate, padded to equal degrees in all columns."""

    def __init__(self, target: Target, factors: Factors) -> None:
        assert target.dense is not None
        U, V, size = factors.U, factors.V, target.K.size
        self._target, self._degrees, self._count = target, (U.degrees, V.degrees), len(U.degrees)
        self._grades = U_grades, V_grades = max(U.degrees) + 1, max(V.degrees) + 1
        self._U_rows = U.layout.column * U_grades + U.layout.power
        self._V_rows = self._count * U_grades + V.layout.column * V_grades + V.layout.power
        self._K = target.dense
        if surplus := U_grades + V_grades - 1 - len(self._K):  # the padding reaches higher powers
            self._K = np.concatenate([self._K, np.zeros((surplus, size, size), target.dtype)])
        self._hankel = np.empty((U_grades * size, V_grades * size), target.dtype)
        # Each holds a point, its gradient, and the pair that led to it. A step goes from one to the other.
        here, self._spare = np.zeros((2, 4, self._count * (U_grades + V_grades), size), target.dtype)
        here[0, self._U_rows], here[0, self._V_rows] = U.block.T, V.block.T
        self._here, self._rows = here, np.sort(np.concatenate([self._U_rows, self._V_rows]))
        self._pattern = self._toeplitz_pattern()
        self.misfit = misfit_and_gradient(self._K, here[0], self._count, self._hankel, here[1])
        self._memory = Memory(MEMORY, single_precision=here[0].nbytes // 8 > _CACHED_LENGTH)
        self._inverse = np.empty((0, 0), target.dtype)
        self._gain, self._steps, self._next_refresh = 1.0, 0, 0

    @property
    def factors(self) -> Factors:
        point, (U_degrees, V_degrees) = self._here[0], self._degrees
        U, V = point[self._U_rows].T.copy(), point[self._V_rows].T.copy()
        return Factors(Factor(U, U_degrees), Factor(V, V_degrees))

    def step(self) -> bool:
        """Whether the misfit fell. If it does not, one more try is made with an empty memory."""
        if self._steps >= self._next_refresh:
            self._inverse = self._inverse_gram()
            interval = min(_LEAST_REFRESH + self._steps // _REFRESH_ONE_IN, _MOST_REFRESH)
            self._next_refresh = self._steps + interval
        here, there = self._here, self._spare
        direction = self._memory.direction(here[1], self._precondition)
        misfit, best_length = self._line_search(direction)
        self._steps += 1
        if misfit < self.misfit:
            self._here, self._spare, self.misfit = there, here, misfit
            if self._memory.remember(there[2], there[3]) and best_length > 0:
                self._gain = min(max(self._gain * best_length**_GAIN_DAMPING, _LEAST_GAIN), _MOST_GAIN)
            return True
        if not self._memory:
            return False
        self._memory.clear()
        self._gain, self._next_refresh = 1.0, 0
        return self.step()

    def progress(self) -> Progress:
        pairs, rho = self._memory.contents()
        counts = {"gain": self._gain, "steps": self._steps, "next_refresh": self._next_refresh}
        return {"pairs": pairs, "rho": rho, "inverse": self._inverse, **counts}

    def resume(self, saved: Progress) -> None:
        rows = len(self._here[0])
        self._memory.refill(saved["pairs"], saved["rho"])
        self._gain, self._steps, self._next_refresh = saved["gain"], saved["steps"], saved["next_refresh"]
        if self._next_refresh > self._steps:
            self._inverse = shaped_like(saved["inverse"], (rows, rows), self._target.dtype)

    def _line_search(self, direction: Array) -> tuple[float, float]:
        """Backtrack from length 1 until f has fallen enough, and fill the spare arrays for the new point.

        Returns the new f, which is the old one if the search failed, and the length that minimizes the
        parabola with the slopes at both points.
        """
        here, there, misfit = self._here, self._spare, self.misfit
        descent = -4 * float(np.vdot(here[1], direction).real)  # −df/dlength
        length = 1.0
        for _ in range(_TRIES if descent > 0 else 0):
            np.add(here[0], direction if length == 1 else length * direction, out=there[0])
            value = misfit_and_gradient(self._K, there[0], self._count, self._hankel, there[1])
            self._target.passes += 1
            if value < misfit - _SUFFICIENT_DECREASE * length * descent:
                np.subtract(there[:2], here[:2], out=there[2:])
                rise = 4 * float(np.vdot(there[3], direction).real)  # of the slope
                return value, length * descent / rise if rise else 0.0
            excess = value - misfit + length * descent  # over the tangent, for the minimum of a parabola
            cut = 0.5 * length * descent / excess if excess > 0 else 0.0  # the latter also for NaN
            length *= min(max(cut, _SHORTEST_CUT), _LONGEST_CUT)
        return misfit, 0.0

    def _precondition(self, gradient: Array) -> Array:
        return (zgemm if gradient.dtype.kind == "c" else dgemm)(self._gain, gradient.T, self._inverse.T).T

    def _inverse_gram(self) -> Array:
        """(TTᴴ)⁻¹ as it acts on a point's rows, with zeros for the rows of the padding."""
        point, (sources, signs), rows = self._here[0], self._pattern, self._rows
        T = (point[sources] * signs).reshape(len(rows), -1)
        # SciPy's BLAS, as in the compiled steps: NumPy's has a thread pool of its own.
        gram = zherk(1.0, T.T, trans=2) if point.dtype.kind == "c" else dsyrk(1.0, T.T, trans=1)
        del T
        if len(rows) == len(point):
            return definite_inverse(gram)
        inverse = np.zeros((len(point), len(point)), point.dtype)
        inverse[rows[:, None], rows] = definite_inverse(gram)
        return inverse

    def _toeplitz_pattern(self) -> tuple[Array, Array]:
        """Each m entries of T are a row of the point, times 1, −1 or 0. This is T of the rows' numbers."""
        U_grades, V_grades = self._grades
        U, V = np.split(np.arange(1, len(self._here[0]) + 1), [self._count * U_grades])
        halves = (
            _toeplitz_by_column(V.reshape(-1, V_grades), U_grades),
            _toeplitz_by_column(-U.reshape(-1, U_grades), V_grades),
        )
        numbers = np.concatenate(halves)[self._rows]
        return abs(numbers) - 1, np.sign(numbers)[:, :, None].astype(float)


def _toeplitz_by_column(WT: Array, block_rows: int) -> Array:
    """T(W) for a W of one row, given as `(columns, powers)`, with T's rows in the order of a point's."""
    T = block_toeplitz(WT.T[:, :, None], block_rows)
    return T.transpose(1, 0, 2, 3).reshape(len(WT) * block_rows, -1)


def definite_inverse(gram: Array) -> Array:
    """The inverse of a semidefinite matrix, from its upper triangle, with its diagonal raised a little."""
    factorize, invert = get_lapack_funcs(["potrf", "potri"], [gram])
    diagonal, on_diagonal = gram.diagonal().real.copy(), (np.arange(len(gram)),) * 2
    floor = _ZERO_ROW * diagonal.max() + _ZERO_MATRIX
    for share in _REGULARIZATIONS:
        gram[on_diagonal] = (1 + share) * diagonal + floor
        upper, info = factorize(gram)
        if not info:
            upper, info = invert(upper, overwrite_c=True)
        if not info and np.isfinite(upper.diagonal()).all():
            inverse = np.add(upper, upper.conj().T, order="C")
            inverse[on_diagonal] = upper.diagonal()
            return inverse
    raise LinAlgError("the factors' Gram matrix has no Cholesky factor")
