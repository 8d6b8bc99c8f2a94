"""`kernel_preconditioner`, against dense decompositions."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from dense_truth import dense
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import sparse_gears as sg

CONSTANT = {"method": "kernel", "max_kernel_degree": 0}
SIZE = 18**2


def mesh(phase=1):
    across, along = sg.gallery.convection(18)
    return [sp.csr_array(across + 0.1 * sp.eye_array(SIZE)), sp.csr_array(phase * along)]


def least_distance(P):
    P = dense(P)
    return min(np.linalg.svdvals(side.reshape(-1, SIZE))[-1] for side in (P, P.mT))


@pytest.mark.parametrize(
    "make",
    [
        lambda A: pyamg.smoothed_aggregation_solver(A).aspreconditioner(),
        lambda A: splu(A.tocsc()).solve,
        lambda A: np.linalg.inv(A.toarray()),
        lambda A: sp.diags_array(1 / A.diagonal()),
        lambda A: None,
    ],
    ids=["pyamg", "function", "array", "sparse", "none"],
)
def test_each_form_of_M_gives_the_least_singular_value(make):
    P = mesh(1j)
    result = sg.distance_to_singularity(P, kernel_preconditioner=make, **CONSTANT)
    assert result.distance == pytest.approx(least_distance(P), rel=1e-5)
    assert "the caller's own" in result.stop_reason


@pytest.mark.parametrize("form", [sp.csr_array, lambda matrix: matrix.toarray() + 1e-9, aslinearoperator])
def test_the_function_gets_the_normal_matrix_and_its_inverse_is_used(form):
    P, seen = mesh(), []

    def exact(A):
        seen.append(A)
        return np.linalg.inv(A @ np.eye(SIZE))

    result = sg.distance_to_singularity(list(map(form, P)), kernel_preconditioner=exact, **CONSTANT)
    plain = sg.distance_to_singularity(list(map(form, P)), kernel_preconditioner=lambda A: None, **CONSTANT)

    stack = dense(P).reshape(-1, SIZE) / np.linalg.norm(dense(P))
    assert isinstance(seen[0], LinearOperator if form is aslinearoperator else sp.csr_array)
    np.testing.assert_allclose(seen[0] @ np.eye(SIZE), stack.T @ stack, atol=1e-10)
    steps, plain_steps = (sum(step.inner_iterations for step in run.history) for run in (result, plain))
    assert steps < plain_steps / 3


@pytest.mark.parametrize(
    ("M", "words"),
    [
        ("multigrid", "must return a matrix"),
        (np.eye(3), r"has the shape \(3, 3\)"),
        (lambda block: block[1:], "turns a block"),
        (lambda block: 1j * block, "gives the type complex"),
        (lambda block: np.nan * block, "NaN"),
        (lambda block: 0 * block, "gives zero"),
    ],
)
def test_an_unusable_M_is_refused(M, words):
    with pytest.raises(sg.InputError, match=words):
        sg.distance_to_singularity(mesh(), kernel_preconditioner=lambda A: M, **CONSTANT)


def test_a_normal_matrix_that_would_fill_in_is_refused():
    arrow = sp.lil_array(sp.eye_array(3000))
    arrow[0] = 1
    with pytest.raises(sg.MemoryLimitError, match="the matrix for kernel_preconditioner"):
        sg.distance_to_singularity(
            [arrow], kernel_preconditioner=lambda A: None, memory_limit="50MB", **CONSTANT
        )


def test_a_preconditioner_that_was_never_asked_for_is_warned_of():
    with pytest.warns(sg.InputWarning, match="kernel_preconditioner= had no effect"):
        sg.distance_to_singularity(np.diag([1.0, 2, 3]), kernel_preconditioner=lambda A: None)
