"""Which stages run, what a result may claim, and the limits that the driver keeps."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense_truth import assert_honest, dense
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from scaling_studies.kernel_route import mechanism
from sparse_gears.bounds import MisfitBound
from sparse_gears.core.monitor import Monitor
from sparse_gears.core.starts import StartCounts, StartLimits
from sparse_gears.driver import incumbent as standing
from sparse_gears.driver import planning
from sparse_gears.driver import solve as driver
from sparse_gears.linalg import cost
from sparse_gears.polynomials.polynomial import DensePolynomial
from sparse_gears.singularity.kernel import mirrored_change, search
from sparse_gears.singularity.newton import finishing, singular_vectors
from sparse_gears.singularity.newton import search as newton_search
from sparse_gears.singularity.newton.route import NewtonRoute
from sparse_gears.singularity.newton.scaled import scaled_problem
from tests.singularity.kernel.driving import route_for

pytestmark = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")

RANDOM = np.random.default_rng(0).normal(size=(3, 8, 8))


def general(P, **keywords):
    result = sg.distance_to_singularity(P, **{"structure": "general", "n_starts": 2, **keywords})
    assert sg.verify(P, result).faults == ()
    return result


def kinds(steps):
    """In the order of their first step, with all of ALS as one."""
    return list(dict.fromkeys(step.kind if step.kind in ("kernel", "newton") else "als" for step in steps))


@pytest.fixture
def as_if_large(monkeypatch):
    """The plan for an input at which ALS is not sure to finish."""
    monkeypatch.setattr(planning, "_FACTORS_PATIENCE", 0)


def test_als_gets_its_turn_where_it_is_not_sure_to_finish(as_if_large):
    P, steps = sg.gallery.random_skew(80, 1), []
    result = sg.nearest(P, 72, callback=steps.append)
    assert kinds(steps) == ["kernel", "als"]
    assert result.distance <= 1.001 * sg.nearest(P, 72, method="gears").distance
    assert result.distance < 0.9 * sg.nearest(P, 72, method="kernel", max_kernel_degree=1).distance
    assert_honest(P, result)


def test_max_iter_holds_for_a_route_that_is_taken_up_again(as_if_large, monkeypatch):
    monkeypatch.setattr(driver._Driver, "_cannot_catch_up", lambda _, route, misfits: bool(misfits))
    steps = []
    result = sg.nearest(sg.gallery.random_skew(80, 1), 72, max_iter=1, callback=steps.append)
    assert [step.kind for step in steps] == ["kernel", "als"]
    assert "max_iter" in result.stop_reason


def test_a_budget_ends_als_unless_there_is_a_time_limit(as_if_large, monkeypatch):
    P, steps = sg.gallery.random_skew(80, 1), []
    monkeypatch.setattr(planning, "_PATIENCE", 0.02)
    monkeypatch.setattr("sparse_gears.singularity.kernel.route.RAISING_SECONDS", 0)
    spent = sg.nearest(P, 72, callback=steps.append)
    assert (spent.converged, spent.stopped_by) == (False, "effort")
    assert "budget" in spent.stop_reason
    assert steps[-1].kind == "kernel"  # the route was taken up again
    assert sg.nearest(P, 72, time_limit=1e4).converged


@pytest.mark.parametrize(
    ("dear", "trends", "is_dropped"), [(0, 0, True), (0, 1e9, False), (math.inf, 0, False)]
)
def test_a_dear_descent_that_cannot_catch_up_is_dropped(dear, trends, is_dropped, monkeypatch):
    monkeypatch.setattr(driver, "_DEAR", dear)
    monkeypatch.setattr(
        "sparse_gears.singularity.newton.landing._PULL", 0
    )  # so that it lands behind the kernel
    monkeypatch.setattr(driver, "_TRENDS_TO_COME", trends)
    monkeypatch.setattr(standing, "best_bound", lambda *_, **__: MisfitBound(0, True, ""))
    P, steps = np.random.default_rng(0).normal(size=(3, 12, 12)), []
    assert general(P, n_starts=1).method == "newton"
    P[:, :, 0] *= 1e-2
    general(P, n_starts=1, start="random", callback=steps.append)
    assert kinds(steps) == ["newton", "kernel"][: 1 + is_dropped]  # it would have settled the problem


def test_starts_go_on_while_they_are_cheap_or_the_best_is_unconfirmed():
    effort = StartLimits(seconds=1, starts=5, unconfirmed_seconds=10, unconfirmed_starts=8, repeats=1)
    for starts, repeats, seconds, expected in [
        (2, 1, 0.6, True),
        (2, 1, 0.7, False),  # the third would pass the second
        (5, 1, 0.1, False),
        (7, 0, 8, True),
        (7, 0, 9, False),
        (8, 0, 0.1, False),
    ]:
        assert StartCounts(0, starts, repeats, seconds).allows_another(effort) == expected


def test_one_step_from_the_spectral_start_is_near_the_minimum():
    P = sg.gallery.hub_graph(300, 1)
    least = sg.nearest(P, 4).distance
    assert all(sg.nearest(P, 4, max_iter=1, rng=seed).distance < 1.008 * least for seed in range(4))


# What is claimed.


@pytest.mark.parametrize(
    ("gap", "rigorous", "is_global"), [(1e-6, True, True), (1e-5, True, False), (0, False, False)]
)
def test_only_a_rigorous_bound_that_meets_the_distance_makes_it_global(gap, rigorous, is_global, monkeypatch):
    found = general(RANDOM)
    misfit = (1 - gap) * (found.distance / found.skew_norm) ** 2
    monkeypatch.setattr(standing, "best_bound", lambda *_, **__: MisfitBound(misfit, rigorous, ""))
    result = general(RANDOM)
    assert result.distance == pytest.approx(found.distance, rel=1e-7)
    assert result.upper_bound != is_global
    assert ("global" in str(result)) == is_global == (result.stopped_by == "proof")


@pytest.mark.parametrize("penalty", [1e13, 1e30])
@pytest.mark.parametrize("method", ["auto", "newton", "kernel"])
def test_a_distance_that_is_small_against_a_penalty_is_not_zero(penalty, method):
    """Holding an end by a stiff spring is the same as removing it."""
    K = 2 * np.eye(7) - np.eye(7, k=1) - np.eye(7, k=-1)
    removed = np.linalg.svdvals(np.vstack([K[1:, 1:], np.eye(6)]))[-1]
    K[0, 0] = penalty
    result = general([K, np.eye(7)], method=method)
    assert result.distance == pytest.approx(removed, rel=1e-6)
    assert "already" not in result.stop_reason
    assert result.method != "kernel" or result.distance_error < 1e-12


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_named_route_that_fails_does_not_replace_a_nearer_answer(seed):
    P = [np.diag([1e30, *6 * [2.0]]) - np.eye(7, k=1) - np.eye(7, k=-1), np.eye(7)]
    assert general(P, method="newton", rng=seed).distance <= 1.000001 * general(P, method="kernel").distance


def hidden_kernel(size, degree):
    """Kronecker's blocks L and Lᵀ, mixed by banded matrices."""
    rng = np.random.default_rng(0)
    left, right = (
        sp.diags_array([np.full(size, 2.0), rng.normal(size=size - 1)], offsets=[0, k]) for k in (1, -1)
    )
    rest = size - degree
    blocks = ([sp.eye_array(degree, degree + 1, k=k), sp.eye_array(rest, rest - 1, k=-k)] for k in (0, 1))
    return [sp.csr_array(left @ sp.block_diag(pair) @ right) for pair in blocks]


