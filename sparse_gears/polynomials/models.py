"""The models of scipy.signal, python-control and pyMOR, and SymPy's matrices, as lists of coefficients.

None of these libraries is imported: whoever holds one of their objects has done so.
"""

import sys
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Array, Matrix

# For each kind of model, the operators that are its coefficients, and their signs.
_PYMOR_MODELS = {
    "pymor.models.iosys.LTIModel": {"A": 1, "E": -1},  # Ex′ = Ax + Bu
    "pymor.models.iosys.SecondOrderModel": {"K": 1, "E": 1, "M": 1},  # Mx″ + Ex′ + Kx = Bu
    "pymor.models.basic.InstationaryModel": {"operator": 1, "mass": 1},  # Mx′ + Ax = f
}
_STATE_SPACES = "scipy.signal.StateSpace", "control.StateSpace", "sympy.physics.control.StateSpace"
_TRANSFER_FUNCTIONS = (
    "scipy.signal.lti",
    "scipy.signal.dlti",
    "control.LTI",
    "pymor.models.transfer_function.TransferFunction",
    "sympy.physics.control.lti.LinearTimeInvariant",
)
_OTHER_MODELS = "control.InputOutputSystem", "pymor.models.interface.Model"
_PYMOR_IMPLICIT = (
    "pymor.operators.constructions.LowRankOperator",
    "pymor.operators.numpy.NumpyCirculantOperator",
    "pymor.operators.numpy.NumpyHankelOperator",
    "pymor.operators.numpy.NumpyToeplitzOperator",
)
_LARGEST_FORMED = 500  # rows up to which such an operator is multiplied out: a few megabytes
_DIGITS = 400  # to which SymPy evaluates, so that no cancellation within the range of doubles misleads


def model_coefficients(item: Any) -> list[Matrix] | None:
    """In ascending powers, or None if `item` is no object of these libraries."""
    if _is_instance(item, *_STATE_SPACES):
        return _state_space(item)
    for kind, signs in _PYMOR_MODELS.items():
        if _is_instance(item, kind):
            signed = ((sign, _from_pymor(getattr(item, name), name)) for name, sign in signs.items())
            return [A if sign > 0 else -1.0 * A for sign, A in signed]  # −A would wrap unsigned integers
    if _is_instance(item, "pymor.operators.interface.Operator"):
        return [_from_pymor(item, item.name)]
    if _is_instance(item, *_TRANSFER_FUNCTIONS):
        raise InputTypeError(
            f"a {type(item).__name__} gives only the response of a system, which many pencils share; "
            "pass a state-space model, or the coefficients themselves"
        )
    if _is_instance(item, *_OTHER_MODELS):
        raise InputTypeError(
            f"a {type(item).__name__} is no linear model of first or second order; "
            "linearize it, or pass the coefficients themselves"
        )
    if _is_instance(item, "sympy.MatrixBase", "sympy.MatrixExpr"):
        return _from_sympy(item)
    return None


def is_state_space(item: Any) -> bool:
    return _is_instance(item, *_STATE_SPACES, "pymor.models.iosys.LTIModel")


def system_matrices(model: Any) -> list[Any]:
    """A, B, C, D and any E of a state-space model."""
    if _is_instance(model, "pymor.models.iosys.LTIModel"):
        return [_from_pymor(getattr(model, name), name) for name in "ABCDE"]
    if hasattr(model, "A"):
        return [model.A, model.B, model.C, model.D]
    return [model.state_matrix, model.input_matrix, model.output_matrix, model.feedforward_matrix]


def _is_instance(item: Any, *class_names: str) -> bool:
    places = (name.rpartition(".") for name in class_names)
    classes = (getattr(sys.modules.get(module), name, None) for module, _, name in places)
    return any(isinstance(kind, type) and isinstance(item, kind) for kind in classes)


def _state_space(model: Any) -> list[Matrix]:
    """A − λI, in continuous and in discrete time."""
    A = model.A if hasattr(model, "A") else model.state_matrix
    if not A.shape[0]:
        raise InputError("the model has no states, and so no pencil")
    if symbols := getattr(A, "free_symbols", None):
        raise InputError(f"the model's A depends on {_listing(symbols)}; put in numbers with subs()")
    return [A, -sp.eye_array(A.shape[0], format="csr")]


