"""The count of the fill, each inverse against a dense one, and the limits on using them."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian

from sparse_gears.core.budget import Budget
from sparse_gears.linalg import normal_factors, sparse_lu
from sparse_gears.linalg.errors import UnsuitableError
from sparse_gears.linalg.sparse_lu import SparseLU
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.spectrum.preconditioning import Preconditioner
from sparse_gears.spectrum.side import OneSide


def scattered(rng, field, size=150, diagonal=0.1):
    entries = gaussian(rng, field, size, size) * (rng.random((size, size)) < 3 / size)
    return sp.csr_array(entries + diagonal * np.eye(size))


def diffusion(side):
    line = sp.diags_array([-1.2, 2, -0.8], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line))


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("kind", ["pivoted", "on the diagonal", "with a full row"])
def test_solves_and_stays_within_its_count(field, kind):
    rng = np.random.default_rng(0)
    matrix = scattered(rng, field, diagonal=20 if kind == "on the diagonal" else 0.1).tolil()
    if kind == "with a full row":
        matrix[7] = 10 * gaussian(rng, field, 150)
    block = gaussian(rng, field, 150, 2)

    lu = SparseLU(matrix, np.inf, on_diagonal=kind == "on the diagonal", is_mesh=True)
    lu.factorize()

    assert lu._factors.L.nnz + lu._factors.U.nnz <= lu.entry_count < 0.75 * 150**2
    np.testing.assert_allclose(matrix @ lu.solve(block), block, atol=1e-6)
    np.testing.assert_allclose(matrix.conj().T @ lu.solve(block, adjoint=True), block, atol=1e-6)


def test_the_count_is_exact_for_a_symmetric_pattern():
    lu = SparseLU(diffusion(20), np.inf, on_diagonal=True, is_mesh=True)
    lu.factorize()

    assert lu.entry_count == lu._factors.L.nnz + lu._factors.U.nnz


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("storage", ["sparse", "dense"])
def test_the_stack_is_inverted_without_its_normal_matrix(field, storage):
    rng = np.random.default_rng(0)
    F, block = [scattered(rng, field), scattered(rng, field)], gaussian(rng, field, 150, 2)
    if storage == "sparse":
        plan = normal_factors.augmented_plan(F, 0.02, np.inf)
    else:
        plan = normal_factors.qr_plan([matrix.toarray() for matrix in F], 0.02)

    solution = plan.factorize().solve(block)

    np.testing.assert_allclose(sum(0.02**2 * matrix.conj().T @ (matrix @ solution) for matrix in F), block)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("kind", ["dense", "filled", "banded", "accurate"])
def test_the_normal_matrix_of_any_one_matrix_is_inverted(field, columns, kind):
    rng = np.random.default_rng(0)
    entries = 1e3 * (gaussian(rng, field, 300, 250) + 8 * np.eye(300, 250))
    if kind in ("banded", "accurate"):
        entries = np.triu(np.tril(entries, 1))
    block = gaussian(rng, field, 250, columns)
    W = entries if kind == "dense" else sp.csr_array(entries)

    solution = normal_factors.normal_inverse_plan(W, np.inf, kind == "accurate").factorize()(block)

    np.testing.assert_allclose(entries.conj().T @ (entries @ solution), block, atol=1e-8)


@pytest.mark.parametrize("first", [0, 700, 1595])
def test_a_few_full_rows_leave_the_stack_s_inverse_exact(first):
    rng = np.random.default_rng(0)
    chain = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(1600, 1600)).tolil()
    chain[first : first + 5] = rng.standard_normal((5, 1600))
    F, block = 0.01 * chain.tocsr(), rng.standard_normal((1600, 1))

    plan = normal_factors.augmented_plan([F], 1, np.inf)
    inverse = plan.factorize()

    assert inverse.is_exact
    assert plan.entry_count < 20 * F.nnz
    np.testing.assert_allclose(F.T @ (F @ inverse.solve(block)), block, atol=1e-5)


def test_factors_that_have_lost_entries_are_not_called_exact(monkeypatch):
    monkeypatch.setattr(sparse_lu, "splu", partial(sparse_lu.spilu, drop_tol=1e-3))
    F = diffusion(12) + sp.eye_array(144, k=5)
    assert not normal_factors.augmented_plan([F], 0.01, np.inf).factorize().is_exact


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails")])
def test_the_preconditioner_falls_back_when_superlu_fails(error, monkeypatch):
    def fail(*_, **__):
        raise error

    P = [diffusion(20), 8 * sp.eye_array(400, k=1, format="csr")]
    M = Preconditioner(OneSide(as_coefficients(P, structure="general")), 1, Budget(10**8))
    before = M(np.ones((400, 1)))
    monkeypatch.setattr(sparse_lu, "splu", fail)

    assert not M.strengthen(100)
    np.testing.assert_allclose(M(np.ones((400, 1))), before)


def test_the_largest_coefficient_stands_for_all_only_if_it_outweighs_them():
    stiffness, mass = abs(diffusion(20)) + abs(diffusion(20)).T, sp.eye_array(400, format="csr")

    def inverse(*F):
        return normal_factors.largest_matrix_plan(F, 0.01, 1, np.inf, True).factorize()

    assert inverse(stiffness).is_exact
    assert not inverse(1e-3 * mass, stiffness).is_exact
    with pytest.raises(UnsuitableError):
        inverse(8 * mass, stiffness)


@pytest.mark.parametrize(
    ("budget", "fits"),
    [
        (Budget(10**8), True),
        (Budget(10**6), False),
        (Budget(10**8, time_limit=1, clock=lambda: 2), False),
        (Budget(10**8, allowance=1e-3), False),
    ],
)
def test_factors_must_fit_the_budget(budget, fits):
    F = OneSide(as_coefficients(abs(diffusion(50)), structure="general"))
    M = Preconditioner(F, 1, budget)

    assert not M.strengthen(1e-3)
    assert M.strengthen(100) == M.is_exact == fits


def test_a_matrix_is_not_ordered_without_room_for_its_copies():
    band = sp.diags_array([1.0] * 5 + [20] + [1.0] * 5, offsets=range(-5, 6), shape=(20_000, 20_000))
    limit = 6_000_000  # under three copies of the matrix
    M = Preconditioner(OneSide(as_coefficients([band], structure="general"), "right"), 1, Budget(limit))

    tracemalloc.start()
    has_factors = M.strengthen(10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < limit
    assert not has_factors


def test_an_inverse_at_the_edge_of_overflow_is_not_used():
    """The inverse of this matrix has the norm 2ᵐ. At 990 rows one solve is finite, and a second is not."""

    def inverse(size):
        A = sp.diags_array([1.0, -2.0], offsets=[0, 1], shape=(size, size), format="csr")
        return normal_factors.largest_matrix_plan([A], (5 * size) ** -0.5, 1, 1e9, False).factorize()

    assert np.isfinite(inverse(800)(np.ones((800, 1)))).all()
    with pytest.raises(UnsuitableError, match="overflow"):
        inverse(990)