@pytest.mark.parametrize("size", [20, 2000])
def test_a_singular_input_is_its_own_answer_whatever_its_kernel(size, tmp_path):
    P = hidden_kernel(size, 9)
    general(P, max_kernel_degree=0 if size > 20 else None).save(tmp_path / "result.npz")
    result = sg.load_result(tmp_path / "result.npz")
    assert (result.distance, result.upper_bound, result.stopped_by) == (0, False, "proof")
    assert abs(result.polynomial.coefficient(1) @ np.ones(size) - P[1].sum(axis=1)).max() < 1e-14
    assert sg.verify(P, result)
    regular = [P[0] + 1e-3 * sp.eye_array(size, format="csr"), P[1] + sp.eye_array(size, format="csr")]
    result.polynomial.base = regular
    assert f"the rank of S exceeds {size - 1}" in sg.verify(regular, result).faults


def test_a_singular_input_keeps_a_kernel_that_is_easily_found():
    P = RANDOM - RANDOM.mean(axis=2, keepdims=True)
    result = general(P)
    assert (result.distance, result.kernel_side) == (0, "right")
    assert abs(result.kernel.sum()) == pytest.approx(8**0.5)


def test_rounding_level_without_a_verdict_proves_nothing():
    P = [aslinearoperator(sp.diags_array(np.r_[1e-14, np.ones(400)]))]
    result = general(P)
    assert result.distance < 1e-12
    assert result.upper_bound


