"""The bound from weighted points: both structures, weights, fixed coefficients, and its limits."""

import tracemalloc
from itertools import count

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian, skew
from scipy.sparse.linalg import aslinearoperator

from sparse_gears import bound_details, lower_bound
from sparse_gears.api.posing import pose
from sparse_gears.bounds.best import best_bound
from sparse_gears.bounds.bound import Goal
from sparse_gears.bounds.packing import best_weights, cover, feasible_value
from sparse_gears.core.budget import Budget, Stop
from sparse_gears.gallery import convection, hub_graph
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.spectrum.preconditioning import Preconditioner
from tests.bounds.iterating import estimate


def general(P, **options):
    return lower_bound(P, P[0].shape[0] - 1, structure="general", **options)


def product(U, V):
    S = np.zeros((len(U) + len(V) - 1, U.shape[1], V.shape[1]), np.result_type(U, V))
    for i, j in np.ndindex(len(U), len(V)):
        S[i + j] += U[i] @ V[j].T
    return S


def singularity(P, **options):
    return pose(as_coefficients(P, structure="general"), len(P[0]) - 1, **options)


def search(problem, budget=None, **options):
    return best_bound(problem, np.random.default_rng(0), budget or Budget(10**9), **options)


@pytest.fixture
def decomposed(monkeypatch):
    """The number of matrices in each call for dense singular values."""
    counts, svdvals = [], np.linalg.svdvals
    monkeypatch.setattr(np.linalg, "svdvals", lambda stack: counts.append(len(stack)) or svdvals(stack))
    return counts


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("count", "dimension"), [(1, 1), (2, 4), (30, 2), (40, 5)])
def test_the_weights_and_the_cover_prove_each_other_optimal(field, count, dimension):
    rng = np.random.default_rng(count)
    psi, tails, is_real = gaussian(rng, "complex", count, dimension), rng.random(count), field == "real"
    psi /= np.linalg.norm(psi, axis=1, keepdims=True)

    c, Y = best_weights(psi, tails, is_real)

    total = np.einsum("j,ja,jb->ab", c, psi, psi.conj())
    assert c.min() >= 0 < np.linalg.eigvalsh(Y)[0]
    assert np.linalg.eigvalsh(total.real if is_real else total)[-1] <= 1 + 1e-12
    assert np.all(cover(Y, psi) >= tails - 1e-12)
    assert feasible_value(psi, tails, 3 * c, is_real) == pytest.approx(np.trace(Y).real, rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_is_never_weaker_than_the_rotations_of_the_unit_circle(seed):
    rng = np.random.default_rng(seed)
    size, grades = rng.integers(4, 12), rng.integers(2, 6)
    K = skew(gaussian(rng, FIELDS[seed % 2], grades, size, size) * 10 ** rng.uniform(-1, 1, (grades, 1, 1)))
    rank = 2 * rng.integers(1, size // 2)
    points = np.exp(2j * np.pi * (np.arange(grades) + np.arange(8)[:, None] / 8) / grades)
    values = np.linalg.svdvals(np.tensordot(points[..., None] ** np.arange(grades), K, 1))
    circles = np.sqrt(np.sum(values[..., rank:] ** 2, axis=(1, 2)) / grades)

    assert lower_bound(K, rank) >= (1 - 2e-9) * circles.max()


@pytest.mark.parametrize("seed", range(24))
def test_stays_under_the_weighted_distance_to_a_planted_polynomial(seed):
    rng, field = np.random.default_rng(seed), FIELDS[seed % 2]
    size, rank, structure = 6, 2 * rng.integers(1, 3), "skew" if seed % 3 == 0 else "general"
    columns = rank // 2 if structure == "skew" else rank + rng.integers(2)
    U, V = (gaussian(rng, field, grades, size, columns) for grades in (2, rng.integers(1, 3)))
    S = product(U, V) * (10 ** rng.uniform(-4, 4)) ** np.arange(len(V) + 1)[:, None, None]
    weights, fixed = 10 ** rng.uniform(-3, 3, len(S)), list(np.flatnonzero(rng.random(len(S)) < 0.3))
    noise = gaussian(rng, field, *S.shape) * 10 ** rng.uniform(-8, 0) / weights[:, None, None]
    noise[fixed] = 0
    S, noise = (skew(S), skew(noise)) if structure == "skew" else (S, noise)
    P, rank = S + noise, rank if structure == "skew" else columns

    bound = lower_bound(P, rank, structure=structure, weights=weights, fixed=fixed)

    assert 0 <= bound <= np.linalg.norm((P - S) * weights[:, None, None])


@pytest.mark.parametrize("rank", [0, 1, 3, 5])
def test_is_eckart_and_young_for_a_multiple_of_one_matrix(rank):
    matrix, scalars, weights = gaussian(np.random.default_rng(0), "complex", 6, 6), [2, -1], [0.1, 30]
    distance = np.linalg.norm(np.linalg.svdvals(matrix)[rank:]) * np.hypot(0.2, 30)

    bound = lower_bound([scalar * matrix for scalar in scalars], rank, structure="general", weights=weights)

    assert (1 - 1e-8) * distance <= bound <= distance


@pytest.mark.parametrize("scale", [1e-13, 1e-3, 1, 1e13])
def test_closes_on_a_diagonal_pencil_at_any_scale(scale):
    """With relative weights the scale changes nothing, but moves the best points towards a pole."""
    diagonals = np.array([[1.0, 3, -2, 4], [0.5, -4, 3, 1]])
    distance = np.linalg.norm(diagonals[:, 0] / np.linalg.norm(diagonals, axis=1))

    bound = general([np.diag(diagonals[0]), scale * np.diag(diagonals[1])], weights="relative")

    assert (1 - 1e-7) * distance <= bound <= distance


def test_polishes_a_point_that_no_lattice_holds():
    """The distance to the first entry, p(λ), is attained only at ω with φ along conj(p)."""
    point, rng = 0.83 * np.exp(0.4j), np.random.default_rng(1)
    P = np.zeros((3, 3, 3), complex)
    P[:, 0, 0] = 0.1 * point.conj() ** np.arange(3)
    P[:, 1, 1] = np.convolve([1, 1], [-1.05 * point, 1]) * 3  # vanishes close by
    P[:, 2, 2] = 5 * rng.standard_normal(3)
    distance = np.linalg.norm(P[:, 0, 0])
    assert abs(np.polyval(P[::-1, 1, 1], point)) > abs(np.polyval(P[::-1, 0, 0], point))

    assert (1 - 2e-7) * distance <= general(P) <= distance


def test_matches_a_general_optimizer_over_single_points_when_one_coefficient_is_free():
    P = np.random.default_rng(3).standard_normal((3, 3, 3))
    P[0, 0] = P[2, :, 1] = 0

    def least(z):
        return -np.linalg.svdvals(P[0] * np.exp(-complex(*z)) + P[1] + P[2] * np.exp(complex(*z)))[-1]

    starts = [(radius, angle) for radius in (-1, 1) for angle in (0.3, 1.5, 2.8)]
    expected = -min(scipy.optimize.minimize(least, z, method="Nelder-Mead").fun for z in starts)

    assert general(P, fixed=[0, 2]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("power", [0, 2])
def test_is_infinite_if_a_fixed_end_is_regular(power):
    P = np.random.default_rng(0).standard_normal((3, 4, 4))

    assert general(P, fixed=[power]) == np.inf
    P[power, 0] = P[power, 1] / 3  # singular, though not exactly
    assert general(P) <= 1.001 * general(P, fixed=[power]) < np.inf


def test_zero_coefficients_at_the_ends_are_fixed_by_relative_weights():
    P = np.random.default_rng(0).standard_normal((2, 4, 4))

    padded = general([0 * P[0], *P, 0 * P[0]], weights="relative")

    assert padded == pytest.approx(general(P, weights="relative"), rel=1e-5)


def unsymmetric_mesh(side):
    first, second = convection(side)
    masses = np.arange(side**2) % 7 / 7
    return [sp.csr_array(first + abs(second) + 2.5 * sp.eye_array(side**2)), sp.diags_array(masses).tocsr()]


@pytest.mark.parametrize(
    ("rank", "options"),
    [(63, {}), (61, {}), (63, {"weights": [1, 1e-3]}), (63, {"fixed": [1]}), (3, {"weights": [3, 1]})],
)
def test_estimates_come_close_to_the_dense_bound(rank, options):
    P = unsymmetric_mesh(8)

    exact, estimated = bound_details(P, rank, structure="general", **options), estimate(P, rank, **options)

    assert estimated.distance == pytest.approx(exact.distance, rel=0.03)
    assert exact.rigorous
    assert not estimated.rigorous


def test_estimates_find_the_points_of_an_ill_scaled_pencil():
    rng = np.random.default_rng(0)
    diagonals = rng.uniform(1, 2, (2, 200)) * rng.choice([-1, 1], (2, 200)) * [[1], [1e-9]]
    diagonals[0, 7] = 1e-6
    distance = np.linalg.norm(diagonals[:, 7])

    assert 0.998 * distance <= estimate(list(map(sp.diags_array, diagonals))).distance <= distance


def test_estimates_find_points_far_from_the_circle_and_the_poles():
    """The first entry is nearest to zero. The others vanish wherever a search would begin."""
    point = 0.3 * np.exp(0.8j)
    diagonals = 5 * np.tile([[1, 0, 1, 1j], [0, 1, 1j, 1]], 50)
    diagonals[:, 0] = 1, point.conj()
    distance = np.linalg.norm(diagonals[:, 0])

    assert 0.99 * distance <= estimate(list(map(sp.diags_array, diagonals))).distance <= distance


def test_real_points_serve_where_a_coefficient_dwarfs_the_other(monkeypatch):
    stiffness, mass = unsymmetric_mesh(15)
    P, kinds, build = [stiffness, 1e-3 * mass], [], Preconditioner.__init__
    distance = min(np.linalg.svdvals(stack(P).toarray())[-1] for stack in (sp.vstack, sp.hstack))
    monkeypatch.setattr(
        Preconditioner, "__init__", lambda M, F, *rest: kinds.append(F.dtype.kind) or build(M, F, *rest)
    )

    assert 0.998 * distance <= estimate(P).distance <= distance
    assert kinds == ["f"]


@pytest.mark.parametrize(("allowance", "least"), [(0.03, 0.5), (np.inf, 0.999)])
def test_a_cluster_is_left_early_only_with_a_margin_that_covers_it(allowance, least):
    values = np.r_[1, 1.01 + np.random.default_rng(0).random(4999)]

    assert least < estimate([sp.diags_array(values)], allowance=allowance).distance <= 1


def test_estimates_reach_values_that_the_normal_matrix_rounds_away():
    rng = np.random.default_rng(0)
    values = np.r_[np.geomspace(1e-11, 1e-9, 30), rng.uniform(1e-3, 1, 170)]
    left, right = np.linalg.qr(rng.standard_normal((2, 200, 200)))[0]

    assert 0.95e-11 <= estimate([sp.csr_array(left * values @ right)]).distance <= 1e-11


@pytest.mark.parametrize("storage", [sp.csr_array, np.asarray])
@pytest.mark.parametrize("least", [[0, 1e-2, 2e-2], [0, 0, 1e-3], [1e-12, 3e-10, 1e-9], [1e-13, 1e-11, 1e-5]])
@pytest.mark.parametrize("seed", range(2))
def test_a_null_vector_does_not_swamp_the_rest_of_a_block(storage, least, seed):
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.standard_normal((2, 40, 40)))[0]
    matrix = left * np.r_[least, np.geomspace(2 * least[-1], 1, 37)] @ right
    distance = np.linalg.norm(least)

    assert 0.99 * distance - 1e-13 <= estimate([storage(matrix)], 37).distance <= distance


def test_weights_that_are_not_geometric_only_weaken_a_low_rank_estimate():
    values, scalars, weights = np.r_[9, 8, np.linspace(1, 0.1, 58)], np.arange(1, 4), [5, 0.2, 1]
    distance = np.linalg.norm(values[2:]) * np.linalg.norm(scalars * weights)

    bound = estimate([sp.diags_array(scalar * values) for scalar in scalars], 2, weights=weights)

    assert 0.99 * distance < bound.distance <= distance


@pytest.mark.parametrize("fault", ["stalled", "starved"])
def test_an_iteration_that_has_not_converged_counts_as_zero(monkeypatch, fault):
    values = np.r_[1, np.linspace(1.05, 3 if fault == "starved" else 9, 199)]
    if fault == "stalled":
        monkeypatch.setattr(Preconditioner, "__call__", lambda _, block: np.ones_like(block))
    allowance = 0.008 if fault == "starved" else np.inf

    assert estimate([aslinearoperator(sp.diags_array(values))], allowance=allowance).distance == 0


def test_proposed_points_give_a_rigorous_bound_at_several_hundred_rows():
    diagonals = 5 * np.tile([[1, 0, 1, 1j], [0, 1, 1j, 1]], 80)
    diagonals[:, 0] = 1, 0.3 * np.exp(-0.8j)
    distance = np.linalg.norm(diagonals[:, 0])

    bound = bound_details(list(map(sp.diags_array, diagonals)), 319, structure="general")

    assert bound.rigorous
    assert 0.99 * distance <= bound.distance <= distance


def test_a_general_operator_gives_the_bound_of_its_matrices():
    P = unsymmetric_mesh(3)

    assert general(list(map(aslinearoperator, P))) == pytest.approx(general(P), rel=1e-4)


@pytest.mark.parametrize(("degree", "memory_limit"), [(40, 5 * 10**6), (200, 5 * 10**7)])
def test_a_high_degree_stays_within_the_memory_limit(degree, memory_limit):
    P = np.random.default_rng(0).standard_normal((degree + 1, 6, 6))

    tracemalloc.start()
    try:
        assert general(P, memory_limit=memory_limit) > 0
        assert tracemalloc.get_traced_memory()[1] <= memory_limit
    finally:
        tracemalloc.stop()


def test_the_allowance_sets_the_number_of_points(decomposed):
    problem = singularity(np.random.default_rng(0).standard_normal((3, 5, 5)))
    misfits, counts = [], []

    for allowance in 0, 1e-3, 1e-2, np.inf:
        misfits.append(search(problem, Budget(10**9, allowance=allowance)).misfit)
        counts.append(sum(decomposed))
        decomposed.clear()

    assert 0 == misfits[0] < misfits[1] < misfits[2] < misfits[3]
    assert 0 == counts[0] < counts[1] < counts[2] < counts[3]


@pytest.mark.parametrize("factor", [0.9, 3])
def test_stops_early_at_a_goal_that_is_reached_or_hopeless(decomposed, factor):
    problem = singularity(np.random.default_rng(0).standard_normal((3, 5, 5)))
    full, whole = search(problem), sum(decomposed)
    decomposed.clear()

    early = search(problem, goal=Goal(factor * full.misfit))

    assert sum(decomposed) < whole / 2
    assert early.misfit >= 0.9 * (1 - 1e-7) * full.misfit


@pytest.mark.parametrize(
    ("P", "rank", "looks", "has_bound"),
    [(hub_graph(5000, 1), 4, 12, True), (convection(70), 4898, 8, False), (convection(20), 398, 8, True)],
    ids=["in the first coefficient", "in the first point", "after a dense circle"],
)
def test_the_clock_ends_an_iteration_with_the_best_bound_so_far(P, rank, looks, has_bound):
    ticks = count(step=1000)
    budget = Budget(10**9, time_limit=1000 * looks + 500, clock=lambda: next(ticks))

    bound = search(pose(as_coefficients(P), rank), budget)

    assert budget.stop is Stop.TIME_LIMIT
    assert next(ticks) < 1000 * (looks + 6)
    assert (bound.misfit > 0) == has_bound


def test_a_time_limit_or_ctrl_c_gives_the_bound_so_far_and_says_so(monkeypatch, capsys):
    P = np.random.default_rng(0).standard_normal((3, 5, 5))
    full = bound_details(P, 4, structure="general", time_limit=100, progress=True)
    timed = bound_details(P, 4, structure="general", time_limit=0)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.linalg, "eigh", interrupt)  # which is first called to weigh the points
    interrupted = bound_details(P, 4, structure="general")

    assert "lower bound" in capsys.readouterr().err
    assert "cut off" not in full.method
    assert "cut off by the time limit" in timed.method
    assert "cut off by Ctrl-C" in interrupted.method
    assert 0 == timed.distance < interrupted.distance < full.distance


@pytest.mark.parametrize("options", [{"time_limit": -1}, {"progress": "yes"}, {"structure": "hermitian"}])
def test_refuses_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        lower_bound(np.eye(4), 2, **options)
