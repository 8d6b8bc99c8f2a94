import numpy as np
import pytest
from dense_truth import FIELDS, gaussian, wedge

import sparse_gears as sg
from scaling_studies.baselines import kronecker_matrix


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("m", "r", "t", "degree"), [(2, 1, 0, 0), (5, 2, 0, 2), (6, 3, 1, 1), (3, 4, 2, 1)])
def test_operator_and_adjoint_are_the_papers_matrix(field, m, r, t, degree):
    W = gaussian(np.random.default_rng(m), field, t + 1, m, r)
    M, operator = kronecker_matrix(W, degree), sg.wedge_operator(W, degree)
    np.testing.assert_allclose(operator @ np.eye(M.shape[1]), M, atol=1e-14)
    np.testing.assert_allclose(operator.H @ np.eye(M.shape[0]), M.conj().T, atol=1e-14)


def test_vectors_are_coefficients_stacked_by_columns():
    rng = np.random.default_rng(0)
    W, X = gaussian(rng, "real", 2, 5, 2), gaussian(rng, "complex", 3, 5, 2)
    vector = np.concatenate([x.ravel("F") for x in X])
    vector.flags.writeable = False
    expected = np.concatenate([s.ravel("F") for s in wedge(X, W)])
    np.testing.assert_allclose(sg.wedge_operator(W, 2) @ vector, expected, atol=1e-13)


def test_a_wrong_length_is_told_the_right_one():
    operator = sg.wedge_operator(np.ones((2, 5, 3)), 1)
    with pytest.raises(ValueError, match=r"30 numbers .*2 coefficients of X, each 5×3.*not shape \(15,\)"):
        operator @ np.ones(15)
    with pytest.raises(ValueError, match=r"75 rows .*3 coefficients of R, each 5×5.*not shape \(5, 5\)"):
        operator.H @ np.ones((5, 5))


@pytest.mark.parametrize(
    ("W", "degree", "cause"),
    [
        (np.ones(3), 1, "shape"),
        (np.ones((1, 3, 1)), -1, "negative"),
        ([[[np.nan]]], 0, "NaN"),
        ("W", 0, "numbers"),
    ],
)
def test_bad_arguments_are_named(W, degree, cause):
    with pytest.raises(ValueError, match=cause):
        sg.wedge_operator(W, degree)
