"""The distance to any singular polynomial, against closed forms and a constrained optimizer."""

import dataclasses
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from dense_truth import FIELDS, dense, gaussian

import sparse_gears as sg
from sparse_gears.polynomials.polynomial import DensePolynomial


def solved(P, **keywords):
    """The result, after checking densely all that it claims."""
    result = sg.distance_to_singularity(P, structure="general", **keywords)
    given, S = dense(P), result.polynomial.toarray()
    for point in np.logspace(-2, 2, 7) * np.exp(2j * np.arange(7)):
        powers = point ** np.arange(len(S))
        least = np.linalg.svdvals(np.tensordot(powers / np.linalg.norm(powers), S, 1))[-1]
        assert least <= 1e-13 * np.linalg.norm(given)
    changes, slack = np.linalg.norm(S - given, axis=(1, 2)), 1e-14 * np.linalg.norm(given)
    weights = np.array(result.weights or 1.0)
    assert result.distance == pytest.approx(
        np.linalg.norm(weights * changes), rel=1e-8, abs=slack * weights.max()
    )
    assert result.perturbation_norms == pytest.approx(changes, abs=slack)
    np.testing.assert_allclose(given + result.perturbation.toarray(), S, atol=slack)
    assert S.dtype.kind == ("c" if keywords.get("field") == "complex" else given.dtype.kind)
    assert sg.verify(P, result)
    posed = {name: keywords.get(name) for name in ("weights", "fixed")}
    assert sg.lower_bound(P, result.rank, structure="general", **posed) <= result.distance + slack
    return result


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("m", [1, 2, 7])
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_matrix_loses_its_least_singular_value(field, m, method):
    A = gaussian(np.random.default_rng(m), field, m, m)
    result = solved([A], method=method, n_starts=2)
    assert result.distance == pytest.approx(np.linalg.svdvals(A)[-1], rel=1e-7)
    if method == "auto":
        assert not result.upper_bound
        assert "the least distance" in str(result)


def by_optimizer(P, weights, starts=12):
    """SLSQP on the coefficients of the determinant. A weight of 0 fixes a coefficient."""
    count, is_free, rng = (len(P) - 1) * P.shape[1] + 1, weights > 0, np.random.default_rng(0)
    powers = np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(len(P))) / count)

    def determinant(change):
        S = P.copy()
        S[is_free] += change.reshape(-1, *P.shape[1:]) / weights[is_free, None, None]
        return np.fft.fft(np.linalg.det(np.tensordot(powers, S, 1))).real / count

    runs = (
        scipy.optimize.minimize(
            lambda x: (x @ x, 2 * x),
            0.5 * rng.normal(size=P[is_free].size),
            jac=True,
            method="SLSQP",
            constraints={"type": "eq", "fun": determinant},
            tol=1e-12,
        )
        for _ in range(starts)
    )
    return min(run.fun for run in runs if abs(determinant(run.x)).max() < 1e-10) ** 0.5


@pytest.mark.parametrize(
    ("m", "weights"),
    [
        (2, [1, 1]),
        (2, [1, 1, 1]),
        (2, [1, 1, 1, 1]),
        (3, [1, 1]),
        (3, [1, 1, 1]),
        (3, [1, 2, 0.5]),
        (2, [1, 0, 1]),
    ],
)
def test_it_agrees_with_a_constrained_optimizer(m, weights):
    P, weights = (
        np.random.default_rng(m + len(weights)).normal(size=(len(weights), m, m)),
        np.array(weights, float),
    )
    result = solved(P, weights=np.where(weights, weights, 1), fixed=np.flatnonzero(weights == 0), n_starts=25)
    assert result.distance == pytest.approx(by_optimizer(P, weights), rel=1e-5)


def planted(rng, field, m, degree, kernel_degree):
    """A random polynomial among those that annihilate a random x(λ)."""
    x = gaussian(rng, field, kernel_degree + 1, m)
    toeplitz = sum(
        np.kron(np.eye(degree + 1, degree + kernel_degree + 1, i), c[:, None]) for i, c in enumerate(x)
    )
    rows = scipy.linalg.null_space(toeplitz.T).T
    S = (gaussian(rng, field, m, len(rows)) @ rows).reshape(m, degree + 1, m).transpose(1, 0, 2)
    return S / np.linalg.norm(S)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("kernel_degree", range(7))
def test_a_planted_singular_polynomial_is_found_again(field, kernel_degree):
    rng = np.random.default_rng(kernel_degree)
    S, noise = planted(rng, field, 4, 2, kernel_degree), 1e-7 * gaussian(rng, field, 3, 4, 4)
    exact = solved(S)
    assert exact.distance < 1e-14
    assert not exact.upper_bound
    near = solved(S + noise, n_starts=2)
    assert near.distance < np.linalg.norm(noise)
    assert np.linalg.norm(near.polynomial.toarray() - S) < np.linalg.norm(noise)


