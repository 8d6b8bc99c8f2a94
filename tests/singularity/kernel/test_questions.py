"""The general structure, weights and fixed coefficients, against dense decompositions."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense_truth import FIELDS, dense, gaussian, skew
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.core.budget import CutOff
from sparse_gears.core.options import Guess
from sparse_gears.singularity.kernel import constant
from tests.singularity.kernel.driving import route_for, run


def least(stack, count=1):
    return np.linalg.norm(np.linalg.svdvals(stack)[-count:])


def best_side(P, count=1, weights=1):
    scaled = dense(P) * np.reshape(weights, (-1, 1, 1))
    return min((least(np.vstack(scaled), count), "right"), (least(np.hstack(scaled), count), "left"))


def assert_valid(P, solution, distance, weights=1):
    """S is at that distance, and has the kernel on the side that is named."""
    P, S, weights = dense(P), solution.polynomial.toarray(), np.reshape(weights, (-1, 1, 1))
    assert np.linalg.norm((P - S) * weights) == pytest.approx(distance, rel=1e-9, abs=1e-14)
    point = 0.6 + 0.3j
    value = np.tensordot(point ** np.arange(len(S)), S, 1)
    blocks = np.hsplit(solution.kernel, solution.kernel_degree + 1)
    kernel = np.tensordot(point ** np.arange(len(blocks)), blocks, 1)
    image = (value.T if solution.kernel_side == "left" else value) @ kernel
    assert np.linalg.norm(image) < 1e-13 * np.linalg.norm(P) * np.linalg.svdvals(kernel)[-1]


def upwind(side):
    """An unsymmetric mesh pencil, whose two sides differ."""
    across, along = sg.gallery.convection(side)
    return [sp.csr_array(sp.triu(across) - sp.diags_array(np.linspace(0.6, 1, side**2))), along]


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("size", "degree", "rank"), [(1, 2, 0), (5, 0, 3), (6, 1, 5), (7, 3, 4)])
@pytest.mark.parametrize("transposed", [False, True])
def test_takes_the_better_side(field, size, degree, rank, transposed):
    rng = np.random.default_rng(size)
    P, weights = gaussian(rng, field, degree + 1, size, size), rng.uniform(0.1, 10, degree + 1)
    P = P.mT if transposed else P
    expected, side = best_side(P, size - rank, weights)

    solution, distance = run(route_for(P, "general", rank, weights=weights))

    assert distance == pytest.approx(expected, rel=1e-12)
    assert solution.kernel_side == side or not degree or size == 1
    assert solution.polynomial.dtype == P.dtype
    assert solution.converged
    assert_valid(P, solution, distance, weights)


@pytest.mark.parametrize("back_end", ["sparse", "transposed", "dense", "operator", "disk"])
def test_every_back_end_reaches_the_better_side(back_end, tmp_path):
    P = upwind(18)
    P = [matrix.T for matrix in P] if back_end == "transposed" else P
    given = {
        "dense": lambda: dense(P),
        "operator": lambda: list(map(aslinearoperator, P)),
        "disk": lambda: sg.to_disk(P, tmp_path / "store"),
    }.get(back_end, lambda: P)()
    expected, side = best_side(P)

    solution, distance = run(route_for(given, "general"))

    assert distance == pytest.approx(expected, rel=1e-6)
    assert solution.kernel_side == side
    assert_valid(P, solution, distance)


def test_a_symmetric_input_is_solved_on_one_side_only():
    symmetric = [matrix + matrix.T for matrix in upwind(18)]
    nearly = [symmetric[0] + 1e-9 * upwind(18)[0], symmetric[1]]

    (one, distance), (both, _) = (run(route_for(P, "general")) for P in (symmetric, nearly))

    assert distance == pytest.approx(best_side(symmetric)[0], rel=1e-6)
    assert sum(step.passes for step in one.history) < 0.7 * sum(step.passes for step in both.history)


@pytest.mark.parametrize("side", [4, 20])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_constant_kernel_gives_zero(side, transposed):
    merge = sp.lil_array(sp.eye_array(side**2))
    merge[9, 9], merge[3, 9], merge[12, 9] = 0, 0.3, -0.7
    P = [sp.csr_array((matrix @ merge).T if transposed else matrix @ merge) for matrix in upwind(side)]

    solution, distance = run(route_for(P, "general"))

    assert distance < 1e-13 * np.linalg.norm(dense(P))
    assert_valid(P, solution, distance)


@pytest.mark.parametrize("structure", ["skew", "general"])
@pytest.mark.parametrize("storage", [sp.csr_array, np.asarray])
def test_tells_apart_singular_values_that_the_normal_matrix_rounds_away(structure, storage):
    """Thirty values between 10⁻¹¹ and 10⁻⁹, mixed so that no scaling shows them."""
    rng, size, J = np.random.default_rng(0), 320, np.array([[0, 1], [-1, 0]])
    values = rng.uniform(1, 2, (2, size // 2)) * rng.choice([1e-3, 1], (2, size // 2))
    values[:, :30] = np.geomspace(1e-11, 1e-9, 30) * rng.uniform(0.1, 1, (2, 30)) ** 3
    mixing = np.eye(size)
    for _ in range(2):
        turns = np.linalg.qr(rng.standard_normal((size // 2, 2, 2)))[0]
        mixing = mixing[:, rng.permutation(size)] @ scipy.linalg.block_diag(*turns)
    K = skew([mixing.T @ np.kron(np.diag(row), J) @ mixing for row in values])
    P = list(map(storage, K))
    expected = np.linalg.norm(values, axis=0).min() * (2**0.5 if structure == "skew" else 1)

    solution, distance = run(route_for(P, structure, max_kernel_degree=0))

    assert distance == pytest.approx(expected, rel=1e-3)
    assert solution.converged


def test_a_cluster_at_the_bottom_is_spread_by_a_shift():
    """The eigenvalues of L² + I, for a string of n masses, are 1 + 16 sin⁴(πj/(2n + 2))."""
    string = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(2000, 2000), format="csr")

    solution, distance = run(route_for([string, sp.eye_array(2000)], "general", tol=1e-9))

    assert distance == pytest.approx(np.hypot(1, 4 * np.sin(np.pi / 4002) ** 2), rel=1e-8)
    assert sum(step.inner_iterations for step in solution.history) < 400


def test_a_skew_kernel_takes_weights_at_any_degree():
    K, weights = np.array(sg.gallery.random_skew(8, 2)), np.array([1, 20, 0.3])
    nearest = sg.distance_to_singularity(K, weights=weights, method="newton", n_starts=10).distance

    (constant, far), (raised, near) = (
        run(route_for(K, "skew", weights=weights, max_kernel_degree=degree)) for degree in (0, None)
    )

    assert far == pytest.approx(2**0.5 * least(np.vstack(K * weights[:, None, None])), rel=1e-12)
    assert near == pytest.approx(nearest, rel=0.05)
    assert_valid(K, constant, far, weights)
    assert_valid(K, raised, near, weights)


def test_a_weighted_pencil_is_a_scaled_one_at_any_kernel_degree():
    K, weights = np.array(sg.gallery.random_skew(10, 1)), np.array([0.5, 7])
    options = {"max_kernel_degree": 2, "tol": 1e-4}
    K[1] /= 14
    _, expected = run(route_for(K * weights[:, None, None], "skew", **options))

    solution, distance = run(route_for(K, "skew", weights=weights, **options))
    start = Guess(kernel=solution.kernel, polynomial=solution.polynomial)
    resumed, _ = run(route_for(K, "skew", weights=weights, start=start, **options))

    assert solution.kernel_degree == 2
    assert distance == pytest.approx(expected, rel=1e-3)
    assert resumed.history[0].distance == pytest.approx(distance, rel=1e-9)
    assert_valid(K, solution, distance, weights)


@pytest.mark.parametrize("structure", ["skew", "general"])
def test_a_small_fixed_coefficient_confines_the_kernel_to_its_null_space(structure):
    rng = np.random.default_rng(0)
    P, thin = gaussian(rng, "complex", 3, 8, 8), gaussian(rng, "complex", 8, 4)
    P[2] = thin @ P[2, :4, :4] @ thin.T
    P = skew(P) if structure == "skew" else P
    null = scipy.linalg.null_space(thin.T)
    expected = min(least(np.vstack(side[:2] @ null)) for side in (P, P.mT))

    solution, distance = run(route_for(P, structure, fixed=[2], max_kernel_degree=0))
    raised, nearer = run(route_for(P, structure, fixed=[2], max_kernel_degree=1))

    assert distance == pytest.approx(expected * (2**0.5 if structure == "skew" else 1), rel=1e-10)
    np.testing.assert_array_equal(solution.polynomial.toarray()[2], P[2])
    np.testing.assert_array_equal(raised.polynomial.toarray()[2], P[2])
    assert nearer < 0.9 * distance
    assert_valid(P, solution, distance)
    assert_valid(P, raised, nearer)


@pytest.mark.parametrize("structure", ["skew", "general"])
def test_a_large_fixed_coefficient_confines_the_kernel_to_its_empty_columns(structure):
    stiffness = (upwind if structure == "general" else sg.gallery.convection)(18)[0]
    masses = sp.kron(sp.diags_array(1.0 * (np.arange(162) % 5 < 3)), [[0, 1], [-1, 0]], "csr")
    massless = ~masses.toarray().any(axis=0)
    expected = min(least(side.toarray()[:, massless]) for side in (stiffness, stiffness.T))

    solution, distance = run(route_for([stiffness, masses], structure, fixed=[1], max_kernel_degree=0))

    assert distance == pytest.approx(expected * (2**0.5 if structure == "skew" else 1), rel=1e-6)
    assert_valid([stiffness, masses], solution, distance)


def test_relative_weights_leave_a_zero_coefficient_at_zero():
    P = np.random.default_rng(0).standard_normal((3, 6, 6)) * [[[1]], [[0]], [[50]]]
    weights = [1 / np.linalg.norm(P[0]), 1, 1 / np.linalg.norm(P[2])]

    solution, distance = run(route_for(P, "general", weights="relative"))

    assert distance == pytest.approx(best_side(P, weights=weights)[0], rel=1e-12)
    assert not solution.polynomial.toarray()[1].any()


@pytest.mark.parametrize(
    ("structure", "options", "words"),
    [
        ("general", {"fixed": [1], "max_kernel_degree": 0}, "fixed=[1]"),
        ("skew", {"fixed": [1], "max_kernel_degree": 0}, "fixed=[1]"),
    ],
)
def test_refuses_by_name_what_it_cannot_honour(structure, options, words):
    assert words in route_for(sg.gallery.random_skew(6, 2), structure, **options).objection()


@pytest.mark.parametrize("side", [60, 120, 240])
def test_a_general_run_stays_within_the_memory_that_it_asks_for(side, monkeypatch):
    monkeypatch.setattr(constant, "MOST_STEPS", 10)
    run(route_for(upwind(18), "general"))  # compiles and imports
    needed = route_for(upwind(side), "general").cost().memory
    route = route_for(upwind(side), "general", memory_limit=needed)

    tracemalloc.start()
    try:
        run(route)
        assert tracemalloc.get_traced_memory()[1] <= needed <= 500 * side**2
    finally:
        tracemalloc.stop()


def test_a_general_run_that_is_cut_off_resumes():
    P = [matrix.T for matrix in upwind(18)]
    first, second = route_for(P, "general"), route_for(P, "general")
    with pytest.raises(CutOff):
        run(first, time_limit=0)
    second.restore(first.state())

    solution, distance = run(second)

    assert not first.solution("cut off").converged
    assert solution.history[1].distance <= (1 + 1e-12) * solution.history[0].distance
    assert distance == pytest.approx(best_side(P)[0], rel=1e-6)
