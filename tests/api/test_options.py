import copy
import itertools
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, assert_honest, dense, gaussian, skew, sparse_polynomial
from scipy.sparse.linalg import LinearOperator, lsqr

import sparse_gears as sg

P = sg.gallery.random_skew(8, 2)
PAPER = {"method": "gears", "accelerate": False}
cut_off = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")


@cut_off
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("solver", ["lsmr", "lsqr"])
@pytest.mark.parametrize(("warm_start", "precondition"), list(itertools.product([True, False], repeat=2)))
@pytest.mark.parametrize("inner_tol", [0, 0.5])
def test_plain_als_lowers_the_distance_at_every_sweep(field, solver, warm_start, precondition, inner_tol):
    problem = gaussian(np.random.default_rng(0), field, 3, 18, 18)
    options = {
        "solver": solver,
        "warm_start": warm_start,
        "precondition": precondition,
        "inner_tol": inner_tol,
    }
    result = sg.nearest(problem, 6, max_iter=8, **PAPER, **options)
    assert result.iterations == 8  # a sweep that did not descend would have ended the run
    assert np.all(np.diff([step.distance for step in result.history]) < 0)
    assert {step.kind for step in result.history} == {"als"}
    assert_honest(problem, result)


@cut_off
def test_each_aid_saves_inner_iterations():
    def work(**options):
        result = sg.nearest(sg.gallery.random_skew(16, 2), 14, max_iter=30, **PAPER, **options)
        return sum(step.inner_iterations for step in result.history)

    assert work() < min(work(warm_start=False), work(precondition=False), work(inner_tol=0))


def test_a_users_solver_gets_the_operator():
    seen = []

    def solver(A, b):
        seen.append(A)
        return lsqr(A, b)

    assert sg.nearest(P, 4, solver=solver).distance == pytest.approx(sg.nearest(P, 4).distance, rel=1e-6)
    assert isinstance(seen[0], LinearOperator)
    with pytest.raises(ValueError, match="must return"):
        sg.nearest(P, 4, solver=lambda A, b: b)


def test_a_stalled_solver_is_not_convergence():
    with pytest.warns(sg.ConvergenceWarning, match="given solver"):
        result = sg.nearest(P, 6, solver=lambda A, b: lsqr(A, b, iter_lim=2), warm_start=False, **PAPER)
    assert_honest(P, result)


def test_only_true_stops_a_solve():
    assert sg.nearest(P, 4, callback=lambda step: 17).converged


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, ConnectionError])
@pytest.mark.parametrize("calls", [5, 6])
def test_an_interrupt_or_a_failure_inside_a_step_keeps_what_was_found(error, calls):
    numbers = itertools.count(1)

    def solver(A, b):
        if next(numbers) == calls:
            raise error
        return lsqr(A, b)

    with pytest.warns(
        sg.ConvergenceWarning, match="Ctrl-C" if error is KeyboardInterrupt else error.__name__
    ):
        result = sg.nearest(P, 6, solver=solver, **PAPER)
    assert result.stopped_by == ("interrupt" if error is KeyboardInterrupt else "failure")
    assert result.iterations >= 2
    assert_honest(P, result)


def test_a_curve_keeps_the_ranks_that_fit_in_memory():
    with pytest.warns(sg.ConvergenceWarning, match="ends before rank 400"):
        results = sg.distance_curve(sg.gallery.hub_graph(2000, 1), [2, 400], memory_limit="10MB")
    assert [result.rank for result in results] == [2]


def test_the_papers_stopping_rule():
    result = sg.nearest(P, 6, stopping="paper", **PAPER)
    *earlier, last = -np.diff([step.distance for step in result.history]) / np.linalg.norm(P)
    assert last < 1e-3 <= min(earlier)
    assert "paper" in result.stop_reason


@pytest.mark.parametrize(
    ("options", "reason"), [({"max_iter": 3}, "max_iter"), ({"time_limit": 0}, "time limit")]
)
@pytest.mark.parametrize("method", ["auto", "kernel"])
def test_a_cut_off_run_says_so(options, reason, method):
    problem = sg.gallery.random_skew(30, 2)
    with pytest.warns(sg.ConvergenceWarning, match=reason) as caught:
        result = sg.nearest(problem, 28, method=method, **options)
    assert caught[0].filename == __file__
    assert not result.converged
    assert reason in result.stop_reason
    assert "NOT converged" in str(result)
    assert_honest(problem, result)


def test_what_the_steps_of_gears_hold():
    steps = []
    result = sg.nearest(P, 6, method="gears", n_starts=1, callback=steps.append)
    assert steps == result.history
    assert [step.iteration for step in steps] == list(range(1, result.iterations + 1))
    assert (steps[0].kind, steps[0].passes) == ("als", 2)
    assert steps[0].inner_iterations > 0
    assert np.all(np.diff([step.seconds for step in steps]) > 0)
    assert np.all(np.diff([step.distance for step in steps]) <= 0)
    assert steps[-1].distance == pytest.approx(result.distance, rel=1e-10)


