"""Kernels x(λ) of any degree for a general P, against Newton's method."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, dense, gaussian
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from scaling_studies.kernel_route import mechanism
from tests.singularity.kernel.solving import solved


def general(P, given=None, **keywords):
    return solved(P, "general", given=given, **keywords)


@pytest.fixture(scope="module")
def mechanism_distances():
    """The minimum is local to the tie, so Newton's method on a short chain gives that of any long one."""
    keywords = {"structure": "general", "method": "newton", "n_starts": 4}
    return {
        fixed: sg.distance_to_singularity(mechanism(16), fixed=fixed, **keywords).distance
        for fixed in (None, 1)
    }


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("posed", [{}, {"weights": [1, 30, 0.2]}, {"fixed": 1}])
def test_all_degrees_together_reach_newtons_minimum(field, posed):
    P = gaussian(np.random.default_rng(1), field, 3, 2, 2)
    expected = sg.distance_to_singularity(
        P, structure="general", method="newton", n_starts=20, **posed
    ).distance
    assert general(P, max_kernel_degree=2, **posed).distance == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("back_end", "fixed"),
    [("sparse", None), ("sparse", 1), ("transposed", 1), ("dense", None), ("operator", 1), ("disk", None)],
)
def test_a_mechanism_is_nearer_than_any_constant_kernel(back_end, fixed, mechanism_distances, tmp_path):
    P = [matrix.T for matrix in mechanism(151)] if back_end == "transposed" else mechanism(151)
    given = {
        "dense": lambda: dense(P),
        "operator": lambda: list(map(aslinearoperator, P)),
        "disk": lambda: sg.to_disk(P, tmp_path / "store"),
    }.get(back_end, lambda: P)()
    constant = min(np.linalg.svdvals(stack(dense(P)))[-1] for stack in (np.vstack, np.hstack))

    result = general(P, given, max_kernel_degree=2, fixed=fixed, tol=1e-5)

    assert result.distance == pytest.approx(mechanism_distances[fixed], rel=1e-3)
    assert result.distance < 0.8 * constant
    assert sg.verify(given, result)


def test_the_degree_rises_by_default(mechanism_distances):
    result = general(mechanism(30))

    assert result.distance == pytest.approx(mechanism_distances[None], rel=1e-5)
    assert (result.kernel_degree, result.converged) == (2, True)


def test_no_degree_is_tried_where_a_lower_bound_leaves_little_to_gain():
    stiffness = sp.diags_array([-1.2, 2, -0.8], offsets=[-1, 0, 1], shape=(40, 40), format="csr")
    result = general([stiffness, 1e-4 * sp.eye_array(40)])

    assert "a lower bound is within" in result.stop_reason
    assert result.distance <= 1.02 * np.linalg.svdvals(stiffness.toarray())[-1]


def test_an_ill_scaled_model_with_a_fixed_middle_coefficient_gets_an_answer_of_its_own_scale():
    """Rows 0 and 1 need only a change of the order of 1, though the input's norm is 10¹⁰."""
    rng, scales = np.random.default_rng(0), np.array([1, 1, 1e5, 1e5, 1e5, 1e5])
    P = rng.normal(size=(3, 6, 6)) * np.outer(scales, scales)
    P[:, :2, 2:] = P[:, 2:, :2] = 0
    keywords = {"structure": "general", "fixed": 1, "n_starts": 8}
    expected = sg.distance_to_singularity(P[:, :2, :2], **keywords).distance

    assert sg.distance_to_singularity(P, **keywords).distance <= 1.001 * expected


@pytest.mark.parametrize("transposed", [False, True])
def test_a_large_singular_pencil_without_a_constant_kernel_gives_zero(transposed):
    """Kronecker's blocks L₂ and L₃ᵀ beside a regular part, mixed by sparse transformations."""
    rng, regular = np.random.default_rng(0), mechanism(150)
    blocks = [[np.eye(2, 3, k), np.eye(4, 3, -k), regular[k]] for k in (0, 1)]
    mixing = sp.eye_array(307) + sp.diags_array(rng.uniform(-0.4, 0.4, 300), offsets=7)
    P = [sp.csr_array(mixing.T @ sp.block_diag(parts) @ mixing) for parts in blocks]

    result = general([matrix.T for matrix in P] if transposed else P)

    assert result.distance < 1e-12 * result.skew_norm
    assert result.kernel_degree == 2


def test_a_change_of_units_changes_nothing_under_relative_weights():
    A, E = mechanism(10)
    plain, scaled = (
        sg.distance_to_singularity(P, structure="general", weights="relative", method="kernel")
        for P in ([A, E], [1e60 * A, 1e-20 * E])
    )
    assert plain.kernel_degree > 0
    assert scaled.distance == pytest.approx(plain.distance, rel=1e-5)


@pytest.mark.parametrize("spread", [1e2, 1e8, 1e20])
def test_weights_far_apart_do_not_let_rounding_into_s(spread):
    P = np.random.default_rng(0).normal(size=(4, 6, 6))
    general(P, weights=[1, spread, 30 * spread, spread], max_kernel_degree=3, tol=1e-3)


def test_the_route_refuses_by_name_if_no_kernel_is_accurate():
    P = np.random.default_rng(0).normal(size=(4, 6, 6))
    with pytest.raises(sg.InputError, match=r"kernel route cannot answer this: with fixed=\[1\]"):
        general(P, weights=[1e20, 1, 1, 1e20], fixed=1, max_kernel_degree=2)


def test_a_kernel_of_higher_degree_is_saved_and_serves_as_a_start(tmp_path):
    P, posed = mechanism(10), {"weights": [1, 0.2], "max_kernel_degree": 2}
    general(P, **posed).save(tmp_path / "result.npz")
    first = sg.load_result(tmp_path / "result.npz")

    again = general(P, start=first, **posed)

    assert first.kernel_degree == 2
    assert sg.verify(P, first)
    assert again.history[0].distance == pytest.approx(first.distance, rel=1e-9)


@pytest.mark.parametrize("megabytes", [3, 12])
def test_raising_the_degree_stays_within_the_memory_limit(megabytes):
    keywords = {"structure": "general", "fixed": 1, "max_kernel_degree": 1, "tol": 1e-2}
    sg.distance_to_singularity(mechanism(160), **keywords)  # compiles and imports
    P, limit = mechanism(600), megabytes * 10**6

    tracemalloc.start()
    try:
        result = sg.distance_to_singularity(P, memory_limit=limit, **keywords)
        assert tracemalloc.get_traced_memory()[1] <= limit
    finally:
        tracemalloc.stop()
    assert result.kernel_degree > 0
