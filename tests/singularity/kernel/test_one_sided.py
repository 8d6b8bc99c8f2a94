"""Null vectors x(λ) of any degree for a general P, against Kronecker matrices and Newton's method."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense_truth import FIELDS, dense, gaussian
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from scaling_studies.kernel_route import mechanism
from sparse_gears.driver import planning
from sparse_gears.singularity.kernel import climb
from sparse_gears.singularity.kernel.constant import Resources
from sparse_gears.singularity.kernel.fixed import Subspace
from sparse_gears.singularity.kernel.gauss_newton import ToeplitzInverses
from sparse_gears.singularity.kernel.least_change import OneSidedChange
from sparse_gears.singularity.kernel.scaling import scaling_for
from sparse_gears.singularity.newton.route import NewtonRoute
from sparse_gears.spectrum.metered import MeteredCoefficients
from tests.singularity.kernel.driving import route_for

RESOURCES = Resources(np.random.default_rng(0), 10**9, lambda _: True)


@pytest.fixture
def past_newton(monkeypatch):
    """`method="auto"` as it acts on an input of thousands of rows."""
    monkeypatch.setattr(planning, "_PATIENCE", 0)


def solved(P, given=None, **keywords):
    """The result, after checking densely that S is singular, at its distance, and has its kernel."""
    result = sg.distance_to_singularity(P if given is None else given, structure="general", **keywords)
    P, S = dense(P), result.polynomial.toarray()
    weights, size = np.array(result.weights or [1.0] * len(P)), np.linalg.norm(P)
    changes = np.linalg.norm(S - P, axis=(1, 2))
    assert result.distance == pytest.approx(np.linalg.norm(weights * changes), rel=1e-8, abs=1e-14 * size)
    assert not changes[weights == 0].any()
    for point in 0.05j, 0.6 + 0.3j, -30:
        value = np.tensordot(point ** np.arange(len(S)), S, 1) / max(1, abs(point)) ** (len(S) - 1)
        x = result.kernel @ point ** np.arange(result.kernel_degree + 1)
        image = (value.T if result.kernel_side == "left" else value) @ x
        assert np.linalg.norm(image) <= 1e-13 * size * np.linalg.norm(x)
    return result


@pytest.fixture(scope="module")
def mechanism_distances():
    """The minimum is local to the tie, so Newton's method on a short chain gives that of any long one."""
    keywords = {"structure": "general", "method": "newton", "n_starts": 4}
    return {
        fixed: sg.distance_to_singularity(mechanism(16), fixed=fixed, **keywords).distance
        for fixed in (None, 1)
    }


def projection_for(P, side, x, **posed):
    problem = route_for(P, "general", **posed).problem
    scaling = scaling_for(problem)
    F = MeteredCoefficients(scaling.K, side)
    return problem, lambda x: OneSidedChange(F, scaling, x), scaling.rescaled(x, 1)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize(
    ("m", "degree", "weights"),
    [(4, 1, [1, 1]), (2, 2, [1, 1, 1]), (5, 3, [3, 0.2, 50]), (4, 1, [1, 0, 7]), (5, 2, [2, 0, 0, 0.5])],
)
def test_the_projection_is_the_least_solution_of_the_kronecker_system(field, side, m, degree, weights):
    rng, weights = np.random.default_rng(m), np.array(weights, float)
    P, x = gaussian(rng, field, len(weights), m, m), gaussian(rng, field, m, degree + 1)
    posed = {"weights": np.where(weights, weights, 1), "fixed": np.flatnonzero(weights == 0)}
    shifts = (np.eye(len(P), len(P) + degree, i) for i in range(degree + 1))
    T = sum(np.kron(shift, x[:, [i]]) for i, shift in enumerate(shifts))
    freedom = np.repeat(np.divide(1, weights, out=np.zeros(len(P)), where=weights > 0), m)
    row = np.hstack(P if side == "right" else P.mT)
    D = row @ T @ np.linalg.pinv(freedom[:, None] * T)
    expected = np.array(np.hsplit(D * freedom, len(P)))

    problem, project, scaled = projection_for(P, side, x, **posed)
    projection, step = project(scaled), 1e-6 * scaled * gaussian(rng, field, *x.shape)

    assert problem.norm * projection.misfit**0.5 == pytest.approx(np.linalg.norm(D), rel=1e-10)
    found = P - projection.polynomial().toarray()
    np.testing.assert_allclose(found if side == "right" else found.mT, expected, atol=1e-10)
    assert abs(np.vdot(projection.kernel, x)) == pytest.approx(np.linalg.norm(x))
    slope = (project(scaled + step).misfit - project(scaled - step).misfit) / 2
    assert np.vdot(projection.gradient(), step).real == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("noise", "is_sound"), [(0, False), (1e-6, False), (0.1, True)])
