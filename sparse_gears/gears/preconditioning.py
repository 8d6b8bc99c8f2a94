"""Right preconditioners for the core problem min ‖c − My‖ of `core.py`.

With y = Fz, the inner solver works on min ‖c − (MF)z‖. The residual is the same, so the distance is too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..core.options import PreconditionerMaker
from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Array
from .wedge_operator import WedgeOperator

_POWER_STEPS = 3  # the norm only scales a stopping test, so a factor of two would do


class Preconditioned(NamedTuple):
    M: LinearOperator
    """MF."""
    norm: float
    """About ‖MF‖₂."""
    to_plain: Callable[[Array], Array]
    """z ↦ Fz."""
    wedge: WedgeOperator
    """The operator inside, which counts the products."""


def unpreconditioned(plain: WedgeOperator, T_norm: float) -> Preconditioned:
    return Preconditioned(plain, 2 * T_norm, lambda z: z, plain)


def by_svd(plain: WedgeOperator, L: Array, values: Array, NH: Array) -> Preconditioned:
    """From T = LΣNᴴ. MF is the wedge operator of Nᴴ, so a product with it costs no more than one with M."""
    grades, _, size = plain.toeplitz.shape
    M, R = WedgeOperator(NH.reshape(-1, grades, size).transpose(1, 0, 2)), L / values
    return Preconditioned(M, 2, lambda z: times_svd_preconditioner(R, z), M)


def times_svd_preconditioner(R: Array, z: Array) -> Array:
    """Fz for F = conj(R) ⊗ I and R = LΣ⁻¹: the columns of Y = Y'Rᴴ, from those of Y'."""
    return (R.conj() @ z.reshape(R.shape[1], -1)).ravel()


def by_user(plain: WedgeOperator, make: PreconditionerMaker, residual: Array) -> Preconditioned:
    F = _checked(make(plain), plain)
    M = plain @ F
    try:
        norm = _estimated_norm(M, residual)
    except NotImplementedError:
        raise InputError("precondition(A) returned an operator with no adjoint; give it rmatvec") from None
    if not np.isfinite(norm):
        raise InputError("precondition(A) returned an operator that gives NaN or infinity")
    return Preconditioned(M, norm, F.matvec, plain)


def _checked(answer: Any, plain: WedgeOperator) -> LinearOperator:
    if not (isinstance(answer, LinearOperator | np.ndarray) or sp.issparse(answer)):
        raise InputTypeError(
            f"precondition(A) must return a matrix or a LinearOperator, not {type(answer).__name__}"
        )
    shape, rows = np.shape(answer), plain.shape[1]
    if len(shape) != 2 or shape[0] != rows or not shape[1]:
        raise InputError(f"precondition(A) must return a matrix of {rows} rows, not one of shape {shape}")
    F = aslinearoperator(answer)
    if not np.can_cast(F.dtype, plain.dtype, "same_kind"):
        raise InputError(f"precondition(A) returned type {F.dtype} for an A of type {plain.dtype}")
    return F


def _estimated_norm(M: LinearOperator, start: Array) -> float:
    """By the power method on MMᴴ; 0 if Mᴴ`start` is."""
    image, norm = start / (np.linalg.norm(start) or 1), 0.0
    for _ in range(_POWER_STEPS):
        vector = M.rmatvec(image)
        if not (length := float(np.linalg.norm(vector))) or not np.isfinite(length):
            return length
        image = M.matvec(vector / length)
        norm = float(np.linalg.norm(image))
        image = image / (norm or 1)
    return norm
