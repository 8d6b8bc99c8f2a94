"""`half_step_problem`: one half-step of ALS, taken out of the iteration for research on its solver."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..gears.factors import Factor
from ..gears.half_step import assembled, column_scales, compressed, side_by_side
from ..gears.preconditioning import times_svd_preconditioner
from ..gears.target import Target
from ..gears.wedge import WedgeOperator
from ..linalg.truncated_svd import truncated_svd
from ..polynomials.layout import pairing
from ..runtime.errors import InputError
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import Array
from .checks import factor_array
from .posing import opened

_COPIES_OF_W = 4  # its scaled copy, its block, the conjugate and Q
_COPIES_OF_T = 5  # T, its row of blocks, and the SVD's factors and workspace


class HalfStepProblem:
    """The problem min ‖Ax − b‖ of one half-step, where x stacks the columns of the q×n matrix Y.

    Attributes
    ----------
    operator : LinearOperator
        A, rank deficient and not preconditioned. It maps Y to the YTₖ − (YTₖ)ᵀ, and `operator.toeplitz` holds
        the Tₖ as an array `(d+1, n, q)`.
    rhs : array
        b, in the scale of P.
    preconditioner : LinearOperator
        F, with ‖AF‖₂ ≤ 2: solve min ‖AFz − b‖, and take x = Fz. It is tall if the rows of [T₀ … T_d] are
        dependent.
    """

    def __init__(self, target: Target, W: Array) -> None:
        (grades, _, r), self._norm = W.shape, target.K.norm
        self._terms = terms = pairing((target.K.degree - grades + 1,) * r, (grades - 1,) * r)
        self._largest = float(abs(W).max())  # W is divided by it, so that its Gram matrix stays in range
        fixed = Factor(terms.fixed.flat((W / self._largest).astype(target.dtype)), terms.fixed.degrees)
        W_scale, self._X_scale = column_scales(fixed.column_norms, terms, 1)
        self._small = compressed(target, fixed, terms, W_scale)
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
            dtype=target.dtype,
        )

    def solution(self, x: Any) -> Array:
        """The whole factor X, an array `(d−t+1, m, r)`, for any x. ‖K − X∧W‖² − ‖Ax − b‖² is constant."""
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
    """The problem min ‖K − X∧W‖ over X, compressed as `nearest` gives it to its `solver`.

    Write W = Qw with an orthonormal Q. The part of X outside Q has a closed form. The part QY inside solves
    min ‖Qᴴ K conj(Q) − Y∧w‖, which is the problem returned.

    Parameters
    ----------
    P, memory_limit, norm, client
        As for `nearest`.
    W : array (t+1, m, r) or (m, r)
        The fixed factor, with t ≤ d. For a result's V, X stands for U; for its U, X stands for −V.

    Returns
    -------
    HalfStepProblem
        Complex if P or W is.

    Raises
    ------
    InputError
        If W is zero, not finite, or does not fit P.
    MemoryLimitError
        If the problem would not fit.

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
        return HalfStepProblem(Target(K, dtype), stack)


def _numbers_held(degree: int, grades: int, m: int, r: int) -> int:
    """In W's copies, the products with K, one X with its padded copy, T and the core."""
    n, q = (degree - grades + 2) * r, min(m, grades * r)
    tall = m * (_COPIES_OF_W * grades * r + grades * n + 2 * n)
    return tall + (degree + 1) * q * (_COPIES_OF_T * n + 2 * q)
