"""Every operator of the package, with every shape and type that some SciPy lets through."""

import pickle

import numpy as np
import pytest
import scipy
import scipy.sparse as sp
from dense_truth import gaussian, skew, wedge
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from scaling_studies.baselines import kronecker_matrix
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.polynomials.polynomial import DensePolynomial, LowRankPolynomial, WedgePolynomial
from sparse_gears.polynomials.views import structured_part

HAS_BATCHES = np.lib.NumpyVersion(scipy.__version__) >= "1.18.0"
KINDS = ["wedge", "low rank", "dense", "M(W)", "stored", "stored skew", "skew part", "general part"]


@pytest.fixture(params=KINDS)
def pair(request, tmp_path):
    """An operator, and the matrix that it stands for."""
    rng = np.random.default_rng(0)
    P, (U, V) = gaussian(rng, "complex", 2, 8, 8), gaussian(rng, "complex", 2, 1, 8, 2)
    operators = [aslinearoperator(A) for A in P]
    return {
        "wedge": lambda: (WedgePolynomial(U, V, 0).coefficient(0), wedge(U, V)[0]),
        "low rank": lambda: (LowRankPolynomial(U, V, 1)(2.0), 3 * U[0] @ V[0].T),
        "dense": lambda: (DensePolynomial(P).coefficient(1), P[1]),
        "M(W)": lambda: (sg.wedge_operator(U[:, :3], 1), kronecker_matrix(U[:, :3], 1)),
        "stored": lambda: (sg.to_disk(P.real, tmp_path)[1], P[1].real),
        "stored skew": lambda: (sg.to_disk(skew(P), tmp_path)[1], skew(P)[1]),
        "skew part": lambda: (structured_part(as_coefficients(operators))[1], skew(P)[1]),
        "general part": lambda: (structured_part(as_coefficients(operators, structure="general"))[1], P[1]),
    }[request.param]()


def test_batches_are_right(pair):
    """An older SciPy refuses them, so there they go straight to the methods that a newer one calls."""
    operator, A = pair
    rng, prefix = np.random.default_rng(1), "" if HAS_BATCHES else "_"
    for view, matrix in (operator, A), (operator.H, A.conj().T), (operator.T, A.T):
        for side, B in ("", matrix), ("r", matrix.conj().T):
            matvec, matmat = (getattr(view, prefix + side + name) for name in ("matvec", "matmat"))
            n = B.shape[1]
            for batch in (1,), (3,), (n,), (2, 3), (0,):
                x, X = gaussian(rng, "complex", *batch, n), gaussian(rng, "real", *batch, n, 2)
                for found, expected in (matvec(x), x @ B.T), (matmat(X), B @ X):
                    assert found.shape == expected.shape
                    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_other_shapes_are_refused(pair):
    operator, A = pair
    n = A.shape[1]
    for product in operator.matvec, operator._matvec, operator.matmat, operator._matmat:
        for shape in (), (n - 1,), (n + 1, 1), (n, 2, 2):
            with pytest.raises(ValueError, match=f"expected a (vector|matrix) of {n} "):
                product(np.ones(shape))
    with pytest.raises(ValueError, match="expected a vector"):
        operator.matvec(np.ones((n, 2)).view(np.matrix))


def test_any_type_of_number_is_taken(pair):
    operator, A = pair
    X = np.arange(2.0 * A.shape[1]).reshape(-1, 2)
    for dtype in np.int8, np.float16, np.longdouble, np.clongdouble, ">f8":
        np.testing.assert_allclose((operator @ X.astype(dtype)).astype(complex), A @ X, atol=1e-11)
    np.testing.assert_allclose(operator @ sp.csr_array(X), A @ X, atol=1e-11)


def test_an_answers_operator_can_be_pickled():
    P = gaussian(np.random.default_rng(0), "real", 2, 4, 4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(DensePolynomial(P)(1.0))) @ np.eye(4), P.sum(axis=0))


def test_a_polynomial_refuses_a_stack_of_blocks():
    factor = np.ones((1, 4, 1))
    for S in WedgePolynomial(factor, factor, 0), LowRankPolynomial(factor, factor, 0):
        with pytest.raises(sg.InputError, match="matrix of 4 rows"):
            S.apply(np.ones(1), np.ones((4, 4, 4)))


def test_a_block_of_the_wrong_height_never_reaches_the_jitted_loop(tmp_path):
    A = sp.eye_array(70, k=1, format="csr")
    for product in as_coefficients(A).multiply, sg.to_disk(A, tmp_path)[0].times:
        with pytest.raises(ValueError, match="not fit"):
            product(np.ones((71, 2)))
