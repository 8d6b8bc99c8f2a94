"""`half_step_problem`: one half-step of ALS, taken out of the iteration for research on its solver."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..operators.layout import pairing
from ..operators.wedge import WedgeOperator
from ..runtime.errors import InputError
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import Array
from ..solvers.als.core import truncated_svd
from ..solvers.als.factors import Factor
from ..solvers.als.half_step import assembled, column_scales, compressed, side_by_side
from ..solvers.als.preconditioning import times_svd_preconditioner
from ..solvers.als.problem import Problem
from .checks import factor_array
from .posing import opened

_COPIES_OF_W = 4  # its scaled copy, its block, the conjugate and Q
_COPIES_OF_T = 5  # T, its row of blocks, and the SVD's factors and workspace


class HalfStepProblem:
    """The least-squares problem min ‖Ax − b‖ of one half-step, as `half_step_problem` returns it.

    In the symbols of that function, Q has q ≤ (t+1)·r columns, and Y has n = (d−t+1)·r.

    Attributes
    ----------
    operator : scipy.sparse.linalg.LinearOperator
        A, of shape ((d+1)·q², n·q), rank deficient and not preconditioned. It maps the stacked columns of Y
        to those of YTₖ − (YTₖ)ᵀ for k = 0, …, d. `operator.toeplitz` holds the Tₖ, as an array `(d+1, n, q)`.
    rhs : numpy.ndarray
        b, in the scale of P.
    preconditioner : scipy.sparse.linalg.LinearOperator
        The package's right preconditioner F. Solve min ‖AFz − b‖, and take x = Fz. It has ‖AF‖₂ ≤ 2, and
        fewer columns than rows if the rows of [T₀ … T_d] are dependent.
    """

    def __init__(self, problem: Problem, W: Array) -> None:
        (grades, _, r), self._norm = W.shape, problem.K.norm
        self._terms = terms = pairing((problem.K.degree - grades + 1,) * r, (grades - 1,) * r)
        self._largest = float(abs(W).max())  # W is divided by it, so that its Gram matrix stays in range
        fixed = Factor(terms.fixed.flat((W / self._largest).astype(problem.dtype)), terms.fixed.degrees)
        W_scale, self._X_scale = column_scales(fixed, terms, 1)
        self._small = compressed(problem, fixed, terms, W_scale)
        T = terms.toeplitz(self._small.w)
        svd, (_, n, q) = truncated_svd(side_by_side(T)), T.shape
        self._R = R = svd.left / svd.values

        self.operator = WedgeOperator(T)
        self.operator.contents = (
            f" (the {len(T)} coefficients of the core, each {q}×{q} and stacked by columns)",
            f" (the {q}×{n} matrix Y, stacked by columns)",
        )
        self.rhs: Array = self._norm * self._small.core.transpose(0, 2, 1).ravel()
        self.preconditioner = LinearOperator(
            (n * q, R.shape[1] * q),
            matvec=lambda z: times_svd_preconditioner(R, z),
            rmatvec=lambda x: times_svd_preconditioner(R.conj().T, x),
            dtype=problem.dtype,
        )

    def solution(self, x: Any) -> Array:
        """The whole factor X, an array `(d−t+1, m, r)`, for any vector x that A can multiply.

        The part of X outside Q is the best one, whatever x is. So ‖K − X∧W‖² − ‖Ax − b‖² is the same for all
        x, and a least-squares solution x gives the nearest X∧W.
        """
        x, (_, n, q) = np.asarray(x), self.operator.toeplitz.shape
        if x.shape not in ((n * q,), (n * q, 1)):
            raise InputError(f"x must be a vector of {n * q} numbers, not an array of shape {x.shape}")
        if not np.can_cast(x.dtype, self.operator.dtype, "same_kind"):
            raise InputError(f"x has type {x.dtype}, and the problem {self.operator.dtype}")
        if not np.isfinite(x).all():
            raise InputError("x has NaN or infinity among its entries")
        norm = self._norm or 1.0  # the solver works with K/‖K‖
        Y = x.reshape(n, q).T.astype(self.operator.dtype) / norm
        X = assembled(self._small, self._terms, Y, self._R, self._X_scale)
        return self._terms.free.padded(X) * norm / self._largest

    def __repr__(self) -> str:
        rows, columns = self.operator.shape
        return f"<HalfStepProblem of {rows} equations in {columns} unknowns, {self.operator.dtype}>"


def half_step_problem(
    P: Any, W: Any, *, memory_limit: MemoryLimit = None, norm: Any = None, client: Any = None
) -> HalfStepProblem:
    """The least-squares problem for the factor X that goes with W, compressed to a size that is free of m.

    A half-step minimizes ‖K − X∧W‖ over X, where K = (P − Pᵀ)/2 and X∧W = X(λ)W(λ)ᵀ − W(λ)X(λ)ᵀ. Scale the
    columns of W(λ) to length 1, let Q be an orthonormal basis of all its coefficients, and write W = Qw. The
    part of X outside Q has a closed form. The part QY inside solves min ‖Qᴴ K conj(Q) − Y∧w‖, which is the
    problem returned. It takes one pass over K, and is the one that `nearest` gives to its `solver`.

    Parameters
    ----------
    P : sequence of matrices
        In any form that `nearest` takes, of grade d.
    W : array_like, shape (t + 1, m, r) or (m, r)
        The fixed factor in ascending powers, with t ≤ d. For a result's V, X takes the place of U. For its U,
        X takes the place of −V.
    memory_limit, norm, client : optional
        As for `nearest`.

    Returns
    -------
    HalfStepProblem
        With `operator`, `rhs`, `preconditioner` and `solution(x)`. It is complex if P or W is.

    Raises
    ------
    InputError
        If W is zero, is not finite, or does not fit the size and grade of P.
    MemoryLimitError
        If the problem would not fit in `memory_limit`.

    See Also
    --------
    wedge_operator : the same problem's matrix without the compression.

    Examples
    --------
    >>> import sparse_gears as sg
    >>> from scipy.sparse.linalg import lsmr
    >>> W = np.random.default_rng(0).standard_normal((2, 1000, 3))
    >>> step = sg.half_step_problem(sg.gallery.hub_graph(1000, 2), W)
    >>> step
    <HalfStepProblem of 108 equations in 36 unknowns, float64>
    >>> step.solution(lsmr(step.operator, step.rhs)[0]).shape
    (2, 1000, 3)
    """
    stack = factor_array("W", W)
    if not stack.any():
        raise InputError("W is zero, so X∧W is zero for every X")
    with opened(P, structure="skew", memory_limit=memory_limit, norm=norm, client=client) as K:
        if stack.shape[1] != K.size or len(stack) > K.degree + 1:
            raise InputError(
                f"W must have shape (t + 1, {K.size}, r) with t at most {K.degree}, the grade of P; "
                f"its shape is {np.shape(W)}"
            )
        dtype = np.result_type(K.dtype, stack)
        needed = _numbers_held(K.degree, *stack.shape) * dtype.itemsize
        require_memory(needed, resolve_limit(memory_limit), "the half-step's problem", "give W fewer columns")
        return HalfStepProblem(Problem(K, dtype, None), stack)


def _numbers_held(degree: int, grades: int, m: int, r: int) -> int:
    """In W's copies, the products with K, one X with its padded copy, T and the core."""
    n, q = (degree - grades + 2) * r, min(m, grades * r)
    tall = m * (_COPIES_OF_W * grades * r + grades * n + 2 * n)
    return tall + (degree + 1) * q * (_COPIES_OF_T * n + 2 * q)