@pytest.mark.parametrize("field", FIELDS)
def test_transposition_unitary_equivalence_and_reversal_change_nothing(field):
    rng = np.random.default_rng(3)
    P, (left, right) = gaussian(rng, field, 3, 5, 5), np.linalg.qr(gaussian(rng, field, 2, 5, 5))[0]
    expected = solved(P, n_starts=20).distance
    for same in P.mT, left @ P @ right, P[::-1]:
        assert solved(same, n_starts=20).distance == pytest.approx(expected, rel=1e-6)


def test_a_complex_answer_is_no_further_than_a_real_one():
    P = np.array([np.eye(2), [[0, 1], [-1, 0]]])  # its eigenvectors are complex
    real, widened = (solved(P, field=field, n_starts=10) for field in ("real", "complex"))
    assert widened.distance <= real.distance * (1 + 1e-7)


def constrained_model(rng):
    """M, C, K with one algebraic constraint, so that M and C are singular."""
    M, C, K = (G @ G.T for G in rng.normal(size=(3, 4, 4)))
    G = rng.normal(size=(1, 4))
    return np.array([np.block([[K, G.T], [G, np.zeros((1, 1))]]), np.pad(C, (0, 1)), np.pad(M, (0, 1))])


@pytest.mark.parametrize("fixed", [[2], [1], [1, 2]])
def test_fixed_coefficients_stay_to_the_bit(fixed):
    P = constrained_model(np.random.default_rng(0))
    result = solved(P, fixed=fixed, n_starts=10)
    assert np.array_equal(result.polynomial.toarray()[fixed], P[fixed])
    assert result.distance >= solved(P, n_starts=20).distance * (1 - 1e-6)
    assert "fixed" in str(result)


def test_relative_weights_are_free_of_the_scale_of_each_coefficient_of_a_pencil():
    P = np.random.default_rng(0).normal(size=(2, 4, 4))
    expected = solved(P, weights="relative", n_starts=10).distance
    scaled = [1e8 * P[0], 1e-5 * P[1], 0 * P[0]]  # the zero coefficient is fixed
    result = solved(scaled, weights="relative", n_starts=10)
    assert (result.distance, result.weights[2]) == (pytest.approx(expected, rel=1e-6), 0)


@pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")
def test_very_light_damping_under_relative_weights_converges():
    """S(ω) and S(−ω) are then nearly equal, and the linearization holds only very near the set."""
    results = []
    for seed in 2, 4, 5, 6:
        P = np.random.default_rng(seed).normal(size=(3, 6, 6)) * np.reshape([1, 1e-5, 1], (3, 1, 1))
        results.append(solved(P, weights="relative", method="newton", n_starts=2, max_iter=400))
    # If the guards count as much as the other nodes, each takes all 400 steps.
    assert sum(result.method == "newton" and result.converged for result in results) >= 2


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"fixed": [2]}, "no singular polynomial can be reached: coefficient 2 is fixed and has rank 3"),
        ({"fixed": 0}, "no singular polynomial can be reached: coefficient 0"),
        ({"fixed": [0, 1, 2]}, "every coefficient is fixed"),
        ({"fixed": [3]}, "degree 2"),
        ({"fixed": [-1]}, "negative"),
        ({"fixed": "2"}, "whole number"),
        ({"weights": [1, 2]}, "3 numbers"),
        ({"weights": [1, 0, 1]}, "positive"),
        ({"weights": [1, np.nan, 1]}, "positive"),
        ({"weights": [1, 1j, 1]}, "positive numbers"),
        ({"weights": [1e-200, 1, 1]}, "within a factor"),
        ({"weights": "absolute"}, "'relative'"),
        ({"structure": "hermitian"}, "unknown structure"),
        ({"method": "gears"}, "always skew-symmetric"),
        ({"solver": "lsqr"}, "solver is an option of ALS"),
    ],
)
def test_what_cannot_be_answered_is_named(keywords, cause):
    P = np.random.default_rng(0).normal(size=(3, 3, 3))
    with pytest.raises(sg.InputError, match=cause):
        sg.distance_to_singularity(P, **{"structure": "general", **keywords})


def test_a_fixed_scalar_cannot_become_singular():
    with pytest.raises(sg.InputError, match="no singular polynomial can be reached"):
        sg.distance_to_singularity(np.ones((3, 1, 1)), structure="general", fixed=[1])


def test_a_model_with_an_empty_row_is_singular():
    P = [sp.csr_array(np.pad(c, (0, 1))) for c in constrained_model(np.random.default_rng(0))]
    assert solved(P).distance < 1e-14


@pytest.mark.parametrize("seed", [0, 1])
def test_a_search_that_strays_from_the_singular_polynomials_finds_back(seed):
    """With so little damping, most runs would end at a regular S that is singular to eight digits."""
    P = np.random.default_rng(1).normal(size=(3, 20, 20)) * np.reshape([1, 1e-3, 1], (3, 1, 1))
    steps = []
    result = solved(P, weights="relative", method="newton", n_starts=6, rng=seed, callback=steps.append)
    ends = {step.run: step.distance for step in steps if step.kind == "newton"}
    assert (result.method, result.converged) == ("newton", True)
    assert sum(end < 0.999 * result.distance for end in ends.values()) <= 1