@pytest.mark.parametrize("problem", [P, sg.gallery.hub_graph(3000, 1)])
def test_same_rng_same_answer_and_nothing_else_is_touched(problem):
    before, state = copy.deepcopy(problem), pickle.dumps(np.random.get_state())  # noqa: NPY002
    filters = list(warnings.filters)
    first, second = (sg.nearest(problem, 4, rng=5, threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(first.U, second.U)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
    assert warnings.filters == filters
    assert all(abs(a - b).max() == 0 for a, b in zip(problem, before, strict=True))


@cut_off
def test_starts():
    best, low = sg.nearest(P, 4), sg.nearest(P, 2)
    for start in best, (best.U, best.V):
        assert sg.nearest(P, 4, start=start, max_iter=1).distance <= best.distance * (1 + 1e-12)
    assert sg.nearest(P, 4, start=low, max_iter=1).distance < low.distance
    for start in best.U, best.U[0], np.zeros((8, 2)), np.ones((2, 8, 2)), sg.nearest(P, 6), sg.nearest(P, 0):
        result = sg.nearest(P, 4, start=start)
        assert result.distance < low.distance
        assert_honest(P, result)
    assert sg.nearest(P, 4, n_starts=3).starts == 3


def test_field():
    real, widened = sg.nearest(P, 6, tol=1e-10), sg.nearest(P, 6, tol=1e-10, field="complex")
    assert (real.U.dtype, widened.U.dtype) == (np.float64, np.complex128)
    assert widened.distance <= real.distance * (1 + 1e-6)
    assert_honest(P, widened)


@pytest.mark.parametrize(
    ("m", "rank", "used"), [(6, 0, 0), (6, 1, 0), (6, 6, 6), (7, 6, 6), (7, 99, 6), (1, 2, 0)]
)
def test_ranks_that_need_no_iteration(m, rank, used):
    problem = gaussian(np.random.default_rng(0), "real", 2, m, m)
    result = sg.nearest(problem, rank, structure="skew")
    assert (result.rank, result.iterations, result.converged, result.upper_bound) == (used, 0, True, False)
    np.testing.assert_array_equal(result.polynomial.toarray(), skew(problem) * bool(used))
    assert_honest(problem, result)


def test_ordinary_but_odd_inputs():
    A = np.arange(36).reshape(6, 6) ** 2 % 11
    zero = sp.csr_array((6, 6))
    for problem in [zero], [A + A.T], [zero, A, zero], [A, A.T.astype(np.float32), zero], [zero, zero, A]:
        assert_honest(problem, sg.nearest(problem, 3, structure="skew"))
    tail = np.linalg.norm(np.linalg.svd(skew([A])[0], compute_uv=False)[2:])
    for problem in A, A.tolist(), [zero, A.astype(np.uint8), zero]:
        assert sg.nearest(problem, 2.0, structure="skew").skew_distance == pytest.approx(tail, rel=1e-9)


def test_distance_to_singularity_chooses_the_rank():
    assert sg.distance_to_singularity(P).distance == sg.nearest(P, 6).distance
    assert sg.distance_to_singularity(sg.gallery.random_skew(7, 1)).skew_distance == 0
    assert sg.distance_to_singularity([[0, 3], [-3, 0]]).distance == pytest.approx(18**0.5)


def test_auto_takes_the_kernel_route_where_factors_would_not_finish():
    problem = sg.gallery.convection(26)
    result = sg.distance_to_singularity(problem, max_kernel_degree=1)
    assert (result.method, result.upper_bound, result.U) == ("kernel", True, None)
    assert "upper bound" in str(result)
    assert_honest(problem, result)


def test_auto_uses_a_constant_kernel_as_a_candidate():
    problem = dense(sparse_polynomial(np.random.default_rng(0), "real", 60, 2))
    problem[:, 7] = problem[:, :, 7] = 0
    result = sg.distance_to_singularity(problem, structure="skew")
    assert result.method == "kernel"
    assert result.skew_distance < 1e-12 * result.skew_norm


def test_memory_limit_chooses_a_leaner_route_or_refuses():
    problem = sg.gallery.hub_graph(4000, 2)
    assert sg.nearest(problem, 20, memory_limit="10MB", n_starts=1).method == "gears-svd"
    with pytest.raises(sg.MemoryLimitError, match=r"needs about [\d.]+ MB.*limit is 3 MB"):
        sg.nearest(problem, 20, memory_limit="3MB")
    with pytest.raises(sg.MemoryLimitError, match="method='kernel' would fit"):
        sg.distance_to_singularity(problem, method="gears", memory_limit="100MB")


def test_curve_descends_and_matches_single_solves():
    problem = sg.gallery.random_skew(10, 1, field="complex")
    results = sg.distance_curve(problem, [12, 3, 2, 8, 0, 4, 6, 10])
    assert [result.rank for result in results] == [0, 2, 4, 6, 8, 10]
    assert np.all(np.diff([result.distance for result in results]) < 0)
    for result in results:
        assert result.distance == pytest.approx(sg.nearest(problem, result.rank).distance, rel=1e-2)
        assert_honest(problem, result)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rank": -2}, "rank must not be negative"),
        ({"rank": 2.5}, "rank must be a whole number"),
        ({"rank": "2"}, "rank must be a whole number"),
        ({"rank": None}, "rank must be a whole number"),
        ({"rank": float("nan")}, "rank must be a whole number"),
        ({"method": "als"}, "unknown method 'als'.*'gears'"),
        ({"solver": "cg"}, "unknown solver"),
        ({"field": "rational"}, "unknown field"),
        ({"stopping": "never"}, "unknown stopping"),
        ({"start": "best"}, "unknown start"),
        ({"start": np.ones((7, 2))}, r"shape \(n, 8, r\)"),
        ({"start": np.ones((4, 8, 2))}, "degrees"),
        ({"start": 1j * np.ones((8, 2))}, "complex"),
        ({"tol": -1}, "tol"),
        ({"inner_tol": 1}, "inner_tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"n_starts": 1.5}, "n_starts"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"threads": 0}, "threads"),
        ({"rng": "seed"}, "rng"),
        ({"accelerate": "no"}, "accelerate"),
        ({"callback": 3}, "callback"),
        ({"memory_limit": "lots"}, "memory_limit"),
        ({"P": [1j * np.eye(4)], "field": "real"}, "P is complex"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(sg.InputError, match=cause):
        sg.nearest(**{"P": P, "rank": 4, **options})