def test_a_kernel_with_nearly_a_common_factor_is_no_answer(noise, is_sound):
    rng = np.random.default_rng(0)
    x = np.outer(rng.normal(size=4), [1, -0.5]) + noise * rng.normal(size=(4, 2))
    _, project, x = projection_for(rng.normal(size=(2, 4, 4)), "right", x)
    assert np.isfinite(project(x).misfit) == is_sound


@pytest.mark.parametrize(
    ("field", "mixing_field"), [("real", "real"), ("real", "complex"), ("complex", "complex")]
)
@pytest.mark.parametrize("storage", [sp.csr_array, np.asarray])
def test_the_toeplitz_inverse_is_that_of_the_explicit_matrix(field, mixing_field, storage):
    rng, m = np.random.default_rng(0), 6
    P, C = gaussian(rng, field, 2, m, m), gaussian(rng, mixing_field, 4, 4)
    F = MeteredCoefficients(route_for(list(map(storage, P)), "general").problem.K, "right")
    basis, is_free = np.linalg.qr(gaussian(rng, field, m, 2))[0], np.arange(m) % 2 == 0
    subspaces, mixings = [Subspace(basis, np.ones(m, bool)), None, Subspace(None, is_free)], [C[:3], C[1:]]
    N = scipy.linalg.block_diag(basis, np.eye(m), np.eye(m)[:, is_free])  # for x column by column
    W = (
        sum(np.kron(C_k.T, P_k) for C_k, P_k in zip(mixings, P, strict=True))
        @ N
        / (2**0.5 * np.linalg.norm(P))
    )
    r = gaussian(rng, "complex", m, 3)

    found = ToeplitzInverses(F, subspaces, RESOURCES).inverse(mixings, 1.0)(r)

    expected = N @ np.linalg.solve(W.conj().T @ W, N.conj().T @ r.ravel("F"))
    np.testing.assert_allclose(found.ravel("F"), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("posed", [{}, {"weights": [1, 30, 0.2]}, {"fixed": 1}])
def test_all_degrees_together_reach_newtons_minimum(field, posed):
    P = gaussian(np.random.default_rng(1), field, 3, 2, 2)
    expected = sg.distance_to_singularity(
        P, structure="general", method="newton", n_starts=20, **posed
    ).distance
    assert solved(P, max_kernel_degree=2, **posed).distance == pytest.approx(expected, rel=1e-5)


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

    result = solved(P, given, max_kernel_degree=2, fixed=fixed, tol=1e-5)

    assert result.distance == pytest.approx(mechanism_distances[fixed], rel=1e-3)
    assert result.distance < 0.8 * constant
    assert sg.verify(given, result)


def test_auto_raises_the_degree_and_the_named_route_does_so_on_request(mechanism_distances, past_newton):
    P = mechanism(30)
    raised, named = solved(P), solved(P, method="kernel")

    assert raised.distance == pytest.approx(mechanism_distances[None], rel=1e-3)
    assert raised.converged
    assert named.kernel.shape == (61, 1)
    assert "max_kernel_degree" in named.stop_reason


def test_a_budget_that_ends_the_climb_is_named_and_the_kernel_still_converges(past_newton, monkeypatch):
    monkeypatch.setattr(climb, "_POLISH_SHARE", 0.9999)
    result = solved(mechanism(30), fixed=1)

    assert (result.kernel_degree, result.converged) == (1, True)
    assert "the budget ended at degree 1" in result.stop_reason
    assert result.distance == pytest.approx(
        solved(mechanism(30), fixed=1, max_kernel_degree=1).distance, 1e-5
    )


def test_no_degree_is_tried_where_a_lower_bound_leaves_little_to_gain(past_newton):
    stiffness = sp.diags_array([-1.2, 2, -0.8], offsets=[-1, 0, 1], shape=(40, 40), format="csr")
    result = solved([stiffness, 1e-4 * sp.eye_array(40)])

    assert "a lower bound is within" in result.stop_reason
    assert result.distance <= 1.02 * np.linalg.svdvals(stiffness.toarray())[-1]


def test_the_rival_is_polished_where_newtons_method_finds_nothing(mechanism_distances, monkeypatch):
    monkeypatch.setattr(NewtonRoute, "first_start", lambda *_: iter(()))
    steps = []
    result = solved(mechanism(16), fixed=1, callback=steps.append)

    assert result.distance == pytest.approx(mechanism_distances[1], rel=1e-5)
    assert result.converged
    assert steps[0].distance <= 1.001 * result.distance  # the route went on from the rival


def test_the_kernel_route_follows_a_newton_run_that_did_not_converge(mechanism_distances, monkeypatch):
    solution = NewtonRoute.solution
    monkeypatch.setattr(NewtonRoute, "solution", lambda *given: replace(solution(*given), converged=False))
    monkeypatch.setattr(planning, "_SCOUT_DEGREE", 1)
    result = solved(mechanism(16), fixed=1, n_starts=4)

    assert result.distance == pytest.approx(mechanism_distances[1], rel=1e-4)
    assert result.converged


def test_an_ill_scaled_model_with_a_fixed_middle_coefficient_gets_an_answer_of_its_own_scale():
    """Rows 0 and 1 need only a change of the order of 1, though the input's norm is 10¹⁰."""
    rng, scales = np.random.default_rng(0), np.array([1, 1, 1e5, 1e5, 1e5, 1e5])
    P = rng.normal(size=(3, 6, 6)) * np.outer(scales, scales)
    P[:, :2, 2:] = P[:, 2:, :2] = 0
    keywords = {"structure": "general", "fixed": 1, "n_starts": 8}
    expected = sg.distance_to_singularity(P[:, :2, :2], **keywords).distance

    assert sg.distance_to_singularity(P, **keywords).distance <= 1.001 * expected


@pytest.mark.parametrize("transposed", [False, True])
def test_a_large_singular_pencil_without_a_constant_kernel_gives_zero(transposed, past_newton):
    """Kronecker's blocks L₂ and L₃ᵀ beside a regular part, mixed by sparse transformations."""
    rng, regular = np.random.default_rng(0), mechanism(150)
    blocks = [[np.eye(2, 3, k), np.eye(4, 3, -k), regular[k]] for k in (0, 1)]
    mixing = sp.eye_array(307) + sp.diags_array(rng.uniform(-0.4, 0.4, 300), offsets=7)
    P = [sp.csr_array(mixing.T @ sp.block_diag(parts) @ mixing) for parts in blocks]

    result = solved([matrix.T for matrix in P] if transposed else P)

    assert result.distance < 1e-12 * result.skew_norm
    assert result.kernel_degree == 2


def test_a_change_of_units_changes_nothing_under_relative_weights(past_newton, monkeypatch):
    monkeypatch.setattr(climb, "_PATIENCE", 0)
    A, E = mechanism(10)
    plain, scaled = (
        sg.distance_to_singularity(P, structure="general", weights="relative")
        for P in ([A, E], [1e60 * A, 1e-20 * E])
    )
    assert plain.kernel_degree > 0
    assert scaled.distance == pytest.approx(plain.distance, rel=1e-5)


@pytest.mark.parametrize("spread", [1e2, 1e8, 1e20])
def test_weights_far_apart_do_not_let_rounding_into_s(spread):
    P = np.random.default_rng(0).normal(size=(4, 6, 6))
    solved(P, weights=[1, spread, 30 * spread, spread], max_kernel_degree=3, tol=1e-3)


def test_the_route_refuses_by_name_if_no_kernel_is_accurate():
    P = np.random.default_rng(0).normal(size=(4, 6, 6))
    with pytest.raises(sg.InputError, match=r"kernel route cannot answer this: with fixed=\[1\]"):
        solved(P, weights=[1e20, 1, 1, 1e20], fixed=1, max_kernel_degree=2)


def test_a_kernel_of_higher_degree_is_saved_and_serves_as_a_start(tmp_path):
    P, posed = mechanism(10), {"weights": [1, 0.2], "max_kernel_degree": 2}
    solved(P, **posed).save(tmp_path / "result.npz")
    first = sg.load_result(tmp_path / "result.npz")

    again = solved(P, start=first, **posed)

    assert first.kernel_degree == 2
    assert sg.verify(P, first)
    assert again.history[0].distance == pytest.approx(first.distance, rel=1e-9)


def test_a_run_that_is_stopped_at_a_higher_degree_resumes(tmp_path):
    P, posed = mechanism(10), {"fixed": 1, "max_kernel_degree": 2, "checkpoint": tmp_path / "run"}
    stopped = solved(P, callback=lambda step: step.distance < 1.2, **posed)
    resumed = solved(P, **posed)

    assert stopped.kernel_degree > 0
    assert not stopped.converged
    assert resumed.history[len(stopped.history)].distance == pytest.approx(stopped.distance, rel=1e-9)
    assert resumed.distance == pytest.approx(solved(P, fixed=1, max_kernel_degree=2).distance, rel=1e-5)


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