def test_a_descent_stays_by_the_singular_polynomials_where_a_fixed_end_forces_a_root():
    """Without a node near infinity, most of these runs dip 15 to 40% below any singular polynomial."""
    sections, rng = 30, np.random.default_rng(0)
    step, source = np.eye(sections) - np.eye(sections, k=1), np.eye(sections, 1)
    R, L, C = 10 ** rng.uniform(-1, 1, (3, sections))
    G = np.zeros((2 * sections + 1, 2 * sections + 1))
    G[:sections, sections:] = np.hstack([step, source])
    G += np.diag(np.r_[0 * R, R, 0]) - G.T
    ladder, dips = [G, np.diag(np.r_[1e-12 * C, 1e-9 * L, 0])], 0
    for seed in range(8):
        steps = []
        posed = {"fixed": 1, "method": "newton", "n_starts": 1, "rng": seed, "callback": steps.append}
        result = sg.distance_to_singularity(ladder, structure="general", **posed)
        dips += min(step.distance for step in steps if step.kind == "newton") < 0.98 * result.distance
    assert dips <= 2


def solved_at_all_scales(P, **keywords):
    """For an S that may be far larger than P, or regular only where |λ| is very small or very large."""
    with warnings.catch_warnings(action="ignore", category=sg.ConvergenceWarning):
        result = sg.distance_to_singularity(P, n_starts=2, max_iter=100, **keywords)
    S = result.polynomial.toarray()
    for point in np.logspace(-12, 12, 25) * np.exp(2j * np.arange(25)):
        powers = point ** np.arange(len(S))
        least = np.linalg.svdvals(np.tensordot(powers / np.linalg.norm(powers), S, 1))[-1]
        assert least <= 1e-11 * max(np.linalg.norm(P), np.linalg.norm(S))
    assert sg.verify(P, result)
    return result


@pytest.mark.parametrize(("spread", "seed"), [(1e4, 0), (1e9, 1), (1e9, 2), (1e16, 0), (1e16, 1)])
@pytest.mark.parametrize("structure", ["general", "skew"])
def test_a_light_weight_excuses_no_regular_polynomial(structure, spread, seed):
    rng = np.random.default_rng(seed)
    P, weights = gaussian(rng, "complex", 4, 4, 4), rng.permutation([1, spread**0.5, spread, spread])
    solved_at_all_scales(P - P.mT if structure == "skew" else P, structure=structure, weights=weights)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("order", [1, -1])
def test_a_small_and_light_end_coefficient_is_made_singular_too(order, seed):
    P = np.random.default_rng(seed).normal(size=(2, 6, 6)) * np.array([1, 1e-5])[:, None, None]
    result = solved_at_all_scales(
        P[::order], structure="general", weights=[1, 1e-4][::order], method="newton"
    )
    assert result.method == "newton"


def test_verify_sees_a_small_regular_end_coefficient():
    """On the unit circle this S is singular to 10⁻¹⁴."""
    result = solved(P := np.random.default_rng(0).normal(size=(2, 2, 2)), method="newton")
    S = np.array([[[1, 0], [0, 0]], [[1e-7, 1e-7], [1e-7, 0]]])
    faults = sg.verify(P, dataclasses.replace(result, polynomial=DensePolynomial(S))).faults
    assert "the rank of S exceeds 1" in faults


@pytest.mark.parametrize(
    ("structure", "method"),
    [("general", "auto"), ("general", "kernel"), ("skew", "auto"), ("skew", "newton")],
)
@pytest.mark.parametrize(("zero", "regular"), [(0, 1), (3, 2)])
def test_a_fixed_zero_at_an_end_does_not_hide_a_regular_coefficient(zero, regular, structure, method):
    P = np.array(sg.gallery.random_skew(4, 3))
    P[zero] = 0
    with pytest.raises(sg.InputError, match=f"can be reached: coefficient {regular} is fixed"):
        sg.distance_to_singularity(P, structure=structure, method=method, weights="relative", fixed=regular)


def test_a_light_weight_is_not_taken_for_an_exact_answer():
    P = np.random.default_rng(0).normal(size=(2, 4, 4))
    P[0, :, 0] = 0
    result = solved(P, weights=[1, 1e-13], n_starts=10)
    assert result.distance == pytest.approx(1e-13 * solved(P, fixed=[0], n_starts=10).distance, rel=1e-3)


def test_a_large_zero_input_verifies():
    P = [sp.csr_array((2000, 2000))]
    assert sg.verify(P, sg.distance_to_singularity(P, structure="general"))


def test_a_closed_bracket_ends_the_search():
    P, steps = [np.diag([1.0, 2, 3]), np.diag([0.5, 1, 3])], []
    result = solved(P, callback=steps.append)
    steps = [step for step in steps if step.kind == "newton"]
    assert result.distance == pytest.approx(np.hypot(1, 0.5))
    assert (result.upper_bound, steps) == (False, [])
    assert "global" in result.stop_reason
