"""Which methods run, and what a result may claim."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense_truth import assert_honest
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.core.solution import LeastMisfit
from sparse_gears.driver import incumbent
from sparse_gears.polynomials.polynomial import DensePolynomial
from sparse_gears.singularity.newton import method as newton

pytestmark = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")

RANDOM = np.random.default_rng(0).normal(size=(3, 8, 8))


def general(P, **keywords):
    result = sg.distance_to_singularity(P, **{"structure": "general", "n_starts": 2, **keywords})
    assert sg.verify(P, result).faults == ()
    return result


def kinds(steps):
    """In the order of their first step, with all of GEARS as one."""
    return list(dict.fromkeys(step.kind if step.kind in ("kernel", "newton") else "gears" for step in steps))


@pytest.mark.parametrize(
    ("size", "rank", "keywords", "expected"),
    [
        (20, 4, {}, ["gears"]),
        (8, 6, {}, ["kernel", "gears"]),
        (20, 18, {}, ["kernel", "newton"]),
        (20, 18, {"solver": "lsqr"}, ["gears"]),
        (20, 18, {"method": "gears"}, ["gears"]),
        (20, 18, {"method": "kernel", "max_kernel_degree": 1}, ["kernel"]),
    ],
)
def test_the_methods_that_run(size, rank, keywords, expected):
    P, steps = sg.gallery.random_skew(size, 1), []
    assert_honest(P, sg.nearest(P, rank, n_starts=1, callback=steps.append, **keywords))
    assert kinds(steps) == expected


def test_a_lower_bound_that_meets_the_first_answer_spares_the_descent():
    steps, A = [], RANDOM[0]
    result = general([A, 2 * A], callback=steps.append)
    assert kinds(steps) == ["kernel"]
    assert (result.upper_bound, result.stopped_by) == (False, "proof")
    assert result.distance == pytest.approx(5**0.5 * np.linalg.svdvals(A)[-1])


@pytest.mark.parametrize(
    ("gap", "rigorous", "is_global"), [(1e-6, True, True), (1e-5, True, False), (0, False, False)]
)
def test_only_a_rigorous_bound_that_meets_the_distance_makes_it_global(gap, rigorous, is_global, monkeypatch):
    found = general(RANDOM)
    misfit = (1 - gap) * (found.distance / found.skew_norm) ** 2
    monkeypatch.setattr(incumbent, "least_misfit", lambda *_: LeastMisfit(misfit if rigorous else 0, misfit))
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
def test_a_named_method_that_fails_does_not_replace_a_nearer_answer(seed):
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
    assert result.stop_reason.startswith("P is singular already")
    assert abs(result.polynomial.coefficient(1) @ np.ones(size) - P[1].sum(axis=1)).max() < 1e-14
    assert sg.verify(P, result)
    regular = [P[0] + 1e-3 * sp.eye_array(size, format="csr"), P[1] + sp.eye_array(size, format="csr")]
    result.polynomial.base = regular
    assert f"the rank of S exceeds {size - 1}" in sg.verify(regular, result).faults


@pytest.mark.parametrize(("structure", "sign"), [("symmetric", 1), ("skew", -1)])
def test_a_singular_part_does_not_make_p_singular(structure, sign):
    part = scipy.linalg.block_diag([[0, 1], [sign, 0]], np.zeros((2, 2)))
    rest = scipy.linalg.block_diag(np.zeros((2, 2)), [[0, 1e-3], [-sign * 1e-3, 0]])
    result = sg.distance_to_singularity([part + rest, part], structure=structure)
    assert result.distance == pytest.approx(np.linalg.norm(rest))
    assert result.stop_reason.startswith(f"the {structure} part of P is singular already")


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


@pytest.mark.parametrize("seed", range(3))
def test_newtons_answer_is_singular_at_the_poles_too(seed):
    P = np.random.default_rng(seed).normal(size=(6, 6)) * np.array([0, 1, 0])[:, None, None]
    result = general(P, fixed=1, method="newton", n_starts=6)
    assert result.method == "newton"
    assert np.linalg.svdvals(result.polynomial.toarray()[[0, -1]])[:, -1].max() < 1e-12


def test_an_s_that_verify_would_reject_is_not_kept(monkeypatch):
    solve = newton.solve

    def stopping_short(*given):
        found = solve(*given)
        return dataclasses.replace(
            found, polynomial=DensePolynomial(0.99 * found.polynomial.array + 0.01 * RANDOM)
        )

    assert general(RANDOM, method="newton").method == "newton"
    monkeypatch.setattr(newton, "solve", stopping_short)
    assert general(RANDOM, method="newton").method == "kernel"


def test_verify_checks_a_general_kernel_and_its_side():
    result = general(RANDOM, method="kernel", max_kernel_degree=0)
    other = {"left": "right", "right": "left"}[result.kernel_side]
    for lie in {"kernel": np.roll(result.kernel, 1)}, {"kernel_side": other}, {"rank": 6}:
        assert "rank of S exceeds" in " ".join(sg.verify(RANDOM, dataclasses.replace(result, **lie)).faults)


def test_verify_checks_a_dense_s_between_the_poles():
    S = np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])
    result = dataclasses.replace(general(RANDOM[:2, :2, :2], method="newton"), polynomial=DensePolynomial(S))
    assert "the rank of S exceeds 1" in sg.verify(RANDOM[:2, :2, :2], result).faults


def test_a_small_singular_value_of_a_fixed_coefficient_is_no_null_space():
    P = np.array([np.diag([1, 1e-9, 0]), np.diag([1, 1e-3, 1])])
    result = general(P, fixed=0, method="kernel", max_kernel_degree=0)
    assert result.distance == pytest.approx(1)


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("method", ["auto", "kernel"])
def test_the_side_of_the_kernel_is_known_after_a_time_limit(side, method):
    P = RANDOM * [1e-2, *[1] * 7]
    result = general(P if side == "right" else P.mT, time_limit=0, method=method)
    value = result.polynomial(0.3)
    assert abs((value if result.kernel_side == "right" else value.T) @ result.kernel).max() < 1e-14
    assert result.stopped_by == "time_limit"
