"""L-BFGS on both factors at once, for nearly square factors, with the joint Gram preconditioner."""

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ...arithmetic.quasi_newton import lbfgs_step, misfit_and_gradient
from ...runtime.types import Array
from .factors import Factor, Factors
from .problem import Problem

MEMORY = 6
_REGULARIZATION = 1e-13
_REFRESH = 60
_MILD = 1e5  # a preconditioner of about this condition is applied in single precision, where that pays
_SINGLE = {"f": np.dtype(np.float32), "c": np.dtype(np.complex64)}
_CACHED_LENGTH = 10_000  # longer vectors leave the cache, so the memory keeps them in single precision


class QuasiNewton:
    """Holds its own copy of the iterate, padded to equal degrees in all columns."""

    def __init__(self, problem: Problem, factors: Factors) -> None:
        assert problem.dense is not None
        self._problem, self._K = problem, problem.dense
        self._degrees = factors.U.degrees, factors.V.degrees
        self._count, size = len(factors.split), problem.K.size
        self._grades = low, high = [max(degrees) + 1 for degrees in self._degrees]
        self._rows = [
            offset + factor.layout.column * grades + factor.layout.power
            for factor, grades, offset in ((factors.U, low, 0), (factors.V, high, self._count * low))
        ]
        surplus = low + high - 1 - len(self._K)
        if surplus:
            self._K = np.concatenate([self._K, np.zeros((surplus, size, size), problem.dtype)])
        self._matrices = np.zeros((4, self._count * (low + high), size), problem.dtype)
        self._hankel = np.empty((low * size, high * size), problem.dtype)
        point, descent = self._matrices[:2]
        point[self._rows[0]], point[self._rows[1]] = factors.U.block.T, factors.V.block.T
        self.misfit = misfit_and_gradient(self._K, point, self._count, self._hankel, descent)
        np.conjugate(descent, out=descent)
        length = _as_vectors(self._matrices).shape[1]
        self._pairs = np.zeros((MEMORY, 2, length), np.float32 if length > _CACHED_LENGTH else np.float64)
        self._weights = np.zeros((MEMORY, 2))
        self._stored = self._steps = self._next_refresh = 0
        self._gain = 1.0
        self._preconditioner = self._work = np.empty(0)

    @property
    def factors(self) -> Factors:
        point = self._matrices[0]
        U, V = (
            Factor(point[rows].T.copy(), degrees)
            for rows, degrees in zip(self._rows, self._degrees, strict=True)
        )
        return Factors(U, V)

    def step(self) -> bool:
        """Whether the misfit fell."""
        if self._steps >= self._next_refresh:
            self._refresh_preconditioner()
            self._next_refresh = self._steps + min(_REFRESH, 2 + self._steps // 3)
        before, was_plain = self.misfit, self._stored == 0
        iterate: tuple[Array, Array, Array] = self._hankel, self._matrices, _as_vectors(self._matrices)
        scaling: tuple[Array, Array, Array] = self._preconditioner, self._work, _as_vectors(self._work)
        memory: tuple[Array, Array] = self._pairs, self._weights
        self._stored, self._gain, self.misfit, evaluations = lbfgs_step(
            self._K, self._count, *iterate, *scaling, *memory, self._stored, self._gain, before
        )
        self._problem.passes += evaluations
        self._steps += 1
        if self.misfit < before or was_plain:
            return self.misfit < before
        self._stored = self._next_refresh = 0
        self._weights[:], self._pairs[:], self._gain = 0, 0, 1.0
        return self.step()

    def _refresh_preconditioner(self) -> None:
        """(TTᴴ + εI)⁻¹ for T = [T(V); −T(U)]: Gauss–Newton's matrix without the term that transposes.

        It uses SciPy's BLAS, as the kernel does: NumPy's has a thread pool of its own.
        """
        point, count, (low, high) = self._matrices[0], self._count, self._grades
        U, V = point[: count * low].reshape(count, low, -1), point[count * low :].reshape(count, high, -1)
        toeplitz = np.zeros((len(point), low + high - 1, point.shape[1]), point.dtype)
        for power in range(low):
            toeplitz[power : count * low : low, power : power + high] = V
        for power in range(high):
            toeplitz[count * low + power :: high, power : power + low] = -U
        rows = np.concatenate(self._rows)
        toeplitz = toeplitz[rows].reshape(len(rows), -1)
        rank_update = get_blas_funcs("herk" if point.dtype.kind == "c" else "syrk", [point])
        factorize, invert = get_lapack_funcs(["potrf", "potri"], [point])
        gram = rank_update(1.0, toeplitz.T, trans=2 if point.dtype.kind == "c" else 1)
        diagonal = gram.diagonal().real.copy()
        np.fill_diagonal(gram, diagonal * (1 + _REGULARIZATION) + 1e-30 * diagonal.max() + 1e-300)
        upper = invert(factorize(gram, overwrite_a=True)[0], overwrite_c=True)[0]
        inverse = upper + upper.conj().T
        np.fill_diagonal(inverse, upper.diagonal())
        stretch = upper.diagonal().real
        is_mild = (
            self._pairs.dtype == np.float32 and max((stretch * diagonal).max(), 1e-20 * stretch.max()) < _MILD
        )
        dtype = _SINGLE[point.dtype.kind] if is_mild else point.dtype
        self._preconditioner, self._work = (
            np.zeros((len(point), len(point)), dtype),
            np.empty((2, *point.shape), dtype),
        )
        self._preconditioner[rows[:, None], rows] = inverse


def _as_vectors(matrices: Array) -> Array:
    return matrices.reshape(len(matrices), -1).view(matrices.real.dtype)
