"""Right preconditioners for the core problem min ‖c − My‖ of `inner_solver.py`.

With y = Fz, the inner solver works on min ‖c − (MF)z‖. The residual is the same, so the distance is too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..core.options import PreconditionerMaker
from ..linalg.truncated_svd import TruncatedSvd
from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Array
from .wedge import WedgeOperator

_POWER_STEPS = 3  # the norm only scales a stopping test, so a factor of two would do


class Preconditioned(NamedTuple):
    MF: LinearOperator
    norm: float
    """About ‖MF‖₂."""
    times_F: Callable[[Array], Array]
    wedge: WedgeOperator
    """The operator inside MF, which counts the products."""


def unpreconditioned(M: WedgeOperator, svd: TruncatedSvd) -> Preconditioned:
    return Preconditioned(M, 2 * svd.values[0], lambda z: z, M)


def by_svd(M: WedgeOperator, svd: TruncatedSvd) -> Preconditioned:
    """From T = LΣNᴴ. MF is the wedge operator of Nᴴ, so a product with it costs no more than one with M."""
    grades, _, size = M.toeplitz.shape
    MF = WedgeOperator(svd.right.reshape(-1, grades, size).transpose(1, 0, 2), M.before_product)
    R = svd.left / svd.values
    return Preconditioned(MF, 2, lambda z: times_svd_preconditioner(R, z), MF)


def times_svd_preconditioner(R: Array, z: Array) -> Array:
    """Fz for F = conj(R) ⊗ I and R = LΣ⁻¹: the columns of Y = Y'Rᴴ, from those of Y'."""
    return (R.conj() @ z.reshape(R.shape[1], -1)).ravel()


def by_user(M: WedgeOperator, make: PreconditionerMaker, residual: Array) -> Preconditioned:
    F = _checked(make(M), M)
    MF = M @ F
    try:
        norm = _estimated_norm(MF, residual)
    except NotImplementedError:
        raise InputError("precondition(A) returned an operator with no adjoint; give it rmatvec") from None
    if not np.isfinite(norm):
        raise InputError("precondition(A) returned an operator that gives NaN or infinity")
    return Preconditioned(MF, norm, F.matvec, M)


def _checked(answer: Any, M: WedgeOperator) -> LinearOperator:
    if not (isinstance(answer, LinearOperator | np.ndarray) or sp.issparse(answer)):
        raise InputTypeError(
            f"precondition(A) must return a matrix or a LinearOperator, not {type(answer).__name__}"
        )
    shape, rows = np.shape(answer), M.shape[1]
    if len(shape) != 2 or shape[0] != rows or not shape[1]:
        raise InputError(f"precondition(A) must return a matrix of {rows} rows, not one of shape {shape}")
    F = aslinearoperator(answer)
    if not np.can_cast(F.dtype, M.dtype, "same_kind"):
        raise InputError(f"precondition(A) returned type {F.dtype} for an A of type {M.dtype}")
    return F


def _estimated_norm(M: LinearOperator, start: Array) -> float:
    """By the power method on MMᴴ; 0 if Mᴴ`start` is."""
    image, norm = start / (np.linalg.norm(start) or 1), 0.0
    for _ in range(_POWER_STEPS):
        vector = M.rmatvec(image)
        length = float(np.linalg.norm(vector))
        if length == 0 or not np.isfinite(length):
            return length
        image = M.matvec(vector / length)
        norm = float(np.linalg.norm(image))
        image = image / (norm or 1)
    return norm