def _from_pymor(operator: Any, name: str) -> Matrix:
    if operator.parametric:
        raise InputError(
            f"the operator {name} depends on {_listing(operator.parameters)}; fix the parameters, "
            "and pass the coefficients, as in [model.A.assemble(mu), -model.E.assemble(mu)]"
        )
    if not operator.linear:
        raise InputTypeError(f"the operator {name} is not linear; pass its jacobian() at some state")
    # `to_matrix` would multiply these out at any size, and take LCRᵀ for a LowRankOperator LCRᴴ.
    if _is_implicit(operator):
        implicit = _as_linear_operator(operator)
        rows, columns = implicit.shape
        return implicit @ np.eye(columns) if max(rows, columns) <= _LARGEST_FORMED else implicit
    # An object of pyMOR's is at hand, so this adds only one of its modules.
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.core.exceptions import NoMatchingRuleError

    try:
        return to_matrix(operator)
    except (NoMatchingRuleError, NotImplementedError) as error:
        raise InputTypeError(
            f"pyMOR has no matrix for the operator {name}; wrap its products in a LinearOperator"
        ) from error


def _parts(operator: Any) -> list[Any]:
    """The operators that a sum, product, block operator or adjoint is made of."""
    if hasattr(operator, "blocks"):
        return list(operator.blocks.flat)
    if hasattr(operator, "operators"):
        return list(operator.operators)
    return [operator.operator] if hasattr(operator, "operator") else []


def _is_implicit(operator: Any) -> bool:
    """Whether its matrix may take far more memory than it does."""
    if _is_instance(operator, "pymor.operators.constructions.ConcatenationOperator"):
        inner = min(factor.range.dim for factor in operator.operators[1:] or operator.operators)
        if 2 * inner < min(operator.range.dim, operator.source.dim):
            return True
    return _is_instance(operator, *_PYMOR_IMPLICIT) or any(map(_is_implicit, _parts(operator)))


def _as_linear_operator(operator: Any) -> LinearOperator:
    def product(block: Array) -> Array:
        return operator.apply(operator.source.from_numpy(block.reshape(len(block), -1))).to_numpy()

    def adjoint_product(block: Array) -> Array:
        return operator.apply_adjoint(operator.range.from_numpy(block.reshape(len(block), -1))).to_numpy()

    shape = operator.range.dim, operator.source.dim
    dtype = product(np.ones(shape[1])).dtype
    return LinearOperator(shape, product, adjoint_product, product, dtype, adjoint_product)


def _from_sympy(matrix: Any) -> list[Matrix]:
    symbols = matrix.free_symbols
    if any(symbol.is_Matrix for symbol in symbols) or len(symbols) > 1:
        raise InputError(
            f"the SymPy matrix has the symbols {_listing(symbols)}, and may have only the scalar λ; "
            "put in numbers for the others with subs()"
        )
    explicit = matrix if hasattr(matrix, "todok") else matrix.as_explicit()
    by_power: dict[int, dict[tuple[int, int], complex]] = defaultdict(dict)
    for position, entry in explicit.todok().items():
        try:
            terms = entry.as_poly(*symbols).terms() if symbols else [((0,), entry)]
            for (power,), number in terms:
                by_power[power][position] = _value(number)
        except (AttributeError, TypeError):  # `as_poly` gave None, or a term has no value
            expected = f"a polynomial in {_listing(symbols)}" if symbols else "a number"
            raise InputError(
                f"entry {list(position)} of the SymPy matrix is not {expected}: {entry}"
            ) from None
    return [_sparse(by_power[power], explicit.shape) for power in range(max(by_power, default=0) + 1)]


def _value(number: Any) -> complex:
    """An unsimplified zero, such as sin²1 + cos²1 − 1, evaluates to noise that shrinks with the precision."""
    if number.is_Number:
        return complex(number)
    coarse, fine = (complex(number.evalf(digits)) for digits in (_DIGITS, 2 * _DIGITS))
    return 0j if abs(fine) < abs(coarse) / 2 else fine


def _sparse(entries: dict[tuple[int, int], complex], shape: tuple[int, int]) -> Matrix:
    rows, columns = ([position[axis] for position in entries] for axis in (0, 1))
    matrix = sp.csr_array((list(entries.values()), (rows, columns)), shape, dtype=complex)
    matrix.eliminate_zeros()
    return matrix if matrix.data.imag.any() else matrix.real


def _listing(symbols: Any) -> str:
    return ", ".join(sorted(map(str, symbols)))
