"""Constant kernels with either side, weights and fixed coefficients, against dense decompositions."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense_truth import FIELDS, dense, gaussian, skew
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from tests.singularity.kernel.solving import solved


def constant(P, structure="general", rank=None, **keywords):
    return solved(P, structure, rank, max_kernel_degree=0, **keywords)


def least(stack, count=1):
    return np.linalg.norm(np.linalg.svdvals(stack)[-count:])


def best_side(P, count=1, weights=1):
    scaled = dense(P) * np.reshape(weights, (-1, 1, 1))
    return min((least(np.vstack(scaled), count), "right"), (least(np.hstack(scaled), count), "left"))


def upwind(side):
    """An unsymmetric mesh pencil, whose two sides differ."""
    across, along = sg.gallery.convection(side)
    return [sp.csr_array(sp.triu(across) - sp.diags_array(np.linspace(0.6, 1, side**2))), along]


@pytest.mark.parametrize("field", FIELDS)
def test_one_skew_column_is_the_least_singular_vector_of_the_stack(field):
    K = sg.gallery.random_skew(20, 2, field=field)
    result = constant(K, "skew")
    assert result.distance == pytest.approx(2**0.5 * least(np.vstack(K)), rel=1e-12)
    assert np.linalg.norm(result.kernel) == pytest.approx(1)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("size", "degree"), [(5, 0), (6, 1), (7, 3)])
@pytest.mark.parametrize("transposed", [False, True])
def test_takes_the_better_side(field, size, degree, transposed):
    rng = np.random.default_rng(size)
    P, weights = gaussian(rng, field, degree + 1, size, size), rng.uniform(0.1, 10, degree + 1)
    P = P.mT if transposed else P
    expected, side = best_side(P, weights=weights)

    result = constant(P, weights=weights)

    assert result.distance == pytest.approx(expected, rel=1e-12)
    assert result.kernel_side == side or degree == 0
    assert result.polynomial.dtype == P.dtype
    assert result.converged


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

    result = constant(P, given=given)

    assert result.distance == pytest.approx(expected, rel=1e-6)
    assert result.kernel_side == side


def test_a_symmetric_input_is_solved_on_one_side_only():
    symmetric = [matrix + matrix.T for matrix in upwind(18)]
    nearly = [symmetric[0] + 1e-9 * upwind(18)[0], symmetric[1]]

    one, both = constant(symmetric), constant(nearly)

    assert one.distance == pytest.approx(best_side(symmetric)[0], rel=1e-6)
    assert sum(step.passes for step in one.history) < 0.7 * sum(step.passes for step in both.history)


@pytest.mark.parametrize("side", [4, 20])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_constant_kernel_of_the_input_is_found(side, transposed):
    merge = sp.lil_array(sp.eye_array(side**2))
    merge[9, 9], merge[3, 9], merge[12, 9] = 0, 0.3, -0.7
    P = [sp.csr_array((matrix @ merge).T if transposed else matrix @ merge) for matrix in upwind(side)]
    assert constant(P).distance < 1e-13 * np.linalg.norm(dense(P))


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

    result = constant(P, structure)

    assert result.distance == pytest.approx(expected, rel=1e-3)
    assert result.converged


@pytest.mark.parametrize("structure", ["skew", "general"])
def test_a_small_fixed_coefficient_confines_the_kernel_to_its_null_space(structure):
    rng = np.random.default_rng(0)
    P, thin = gaussian(rng, "complex", 3, 8, 8), gaussian(rng, "complex", 8, 4)
    P[2] = thin @ P[2, :4, :4] @ thin.T
    P = skew(P) if structure == "skew" else P
    null = scipy.linalg.null_space(thin.T)
    expected = min(least(np.vstack(side[:2] @ null)) for side in (P, P.mT))

    result, raised = constant(P, structure, fixed=2), solved(P, structure, fixed=2, max_kernel_degree=1)

    assert result.distance == pytest.approx(expected * (2**0.5 if structure == "skew" else 1), rel=1e-10)
    assert raised.distance < 0.9 * result.distance


@pytest.mark.parametrize("structure", ["skew", "general"])
def test_a_large_fixed_coefficient_confines_the_kernel_to_its_empty_columns(structure):
    stiffness = (upwind if structure == "general" else sg.gallery.convection)(18)[0]
    masses = sp.kron(sp.diags_array(1.0 * (np.arange(162) % 5 < 3)), [[0, 1], [-1, 0]], "csr")
    massless = ~masses.toarray().any(axis=0)
    expected = min(least(side.toarray()[:, massless]) for side in (stiffness, stiffness.T))

    result = constant([stiffness, masses], structure, fixed=1)

    assert result.distance == pytest.approx(expected * (2**0.5 if structure == "skew" else 1), rel=1e-6)


def test_relative_weights_leave_a_zero_coefficient_at_zero():
    P = np.random.default_rng(0).standard_normal((3, 6, 6)) * [[[1]], [[0]], [[50]]]
    weights = [1 / np.linalg.norm(P[0]), 1, 1 / np.linalg.norm(P[2])]

    result = constant(P, weights="relative")

    assert result.distance == pytest.approx(best_side(P, weights=weights)[0], rel=1e-12)
    assert not result.polynomial.toarray()[1].any()


@pytest.mark.parametrize("structure", ["skew", "general"])
def test_refuses_by_name_if_the_fixed_coefficients_allow_none(structure):
    with pytest.raises(sg.InputError, match=r"with fixed=\[1\] it found no constant kernel"):
        constant(sg.gallery.random_skew(6, 2), structure, fixed=1)


@pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")
@pytest.mark.parametrize(("structure", "columns"), [("general", 1), ("skew", 1), ("skew", 3)])
def test_the_least_memory_that_is_accepted_is_enough(structure, columns):
    P = upwind(70) if structure == "general" else sg.gallery.convection(70)
    solve = partial(sg.distance_to_singularity, P) if columns == 1 else partial(sg.nearest, P, 70**2 - 4)
    keywords = {"structure": structure, "method": "kernel", "max_kernel_degree": 0, "tol": 0.1}

    def peak(limit):
        tracemalloc.start()
        try:
            result = solve(memory_limit=limit, **keywords)
        except sg.MemoryLimitError:
            return None
        else:
            held, most = tracemalloc.get_traced_memory()
            return most - held + result.kernel.nbytes  # The result holds the input too, which does not count.
        finally:
            tracemalloc.stop()

    limit = next(limit for limit in np.geomspace(1e6, 1e7, 12).astype(int).tolist() if peak(limit))
    assert peak(limit) <= limit
