"""Rosenbrock's pencil of a state-space model."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..polynomials.checks import checked_matrices, working_dtype
from ..polynomials.csr import canonical_csr
from ..polynomials.models import is_state_space, system_matrices
from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Matrix


def system_pencil(A: Any, B: Any = None, C: Any = None, D: Any = None, E: Any = None) -> list[Matrix]:
    """The pencil [[A − λE, B], [C, D]] of the system Ex′ = Ax + Bu, y = Cx + Du.

    If A − λE is regular, the rank of this pencil is the number of states plus the rank of the transfer
    function. So `diagnose` finds in it the inputs that act alike and the outputs that repeat each other.

    Parameters
    ----------
    A : matrix, or a state-space model
        A model of scipy.signal, python-control, pyMOR or SymPy is passed alone.
    B, C : matrix
        A vector is one input or one output.
    D, E : matrix, optional
        Zero and the identity by default.

    Returns
    -------
    list
        The two coefficients, sparse if any part is. The states come first in the rows and in the columns.

    Examples
    --------
    >>> P = system_pencil([[0, 1], [-2, -3]], [0, 1], [[1, 0], [2, 0]])
    >>> P[0].shape
    (4, 3)
    """
    if is_state_space(A):
        if any(part is not None for part in (B, C, D, E)):
            raise InputError("a model has its own B, C, D and E; pass it alone")
        return system_pencil(*system_matrices(A))
    if B is None or C is None:
        raise InputTypeError("system_pencil needs A, B and C, or one state-space model")
    parts = {"A": _matrix("A", A), "B": _matrix("B", B, (-1, 1)), "C": _matrix("C", C, (1, -1))}
    states, inputs, outputs = parts["A"].shape[0], parts["B"].shape[1], parts["C"].shape[0]
    if D is not None:
        parts["D"] = _matrix("D", D, (-1, 1) if inputs == 1 else (1, -1))
        if parts["D"].shape == (1, 1) and not parts["D"].sum():  # D = 0 stands for any shape, as in MATLAB
            del parts["D"]
    if E is not None:
        parts["E"] = _matrix("E", E)
    square = states, states
    shapes = {"A": square, "B": (states, inputs), "C": (outputs, states), "D": (outputs, inputs), "E": square}
    for name, part in parts.items():
        if part.shape != shapes[name]:
            raise InputError(
                f"{name} is {part.shape[0]}×{part.shape[1]}, and must be {shapes[name][0]}×{shapes[name][1]} "
                f"for {states} states, {inputs} inputs and {outputs} outputs"
            )

    dtype = working_dtype(list(parts.values()))
    blocks = {name: canonical_csr(part, dtype) for name, part in parts.items()}
    constant = sp.block_array([[blocks["A"], blocks["B"]], [blocks["C"], blocks.get("D")]], format="csr")
    linear = -blocks.get("E", sp.eye_array(states, format="csr"))
    linear.resize(constant.shape)
    if all(part.dtype in (np.float32, np.complex64) for part in parts.values()):
        dtype = np.result_type(*(part.dtype for part in parts.values()))  # It tells `diagnose` the precision.
    pencil = [constant.astype(dtype), linear.astype(dtype)]
    return pencil if any(map(sp.issparse, parts.values())) else [matrix.toarray() for matrix in pencil]


def _matrix(name: str, value: Any, vector_shape: tuple[int, int] = (1, -1)) -> Matrix:
    try:
        if np.isscalar(value) or len(getattr(value, "shape", ())) < 2:
            value = value.toarray() if sp.issparse(value) else np.asarray(value)
            value = value.reshape(vector_shape) if value.ndim < 2 else value
        (matrix,) = checked_matrices([value], square=False)
    except (InputError, ValueError) as error:
        raise InputError(
            f"{name} is no matrix of numbers: {str(error).replace('coefficient 0', 'it')}"
        ) from None
    if isinstance(matrix, LinearOperator):
        raise InputTypeError(f"{name} is an operator, whose entries are out of reach")
    return matrix
