"""`wedge_operator`."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..operators.layout import pairing
from ..operators.wedge import WedgeOperator
from .checks import factor_array, whole_number


def wedge_operator(W: Any, degree: int) -> LinearOperator:
    """The paper's M(W), which maps vec(X) to vec(X(λ)W(λ)ᵀ − W(λ)X(λ)ᵀ), without forming it.

    `W` is an array `(t+1, m, r)` in ascending powers, and the unknown X has grade `degree`. Vectors hold
    the coefficients in ascending powers, each stacked by columns. The shape is
    `((t + degree + 1)·m², (degree + 1)·m·r)`, and the adjoint is Gⱼ = Σᵢ (Rᵢ₊ⱼ − Rᵢ₊ⱼᵀ) conj(Wᵢ).

    >>> wedge_operator([[[1.0], [0.0]]], 0) @ [0.0, 1.0]
    array([ 0.,  1., -1.,  0.])
    """
    stack = factor_array("W", W)
    grades, _, count = stack.shape
    terms = pairing((whole_number("degree", degree, 0),) * count, (grades - 1,) * count)
    return WedgeOperator(terms.toeplitz(np.hstack(list(stack))))
