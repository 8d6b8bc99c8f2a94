"""Models of scipy.signal, python-control and pyMOR, and SymPy's matrices, made by those libraries."""

import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
import sympy
from numpy.testing import assert_allclose
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LinearDelayModel, LTIModel, PHLTIModel, SecondOrderModel
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import IdentityOperator, LowRankOperator, LowRankUpdatedOperator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.vectorarrays.numpy import NumpyVectorSpace
from sympy.physics import control as symbolic

import sparse_gears as sg
from sparse_gears.polynomials.checks import checked_matrices

A, E, M = np.random.default_rng(0).normal(size=(3, 4, 4))
B, C, D, EYE = A[:, :2], E[:1], np.zeros((1, 2)), np.eye(4)
s, k = sympy.symbols("s k")
DESCRIPTOR = LTIModel.from_matrices(sp.csc_matrix(A), B, C, E=E)
FACTOR = ProjectionParameterFunctional("stiffness")
PARAMETRIC = DESCRIPTOR.with_(A=DESCRIPTOR.A * FACTOR)
EVOLUTION = InstationaryModel(
    1, DESCRIPTOR.A.source.zeros(), DESCRIPTOR.A, None, None, ImplicitEulerTimeStepper(1)
)
QUADRATIC = sympy.Matrix(A) + s * sympy.Matrix(E) + s**2 * sympy.Matrix(M)


def symbolic_model(state_matrix):
    return symbolic.StateSpace(*map(sympy.Matrix, (state_matrix, B, C, D)))


def dense(P):
    return np.array([sp.csr_array(matrix).toarray() for matrix in checked_matrices(P)])


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (scipy.signal.StateSpace(A, B, C, D), [A, -EYE]),
        (scipy.signal.dlti(A, B, C, D), [A, -EYE]),
        (control.ss(A, B, C, D), [A, -EYE]),
        (control.ss(A, B, C, D, dt=0.1), [A, -EYE]),
        (symbolic_model(A), [A, -EYE]),
        (LTIModel.from_matrices(A, B, C), [A, -EYE]),
        (DESCRIPTOR, [A, -E]),
        (LTIModel.from_matrices(A, B, C, E=EYE.astype(np.uint8)), [A, -EYE]),
        (DESCRIPTOR + DESCRIPTOR, np.kron(np.eye(2), [A, -E])),
        (DESCRIPTOR.with_(B=DESCRIPTOR.B * FACTOR), [A, -E]),
        ([PARAMETRIC.A.assemble(FACTOR.parameters.parse(3)), -PARAMETRIC.E], [3 * A, -E]),
        (PHLTIModel.from_matrices(A - A.T, M @ M.T, B), [A - A.T - M @ M.T, -EYE]),
        (SecondOrderModel.from_matrices(M, E, 1j * A, B, C), [1j * A, E, M]),
        (EVOLUTION.with_(mass=DESCRIPTOR.E), [A, E]),
        (EVOLUTION, [A, EYE]),
        (QUADRATIC, [A, E, M]),
        (sympy.ImmutableSparseMatrix(sympy.I * k**2 * EYE), [0 * A, 0 * A, 1j * EYE]),
        (
            sympy.Matrix([[(s + 1) ** 2, sympy.pi], [0, s / 4]]),
            [[[1, np.pi], [0, 0]], np.diag([2, 0.25]), np.diag([1, 0])],
        ),
        (sympy.ImmutableMatrix(A) - s * sympy.Identity(4), [A, -EYE]),
        ([sympy.Matrix(A), sympy.zeros(4), E], [A, 0 * A, E]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_coefficients_of_a_model(model, expected):
    assert_allclose(dense(model), expected, rtol=1e-14)
    assert np.iscomplexobj(dense(model)) == np.iscomplexobj(expected)


def test_the_eigenvalues_are_the_poles_that_pymor_finds():
    for model in DESCRIPTOR, SecondOrderModel.from_matrices(M, E, A, B, C):
        for pole in model.poles():
            values = np.linalg.svd(np.polynomial.polynomial.polyval(pole, dense(model)), compute_uv=False)
            assert values[-1] < 1e-12 * values[0]


def low_rank(size):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, size, 2)) + 1j * rng.normal(size=(2, size, 2))
    core = A[:2, :2] + 1j * E[:2, :2]
    operator = LowRankOperator(NumpyVectorSpace.from_numpy(left), core, NumpyVectorSpace.from_numpy(right))
    return operator, left @ core, right


def test_a_low_rank_operator_keeps_its_conjugate_wherever_it_stands():
    operator, left, right = low_rank(4)
    matrix = left @ right.conj().T
    for whole, expected in [
        (operator, matrix),
        (LowRankUpdatedOperator(DESCRIPTOR.A, operator, 2, 3), 2 * A + 3 * matrix),
        (DESCRIPTOR.A @ operator.H, A @ matrix.conj().T),
        (BlockDiagonalOperator([operator, operator]), np.kron(np.eye(2), matrix)),
    ]:
        assert_allclose(dense(whole), [expected], atol=1e-13)