def test_the_hessenberg_form_does_not_make_a_singular_polynomial_look_regular(monkeypatch):
    """Near λ = 0 a long Jordan chain leaves a second tiny singular value beside the null vector."""
    chain = [np.eye(40, k=1), np.eye(40)]
    P = np.array(
        [scipy.linalg.block_diag(a, b) for a, b in zip(chain, dense(hidden_kernel(8, 3)), strict=True)]
    )
    monkeypatch.setattr(singular_vectors, "prefers_hessenberg", lambda *_: True)
    monkeypatch.setattr(standing.Standing, "ask_verdict", lambda *_: None)
    result = general(P, method="newton")
    assert (result.method, result.distance) == ("newton", 0)


def test_a_point_counts_against_s_only_once_an_svd_agrees(monkeypatch):
    S = general(RANDOM, n_starts=1).polynomial.toarray()
    problem = scaled_problem(route_for(S, "general").problem, 0.0)

    def missing(problem, S, nodes, rng, rounds):
        return nodes._replace(vectors=nodes.vectors / np.linalg.norm(nodes.vectors, axis=1, keepdims=True))

    monkeypatch.setattr(finishing, "iterated", missing)
    assert finishing.gap_elsewhere(problem, np.zeros_like(problem.X), np.random.default_rng(0)) == 0


@pytest.mark.parametrize("seed", range(3))
def test_newtons_answer_is_singular_at_the_poles_too(seed):
    P = np.random.default_rng(seed).normal(size=(6, 6)) * np.array([0, 1, 0])[:, None, None]
    result = general(P, fixed=1, method="newton", n_starts=6)
    assert result.method == "newton"
    assert np.linalg.svdvals(result.polynomial.toarray()[[0, -1]])[:, -1].max() < 1e-12


def test_an_s_that_verify_would_reject_is_not_kept(monkeypatch):
    monkeypatch.setattr(finishing, "_polished", lambda _, D, at: 0.99 * D)
    assert general(RANDOM, method="newton").method == "kernel"


def test_a_kernel_that_rounding_spoils_leaves_the_one_before_it(monkeypatch):
    P = sg.gallery.random_skew(12, 1)
    monkeypatch.setattr(search, "least_change", lambda *given: mirrored_change.least_change(*given[:3], 1e-3))
    result = sg.nearest(P, 8, method="kernel", max_kernel_degree=1, tol=1e-3)
    assert result.kernel_degree == 0
    assert_honest(P, result)


def test_verify_checks_a_general_kernel_and_its_side():
    result = general(RANDOM, method="kernel")
    other = {"left": "right", "right": "left"}[result.kernel_side]
    for lie in {"kernel": np.roll(result.kernel, 1)}, {"kernel_side": other}, {"rank": 6}:
        assert "rank of S exceeds" in " ".join(sg.verify(RANDOM, dataclasses.replace(result, **lie)).faults)


def test_verify_checks_a_dense_s_between_the_poles():
    S = np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])
    result = dataclasses.replace(general(RANDOM[:2, :2, :2], method="newton"), polynomial=DensePolynomial(S))
    assert "the rank of S exceeds 1" in sg.verify(RANDOM[:2, :2, :2], result).faults


def test_a_small_singular_value_of_a_fixed_coefficient_is_no_null_space():
    P = np.array([np.diag([1, 1e-9, 0]), np.diag([1, 1e-3, 1])])
    result = general(P, fixed=0, method="kernel")
    assert result.distance == pytest.approx(1)


# The time limit, on a clock that shows the modelled seconds.


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("method", ["auto", "kernel"])
def test_the_side_of_the_kernel_is_known_after_a_time_limit(side, method):
    P = RANDOM * [1e-2, *[1] * 7]
    result = general(P if side == "right" else P.mT, time_limit=0, method=method, max_kernel_degree=None)
    image = (
        result.polynomial(0.3) if result.kernel_side == "right" else result.polynomial(0.3).T
    ) @ result.kernel
    assert abs(image).max() < 1e-14
    assert f"the kernel is on the {result.kernel_side}" in result.stop_reason
    assert result.stopped_by == "time_limit"


@pytest.fixture
def slow_machine(monkeypatch):
    """Dense algebra seems ten thousand times as slow, and the clock stands still."""
    monkeypatch.setattr(cost, "_FLOPS", 2.5e6)
    monkeypatch.setattr(Monitor, "clock", lambda monitor: (0.0, monitor.time_limit))


