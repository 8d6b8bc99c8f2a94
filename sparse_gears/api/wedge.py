"""`wedge_operator`."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..gears.wedge import WedgeOperator
from ..polynomials.layout import pairing
from .checks import factor_array, whole_number


def wedge_operator(W: Any, degree: int) -> LinearOperator:
    """The paper's matrix M(W), which maps X to R(λ) = X(λ)W(λ)ᵀ − W(λ)X(λ)ᵀ, without forming it.

    A vector holds the coefficients in ascending powers, each stacked by columns: `X.transpose(0, 2,
    1).ravel()`.

    Parameters
    ----------
    W : array (t+1, m, r) or (m, r)
        The fixed factor, real or complex.
    degree : int
        The grade s of X, not of R: to fit a K of grade d, pass d − t.

    Returns
    -------
    LinearOperator
        Of shape ((s+t+1)·m², (s+1)·m·r). Its adjoint maps R to Gⱼ = Σᵢ (Rᵢ₊ⱼ − Rᵢ₊ⱼᵀ) conj(Wᵢ).

    Raises
    ------
    InputError
        If W is not such a finite array, or `degree` is negative or not whole.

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