def test_a_large_low_rank_operator_is_not_multiplied_out():
    operator, left, right = low_rank(10**5)
    product = NumpyMatrixOperator(left) @ NumpyMatrixOperator(right.conj().T)
    x = np.random.default_rng(1).normal(size=(10**5, 2))
    for part in operator, product:
        (held,) = checked_matrices(IdentityOperator(part.source) + part)
        assert held.dtype == complex
        assert_allclose(held @ x, x + left @ (right.conj().T @ x))
        assert_allclose(held.H @ x, x + right @ (left.conj().T @ x))


def test_an_unsimplified_zero_is_zero_and_a_small_number_is_not():
    one = sympy.sin(1) ** 2 + sympy.cos(1) ** 2
    for zero in one - 1, 10**200 * (one - 1), sympy.sqrt(one - 1), sympy.log(one), sympy.sinh(one - 1):
        assert sg.diagnose(sympy.diag(1 + s, zero * s)).singular
    small = sympy.exp(sympy.Rational(1, 10**200)) - 1
    assert_allclose(dense(sympy.diag(one, small)), [np.diag([1, 1e-200])])


@pytest.mark.parametrize(
    ("model", "E"), [(control.ss(A, B, C, D), EYE), (symbolic_model(A), EYE), (DESCRIPTOR, E)]
)
def test_the_system_pencil_of_a_model(model, E):
    pencil = [sp.csr_array(matrix).toarray() for matrix in sg.system_pencil(model)]
    assert_allclose(pencil[0] + 2 * pencil[1], np.block([[A - 2 * E, B], [C, D]]), rtol=1e-14)


def test_a_large_sparse_model_stays_sparse():
    size = 10**5
    model = LTIModel.from_matrices(sp.eye(size, k=1, format="csc"), np.ones((size, 1)), np.ones((1, size)))
    assert [matrix.nnz for matrix in checked_matrices(model)] == [size - 1, size]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (scipy.signal.lti([1], [1, 2]), "only the response"),
        (scipy.signal.ZerosPolesGain([], [0.5], 1, dt=1), "only the response"),
        (control.tf([1], [1, 2]), "only the response"),
        (control.frd([1, 2], [1, 2]), "only the response"),
        (DESCRIPTOR.transfer_function, "only the response"),
        (symbolic.TransferFunction(1, s + 2, s), "only the response"),
        (control.nlsys(lambda t, x, u, _: x**2, states=1), "no linear model"),
        (
            LinearDelayModel(DESCRIPTOR.A, (DESCRIPTOR.E,), (1,), DESCRIPTOR.B, DESCRIPTOR.C),
            "no linear model",
        ),
        (control.ss([], [], [], [[2]]), "no states"),
        (PARAMETRIC, "A depends on stiffness"),
        (symbolic_model(k * EYE), "A depends on k"),
        ([NumpyGenericOperator(np.sin, dim_source=4, dim_range=4)], "not linear"),
        (NumpyGenericOperator(np.flipud, None, 999, 999, linear=True), "no matrix for the operator"),
        ([A, DESCRIPTOR], "coefficient 1 is a whole polynomial"),
        ([A, QUADRATIC], "coefficient 1 is a whole polynomial"),
        (sympy.diag(s, k), "symbols k, s"),
        (sympy.MatrixSymbol("X", 2, 2), "symbols X"),
        *[
            (sympy.diag(s, entry), r"\[1, 1\] .* not a polynomial in s")
            for entry in (1 / s, sympy.exp(s), s**0.5)
        ],
        (sympy.diag(1, sympy.Function("f")(1)), "not a number: f"),
        (sympy.diag(s, 10**400 * s), "coefficient 1 has infinity"),
        (sympy.diag(s, sympy.nan), "NaN|nan"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_refusals(model, message):
    with pytest.raises(sg.InputError, match=message):
        sg.nearest(model, 2)


def test_public_functions_take_a_model(tmp_path):
    result = sg.nearest(QUADRATIC, 2, rng=0, n_starts=1)
    assert result.distance == pytest.approx(np.linalg.norm([A, E, M] - result.polynomial.toarray()))
    assert sg.verify(QUADRATIC, result)
    assert sg.lower_bound(control.ss(A, B, C, D), 2) == pytest.approx(sg.lower_bound([A, -EYE], 2))
    assert_allclose([matrix.toarray() for matrix in sg.to_disk(DESCRIPTOR, tmp_path)], [A, -E])


def test_none_of_the_libraries_is_imported(run_script):
    script = """
import sys
from sparse_gears.polynomials.checks import checked_matrices
checked_matrices([[[1.0]]])
print(*{"control", "pymor", "scipy.signal", "sympy"} & sys.modules.keys())
"""
    assert run_script(script) == ""