def test_no_decomposition_is_begun_that_cannot_end_in_time(slow_machine, monkeypatch):
    P = np.array(sg.gallery.random_skew(60, 1))
    P[:, 7] *= 9
    P[:, :, 7] *= 9
    monkeypatch.setattr("sparse_gears.gears.search.leading_pairs", None)
    monkeypatch.setattr("sparse_gears.gears.sweeps.half_step", None)
    result = sg.nearest(P, 40, time_limit=0.5)
    assert (result.stopped_by, result.U.shape) == ("time_limit", (1, 60, 20))
    np.testing.assert_allclose(result.polynomial.toarray()[:, 7], P[:, 7], atol=1e-12)
    assert_honest(P, result)


def test_newtons_method_does_not_set_out_without_the_time_for_it(slow_machine, monkeypatch):
    monkeypatch.setattr("sparse_gears.singularity.newton.route.scaled_problem", None)
    result = general(np.random.default_rng(0).normal(size=(2, 40, 40)), method="newton", time_limit=2)
    assert (result.method, result.stopped_by) == ("kernel", "time_limit")


def test_the_time_limit_ends_finishing_too(monkeypatch):
    checks, worst_point = [], finishing._worst_point

    def never_singular(*given):
        checks.append(None)
        return 1e-6, worst_point(*given)[1]

    monkeypatch.setattr(finishing, "_worst_point", never_singular)
    monkeypatch.setattr(Monitor, "clock", lambda monitor: (len(checks), monitor.time_limit))
    result = general(RANDOM, time_limit=10)
    assert (result.method, result.stopped_by) == ("kernel", "time_limit")
    assert len(checks) <= 12


def test_the_time_limit_ends_the_kernel_route_between_its_iterates(monkeypatch):
    passes, multiply = [], search.MeteredCoefficients._pass
    counted = lambda *given: passes.append(None) or multiply(*given)  # noqa: E731
    monkeypatch.setattr(search.MeteredCoefficients, "_pass", counted)
    monkeypatch.setattr(Monitor, "clock", lambda monitor: (len(passes), monitor.time_limit))
    assert general(mechanism(10), max_kernel_degree=2, time_limit=30).stopped_by == "time_limit"
    assert len(passes) <= 31


def test_one_matrix_is_not_thought_cheap_for_newtons_method():
    route = route_for([sp.eye_array(2500, format="csr")], "general")
    assert NewtonRoute(route.problem, route.options).cost().seconds > 100


@pytest.mark.parametrize(("share", "is_left_out"), [(0.001, True), (0.1, False), (0.5, True)])
def test_a_saturated_kernel_spares_newtons_method_if_the_bound_is_near_or_faint(
    share, is_left_out, monkeypatch
):
    P = mechanism(10)
    misfit = (share * general(P, max_kernel_degree=2, method="kernel").distance) ** 2 / np.sum(dense(P) ** 2)
    monkeypatch.setattr(planning, "_DEAR_NEWTON", 0)
    monkeypatch.setattr(driver, "_SATURATED_SECONDS", 0)
    monkeypatch.setattr("sparse_gears.singularity.kernel.climb._PATIENCE", 0.05)
    monkeypatch.setattr(standing, "best_bound", lambda *_, **__: MisfitBound(misfit, True, ""))
    assert ("left out" in general(P, n_starts=1).stop_reason) == is_left_out


def test_only_a_saturated_kernel_spares_a_dear_newton_run(monkeypatch):
    monkeypatch.setattr(planning, "_DEAR_NEWTON", 0)
    monkeypatch.setattr("sparse_gears.singularity.kernel.climb._PATIENCE", 0.05)
    assert "left out" not in general(mechanism(10), n_starts=1).stop_reason  # a short run is always made
    monkeypatch.setattr(driver, "_SATURATED_SECONDS", 0)
    steps = []
    tied = general(mechanism(10))
    random = general(np.random.default_rng(0).normal(size=(2, 12, 12)), n_starts=1, callback=steps.append)

    assert (tied.method, tied.kernel_degree, "left out" in tied.stop_reason) == ("kernel", 2, True)
    assert tied.distance == pytest.approx(general(mechanism(10), method="newton", n_starts=2).distance, 1e-5)
    assert (steps[0].kind, random.method) == ("kernel", "newton")


def test_a_creeping_run_ends_early_and_says_so_unless_tol_is_given(monkeypatch):
    for name, value in {"DEAR_RUN": 0, "_CREEPING": 2, "_CREEP": 0.5}.items():
        monkeypatch.setattr(newton_search, name, value)
    P = np.random.default_rng(0).normal(size=(3, 10, 10))
    early, full = (general(P, method="newton", n_starts=1, tol=tol) for tol in (None, 1e-7))

    assert "a tol would make" in early.stop_reason
    assert "less than tol" in full.stop_reason
    assert full.distance < early.distance
    assert sg.verify(P, early)
