"""Limits that must hold inside a solve: memory, and a cut-off in the middle of a step."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import assert_honest
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr

import sparse_gears as sg
from sparse_gears.gears.cost import peak_bytes, suits_dense
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.polynomials.layout import pairing

pytestmark = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")


def peak_of(work):
    pairing.cache_clear()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize(
    ("m", "degree", "rank", "method", "U_degrees"),
    [
        (6, 120, 2, "gears", [60]),
        (6, 40, 2, "auto", [20, 10, 5, 2, 1, 0]),
        (30, 40, 4, "gears", [20]),
        (60, 2, 40, "auto", [1, 0]),
        (1500, 16, 2, "gears", [8]),
        (1500, 16, 2, "gears-svd", [0]),
        (1500, 16, 4, "auto", [8, 4, 2, 1, 0]),
        (3000, 4, 6, "auto", [2, 1, 0]),
        (20_000, 1, 10, "auto", [0]),
        (20_000, 2, 4, "gears", [1]),
    ],
)
def test_the_memory_estimate_holds_at_any_degree(m, degree, rank, method, U_degrees):
    K = as_coefficients(sg.gallery.hub_graph(m, degree) if m > 300 else sg.gallery.random_skew(m, degree))
    estimate = peak_bytes(K, rank // 2, K.dtype, U_degrees, suits_dense(K, rank // 2))

    def solve(steps):
        sg.nearest(K, rank, method=method, n_starts=1, max_iter=steps, memory_limit=estimate, threads=1)

    solve(8)  # loads all the code, also that of a restart
    assert estimate / 6 < peak_of(lambda: solve(8)) < estimate


def test_splits_that_do_not_fit_a_projection_run_in_turn_and_none_is_left_out_silently():
    rng, m = np.random.default_rng(0), 2000
    U, V = (sp.random_array((m, 2), density=0.05, rng=rng, format="csc") for _ in range(2))
    halves = [U[:, :1] @ V[:, :1].T, U[:, :1] @ V[:, 1:].T + U[:, 1:] @ V[:, :1].T, U[:, 1:] @ V[:, 1:].T]
    K = as_coefficients(
        [half - half.T + 1e-3 * hubs for half, hubs in zip(halves, sg.gallery.hub_graph(m, 2), strict=True)]
    )
    free = sg.nearest(K, 2)
    in_turn = sg.nearest(K, 2, memory_limit=peak_bytes(K, 1, K.dtype, [1, 0], False, projects=False))
    assert in_turn.converged
    assert in_turn.distance == pytest.approx(free.distance, rel=1e-6)
    with pytest.warns(sg.ConvergenceWarning, match="room only for a constant U"):
        constant = sg.nearest(K, 2, memory_limit=peak_bytes(K, 1, K.dtype, [0], False))
    assert constant.distance > 10 * free.distance
    assert constant.stopped_by == "effort"


def test_a_solve_without_room_for_its_descent_has_not_converged():
    P = np.random.default_rng(0).normal(size=(3, 40, 40))
    with pytest.warns(sg.ConvergenceWarning, match="no room for Newton"):
        result = sg.distance_to_singularity(P, memory_limit="1MB", n_starts=1)
    assert (result.method, result.converged) == ("kernel", False)


def test_the_memory_of_a_sparse_solve_grows_like_m():
    peaks = []
    for m in 10_000, 10_000, 40_000:  # the first loads the compiled code
        K = as_coefficients(sg.gallery.hub_graph(m, 1))
        peaks.append(peak_of(lambda K=K: sg.nearest(K, 4, n_starts=1, max_iter=5, threads=1)))
    assert peaks[2] < 4.2 * peaks[1]


@pytest.mark.filterwarnings("ignore:solver= had no effect")
@pytest.mark.parametrize("solves", [0, 1, 5])
def test_ctrl_c_in_an_inner_solve_gives_an_answer(solves):
    P, calls = sg.gallery.random_skew(24, 2), []

    def solver(A, b):
        if len(calls) == solves:
            raise KeyboardInterrupt
        calls.append(A)
        return lsmr(A, b)

    result = sg.nearest(P, 20, method="gears", accelerate=False, solver=solver)
    assert (result.stopped_by, result.iterations) == ("interrupt", max(solves // 2, 1))
    assert result.skew_distance < 0.8 * result.skew_norm
    assert_honest(P, result)


@pytest.mark.parametrize("products", [1, 2, 12, 40])
def test_ctrl_c_in_any_product_gives_an_answer(products):
    """These fall in both half-steps of a sweep, and the iteration for the leading subspace."""
    P, calls, steps = sg.gallery.convection(30), [], []

    def multiply(block):
        calls.append(len(steps))
        if np.count_nonzero(calls) == products:
            raise KeyboardInterrupt
        return P[0] @ block

    first = LinearOperator(P[0].shape, multiply, matmat=multiply, dtype=float)
    norm = np.linalg.norm([np.linalg.norm(matrix.data) for matrix in P])
    K = as_coefficients([first, aslinearoperator(P[1])], norm=norm)
    result = sg.nearest(K, 6, tol=0, max_iter=200, callback=steps.append)
    assert (result.stopped_by, result.converged) == ("interrupt", False)
    assert_honest(P, result)
