"""`wedge_operator`."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..operators.layout import pairing
from ..operators.wedge import WedgeOperator
from .checks import factor_array, whole_number


def wedge_operator(W: Any, degree: int) -> LinearOperator:
    """The paper's matrix M(W), which maps X to R(λ) = X(λ)W(λ)ᵀ − W(λ)X(λ)ᵀ, without forming it.

    With W fixed, the least-squares problem min ‖K − R‖ in X is one half-step of GEARS.

    Parameters
    ----------
    W : array_like, shape (t + 1, m, r) or (m, r)
        The fixed factor W(λ) = Σ λⁱ W[i], real or complex. A plain matrix is a constant one.
    degree : int
        The grade s of the unknown X(λ) = Σ λʲ Xⱼ, whose coefficients are m×r like those of W. It is not
        the grade of R, which is s + t: to fit a K of grade d, pass d − t.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator, shape ((s + t + 1)·m², (s + 1)·m·r)
        Its adjoint maps R to the coefficients Gⱼ = Σᵢ (Rᵢ₊ⱼ − Rᵢ₊ⱼᵀ) conj(Wᵢ).

    Raises
    ------
    InputError
        If W is not a finite array of such a shape, or `degree` is negative or not whole.

    Notes
    -----
    A vector holds a polynomial's coefficients in ascending powers, each stacked by columns. So an array X
    of shape (s + 1, m, r) goes in as ``X.transpose(0, 2, 1).ravel()``, and the product y is read as
    ``y.reshape(-1, m, m).transpose(0, 2, 1)``. A plain ``ravel()`` stacks by rows, and is wrong for r > 1.

    Examples
    --------
    >>> import numpy as np
    >>> W, X = np.random.default_rng(0).standard_normal((2, 1, 5, 2))
    >>> y = wedge_operator(W, degree=0) @ X.transpose(0, 2, 1).ravel()
    >>> R = y.reshape(-1, 5, 5).transpose(0, 2, 1)
    >>> np.allclose(R[0], X[0] @ W[0].T - W[0] @ X[0].T)
    True
    """
    stack = factor_array("W", W)
    (grades, m, r), s = stack.shape, whole_number("degree", degree, 0)
    operator = WedgeOperator(pairing((s,) * r, (grades - 1,) * r).toeplitz(np.hstack(list(stack))))
    operator.contents = (
        f" (the {s + grades} coefficients of R, each {m}×{m} and stacked by columns)",
        f" (the degree + 1 = {s + 1} coefficients of X, each {m}×{r} and stacked by columns)",
    )
    return operator
