"""Mirrored structures, patterns, entrywise weights and bases, against independent truth."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from dense_truth import FIELDS, MIRRORED, dense, gaussian, mirror_image
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from scaling_studies.kernel_route import mechanism
from sparse_gears.core.budget import Budget
from sparse_gears.diagnosis.patched import is_singular
from sparse_gears.polynomials.polynomial import PatchedPolynomial

pytestmark = pytest.mark.filterwarnings("ignore:the part of P that is not")


def structured(seed, structure, size, degree, field="real", density=1.0):
    rng = np.random.default_rng(seed)
    P = gaussian(rng, field, degree + 1, size, size) * (rng.random((degree + 1, size, size)) < density)
    return P + mirror_image(P, structure)


def solved(P, structure="general", **keywords):
    """The result, after checking densely that S has the structure, is singular, and lies over the bound."""
    result = sg.distance_to_singularity(P, structure=structure, **keywords)
    S, size = result.polynomial.toarray(), np.linalg.norm(dense(P))
    assert np.linalg.norm(S - mirror_image(S, structure)) <= 1e-13 * size
    for point in 0.3, 0.6 + 0.9j, -2j:
        assert np.linalg.svdvals(np.tensordot(point ** np.arange(len(S)), S, 1))[-1] <= 1e-11 * size
    assert not sg.verify(P, result).faults
    posed = {name: keywords[name] for name in keywords.keys() & {"weights", "fixed", "pattern", "basis"}}
    assert sg.lower_bound(P, len(S[0]) - 1, structure=structure, **posed) <= result.distance * (1 + 1e-9)
    return result


def optimized(P, basis, starts=3):
    """The least ‖δ‖ for which the determinant of P + Σ δᵢEᵢ vanishes at dm + 1 points."""
    count = (len(P) - 1) * len(P[0]) + 1
    powers = np.vander(np.cos(np.pi * (np.arange(count) + 0.3) / count) * 1.7, len(P), increasing=True)

    def determinants(delta):
        return np.linalg.det(np.tensordot(powers, P + np.tensordot(delta, basis, 1), 1))

    least = np.inf
    for start in np.random.default_rng(0).standard_normal((starts, len(basis))):
        # Mirrored structures make the constraints dependent, which a penalty does not mind.
        for penalty in 1e1, 1e3, 1e5, 1e7:
            residuals = lambda delta, weight=penalty: np.r_[delta, weight * determinants(delta)]  # noqa: E731
            start = scipy.optimize.least_squares(residuals, start, method="lm", max_nfev=150).x
        if abs(determinants(start)).max() < 1e-7:
            least = min(least, np.linalg.norm(start))
    return least


def basis_for(freedom, structure):
    """Orthonormal among the polynomials of the structure, in the norm ‖Δ ⊘ freedom‖."""
    units = [unit.reshape(freedom.shape) for unit in np.eye(freedom.size)[freedom.ravel() > 0]]
    _, values, right = np.linalg.svd([(unit + mirror_image(unit, structure)).ravel() for unit in units])
    return right[: np.count_nonzero(values > 1e-9)].reshape(-1, *freedom.shape) * freedom


@pytest.mark.parametrize(
    ("structure", "size", "degree"), [(name, 2, 2) for name in MIRRORED] + [("even", 3, 1)]
)
@pytest.mark.parametrize("posed", [{"n_starts": 15}, {"weights": "entrywise"}], ids=["dense", "entrywise"])
def test_a_mirrored_distance_is_not_beaten_by_a_general_optimizer(structure, size, degree, posed):
    P = structured(1, structure, size, degree)
    expected = optimized(P, basis_for(abs(P) if "weights" in posed else np.ones(P.shape), structure))
    assert solved(P, structure, **posed).distance <= 1.005 * expected < np.inf


@pytest.mark.parametrize(("size", "degree", "seed"), [(2, 2, 0), (3, 1, 3)])
@pytest.mark.parametrize("kind", ["pattern", "entrywise", "weights", "basis"])
def test_a_sparse_distance_is_not_beaten_by_a_general_optimizer(size, degree, seed, kind):
    P = structured(seed, "general", size, degree, density=0.8)
    weights = np.arange(1.0, degree + 2)
    freedom = {"entrywise": abs(P), "weights": (P != 0) / weights[:, None, None]}.get(kind, 1.0 * (P != 0))
    basis = basis_for(freedom, "general")
    if kind == "basis":
        basis = np.random.default_rng(0).standard_normal((size * degree + 3, *P.shape))
    posed = {"entrywise": {"weights": kind}, "weights": {"weights": weights, "pattern": True}}
    result = solved(P, **posed.get(kind, {"basis": basis} if kind == "basis" else {"pattern": True}))

    assert result.distance <= 1.002 * optimized(P, basis) < np.inf
    if kind == "basis":
        np.testing.assert_allclose(
            np.tensordot(result.parameters, basis, 1), result.perturbation.toarray(), atol=1e-12
        )
    else:
        assert not result.polynomial.toarray()[P == 0].any()


@pytest.mark.parametrize(
    ("structure", "field"), list(zip(["general", "skew", *MIRRORED], FIELDS + 2 * FIELDS[::-1], strict=True))
)
@pytest.mark.parametrize(
    "posed",
    [
        {"n_starts": 2},
        {"method": "kernel", "max_kernel_degree": 1},
        {"pattern": True, "max_kernel_degree": 1},
    ],
)
def test_a_planted_answer_is_found(structure, field, posed):
    """With a 2×3 block of zeros, a polynomial of 4 rows is singular."""
    rng = np.random.default_rng(0)
    S, noise = (structured(seed, structure, 4, 1, field) for seed in (1, 2))
    S[:, 1:, 1:] = 0 if structure != "general" else S[:, 1:, 1:]
    S[:, 2:, 1:] = 0
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    P = turn.T @ S @ turn + 1e-4 * noise

    assert 0 < solved(P, structure, **posed | {"tol": 1e-4}).distance <= 1e-4 * np.linalg.norm(noise)


@pytest.mark.parametrize("structure", ["general", "symmetric", "skew"])
def test_a_full_pattern_is_no_pattern(structure):
    P = structured(0, structure, 4, 1)
    masked = solved(P, structure, pattern=np.ones((4, 4), bool))
    assert masked.distance == pytest.approx(solved(P, structure).distance, rel=1e-5)


def test_a_larger_full_pattern_ends_where_no_pattern_does():
    """Kernels of low degree end a tenth further."""
    P = structured(0, "general", 14, 2)
    assert solved(P, pattern=True, n_starts=4).distance == pytest.approx(solved(P).distance, rel=0.02)


def test_newtons_method_reaches_a_planted_entrywise_change():
    """S has a kernel of degree 6 on each side, and is in mixed units."""
    rng = np.random.default_rng(0)
    S, (left, right) = rng.standard_normal((2, 13, 13)), rng.standard_normal((2, 13, 13))
    S[:, 6:, 6:] = 0
    S = left @ S @ right * np.outer(*10 ** rng.uniform(-4, 4, (2, 13))) * [[[1e-30]], [[1e30]]]
    P = S * (1 + 1e-4 * rng.standard_normal(S.shape))

    result = sg.distance_to_singularity(P, weights="entrywise", method="newton", n_starts=1)

    assert sg.verify(P, result)
    assert result.distance == pytest.approx(np.linalg.norm(result.polynomial.toarray() / P - 1), rel=1e-6)
    assert result.distance < 0.4 * np.linalg.norm(S / P - 1)  # only 14 of 338 directions leave the set


def test_a_skew_pencil_of_two_rows_is_cleared():
    J = np.array([[0, 1.0], [-1, 0]])
    assert solved(np.array([J, 2 * J]), "skew", pattern=True).distance == pytest.approx(10**0.5)


def test_a_shift_is_found_within_a_cluster_of_eigenvalues():
    line = sp.diags_array([-1.0, 2.5, -1], offsets=[-1, 0, 1], shape=(1500, 1500))
    result = sg.distance_to_singularity([line], basis=[[sp.eye_array(1500)]])
    assert result.distance == pytest.approx(2.5 - 2 * np.cos(np.pi / 1501), rel=1e-9)


@pytest.mark.parametrize(
    ("structure", "field"), [("general", "real"), ("general", "complex"), ("even", "real")]
)
def test_the_entrywise_distance_and_its_bound_do_not_depend_on_the_units(structure, field):
    P, rng = structured(5, structure, 4, 1, field, density=0.6), np.random.default_rng(1)
    rows, columns = 10 ** rng.uniform(-6, 6, (2, 4))
    other = P * np.outer(rows, columns if structure == "general" else rows) * [[[1]], [[1e7]]]
    posed = {"structure": structure, "weights": "entrywise"}
    plain, scaled = (sg.distance_to_singularity(X, **posed) for X in (P, other))

    assert scaled.distance == pytest.approx(plain.distance, rel=1e-5)
    assert scaled.distance == pytest.approx(
        np.linalg.norm((scaled.polynomial.toarray() / np.where(P, other, 1) - 1)[P != 0])
    )
    assert sg.verify(other, scaled)
    assert sg.lower_bound(other, 3, **posed) == pytest.approx(sg.lower_bound(P, 3, **posed), rel=1e-3)


@pytest.mark.parametrize("posed", [{"n_starts": 3}, {"pattern": True}, {"weights": "entrywise"}])
def test_the_part_outside_the_structure_counts_and_is_warned_of(posed):
    P = structured(0, "general", 3, 1)
    with pytest.warns(sg.InputWarning, match="not symmetric.*counts towards the distance"):
        result = sg.distance_to_singularity(P, structure="symmetric", **posed)
    change = (result.polynomial.toarray() - P) / (abs(P) if "weights" in posed else 1)

    assert result.distance == pytest.approx(np.linalg.norm(change), rel=1e-9)
    assert result.distance > result.skew_distance
    assert sg.verify(P, result)


def test_an_entry_whose_mirror_image_stays_zero_is_cleared():
    P = [np.array([[4.0, 3], [0, 5]])]
    result = solved(P, "symmetric", pattern=True)
    np.testing.assert_array_equal(result.polynomial.toarray()[0], [[0, 0], [0, 5]])
    assert result.distance == pytest.approx(5)


@pytest.mark.parametrize("structure", ["general", "symmetric", "palindromic"])
@pytest.mark.parametrize("posed", [{"n_starts": 3}, {"pattern": True, "max_kernel_degree": 1}])
def test_a_fixed_coefficient_stays(structure, posed):
    P = structured(0, structure, 3, 2)
    P[1, 0], P[1, :, 0] = 0, 0
    np.testing.assert_array_equal(solved(P, structure, fixed=1, **posed).polynomial.toarray()[1], P[1])


@pytest.mark.parametrize("weights", [None, "entrywise"])
def test_a_kernel_that_dies_away_along_a_chain_is_reached(weights):
    """For one matrix and one free entry, the least change is 1/|A⁻¹| at the transposed place."""
    A = sp.diags_array([-1.0, 4, -1.5], offsets=[-1, 0, 1], shape=(80, 80), format="csr")
    mask = sp.csr_array(([1], ([40], [40])), A.shape)
    expected = 1 / np.linalg.inv(A.toarray())[40, 40] / (4 if weights else 1)
    assert solved([A], pattern=mask, weights=weights).distance == pytest.approx(expected, rel=1e-9)


def test_a_nearly_repeated_column_in_a_large_mesh_is_found_in_any_units():
    """The memory limit leaves no room for a descent in all of P."""
    rng, (across, along) = np.random.default_rng(0), sg.gallery.convection(70)
    P = [sp.lil_array(across + 3 * sp.eye_array(4900)), sp.lil_array(along + sp.eye_array(4900))]
    for matrix in P:
        matrix[:, [501]] = matrix[:, [500]].multiply(1 + 1e-3 * rng.standard_normal((4900, 1)))
    rows, columns = (sp.diags_array(10 ** rng.uniform(-4, 4, 4900)) for _ in range(2))
    P = [sp.csr_array(rows @ matrix @ columns) for matrix in P]

    result = sg.distance_to_singularity(
        P, structure="general", weights="entrywise", max_kernel_degree=0, memory_limit="20MB"
    )

    assert 1e-4 < result.distance < 3e-3
    assert {place["index"] for place in result.leading_columns} == {500, 501}
    assert all(
        sp.issparse(matrix) for matrix in result.polynomial.tosparse() + result.perturbation.tosparse()
    )
    assert "no descent in all of P" in result.stop_reason
    assert sg.verify(P, result)


def test_a_smooth_kernel_is_found_where_no_descent_is_affordable():
    """The factors of a cube fill in. Each row is changed to annul the least eigenvector."""
    line, wave = (
        sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(20, 20)),
        np.sin(np.arange(1, 21) * np.pi / 21),
    )
    A, x = sp.csr_array(sp.kronsum(sp.kronsum(line, line), line)), np.kron(np.kron(wave, wave), wave)
    expected = np.sqrt(np.sum((A @ x) ** 2 / ((A != 0) @ x**2)))

    result = sg.distance_to_singularity([A], structure="general", pattern=True, memory_limit="50MB")

    assert result.distance == pytest.approx(expected, rel=0.01)
    assert "no descent in all of P" in result.stop_reason


@pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")
@pytest.mark.parametrize(("structure", "fixed"), [("general", None), ("general", 1), ("symmetric", None)])
def test_a_local_minimum_is_found_in_a_window(structure, fixed):
    def chain(masses):
        P = mechanism(masses)
        if structure == "general":
            return P
        return [sp.block_array([[None, A], [A.T, None]], format="csr") for A in P]

    posed = {"structure": structure, "fixed": fixed, "max_kernel_degree": 2}
    goal = sg.distance_to_singularity(chain(14), **posed).distance * (
        1.0001 if structure == "general" else 1.1
    )

    result = sg.distance_to_singularity(chain(200), callback=lambda step: step.distance < goal, **posed)

    assert result.distance < goal
    assert np.count_nonzero(result.kernel.any(axis=1)) <= 200
    assert sg.verify(chain(200), result)


@pytest.mark.parametrize("posed", [{"structure": "general", "pattern": True}, {"structure": "symmetric"}])
def test_further_starts_of_the_kernel_route_find_other_minima(posed):
    def distance(seed, n_starts):
        P = structured(seed, posed["structure"], 5, 2)
        return sg.distance_to_singularity(
            P, method="kernel", max_kernel_degree=2, tol=1e-4, n_starts=n_starts, **posed
        ).distance

    assert any(distance(seed, 6) < 0.99 * distance(seed, 1) for seed in range(6))


@pytest.mark.parametrize("ending", [".npz", ".mat"])
@pytest.mark.parametrize("kind", ["mask", "entrywise", "basis", "odd"])
def test_a_saved_result_opens_whole_and_verifies(kind, ending, tmp_path):
    P = structured(0, "odd" if kind == "odd" else "general", 2, 1, "complex")
    posed = {
        "mask": {"pattern": [np.eye(2), np.ones((2, 2))]},
        "entrywise": {"weights": kind},
        "basis": {"basis": np.random.default_rng(0).standard_normal((5, *P.shape))},
    }.get(kind, {"structure": kind, "method": "kernel"})
    result = sg.distance_to_singularity(P, **{"structure": "general"} | posed)
    result.save(tmp_path / f"result{ending}")
    loaded = sg.load_result(tmp_path / f"result{ending}")

    assert (loaded.to_dict(), str(loaded)) == (result.to_dict(), str(result))
    np.testing.assert_array_equal(loaded.polynomial.toarray(), result.polynomial.toarray())
    np.testing.assert_equal(loaded.parameters, result.parameters)
    assert sg.verify(P, loaded)
    assert (
        sg.distance_to_singularity(P, start=loaded, **{"structure": "general"} | posed).distance
        <= 1.0001 * result.distance
    )


def test_verify_finds_each_fault_of_a_sparse_change():
    P = structured(0, "symmetric", 3, 1) * (1 - np.eye(3)[::-1] * [1, 0, 1])
    result = sg.distance_to_singularity(P, structure="symmetric", weights="entrywise", max_kernel_degree=1)

    def faults(change=0.0, **fields):
        S = PatchedPolynomial(P, result.perturbation.toarray() + change)
        return " ".join(sg.verify(P, sg.Result(**vars(result) | {"polynomial": S} | fields)).faults)

    assert not faults()
    assert "rank" in faults(1e-9 * P)
    assert "may not change" in faults(1e-3 * (P == 0))
    assert "not symmetric" in faults(1e-3 * np.triu(P))
    assert "distance is reported" in faults(distance=0.999 * result.distance)


def test_a_residual_that_is_small_only_against_the_norm_proves_nothing():
    A, x = (
        sp.diags_array([np.ones(80), np.full(79, 2.0)], offsets=[0, 1], format="csr"),
        (-0.5) ** np.arange(80),
    )
    assert np.linalg.norm(A @ x) < 1e-20
    assert is_singular(PatchedPolynomial([A], [0 * A]), x[:, None], "right", Budget(10**9)) is False


def test_a_singular_input_needs_no_change():
    P = structured(0, "general", 3, 1)
    P[:, 2] = P[:, 1]
    for posed in {"pattern": True}, {"basis": [np.eye(3)]}:
        result = solved(P, **posed)
        assert (result.distance, result.upper_bound) == (0, False)
    assert list(result.parameters) == [0]


def test_a_checkpoint_belongs_to_its_changes(tmp_path):
    P, keywords = structured(0, "general", 2, 1), {"structure": "general", "checkpoint": tmp_path / "run"}
    first = sg.distance_to_singularity(P, pattern=True, **keywords)
    assert sg.distance_to_singularity(P, pattern=True, **keywords).distance == pytest.approx(first.distance)
    for other in {"weights": "entrywise"}, {"pattern": np.tri(2)}, {"method": "kernel"}:
        with pytest.raises(sg.InputError, match="another solve"):
            sg.distance_to_singularity(P, **other, **keywords)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        *(
            ({"basis": [np.eye(3)], name: value}, f"basis does not combine with {name}")
            for name, value in [
                ("structure", "even"),
                ("weights", "relative"),
                ("fixed", 0),
                ("pattern", True),
            ]
        ),
        ({"basis": []}, "empty"),
        ({"basis": 3}, "sequence of polynomials"),
        ({"basis": [np.eye(2)]}, r"basis\[0\] has 2 rows"),
        ({"basis": [[np.eye(3)] * 3]}, r"basis\[0\] has degree 2"),
        ({"basis": [np.eye(3), np.full((3, 3), np.nan)]}, r"basis\[1\]"),
        ({"basis": [1j * np.eye(3)], "field": "real"}, "the basis is complex"),
        ({"basis": [np.eye(3)]}, "no singular polynomial that the allowed changes reach"),
        ({"pattern": [np.eye(3)] * 3}, "one mask, or 2 masks"),
        ({"pattern": np.zeros((3, 3))}, "no entry may change"),
        ({"pattern": np.eye(3), "structure": "symmetric"}, "neither may change"),
        ({"basis": [np.eye(3)], "method": "newton"}, "no basis"),
        ({"pattern": True, "fixed": 1}, "fixed and has rank 3"),
        ({"structure": "even", "fixed": 0}, "lacks the structure"),
        ({"structure": "hermitian"}, "unknown structure"),
    ],
)
def test_refuses_by_name(keywords, words):
    with pytest.raises(sg.InputError, match=words):
        sg.distance_to_singularity(structured(0, "general", 3, 1), **{"structure": "general"} | keywords)


def test_entries_out_of_reach_are_read_if_few_and_refused_if_many():
    small, large = ([aslinearoperator(matrix) for matrix in mechanism(masses)] for masses in (2, 200))
    for posed in (
        {"structure": "general", "pattern": True, "max_kernel_degree": 0},
        {"structure": "even", "n_starts": 1},
    ):
        expected = sg.distance_to_singularity(mechanism(2), **posed).distance
        assert sg.distance_to_singularity(small, **posed).distance == pytest.approx(expected, rel=1e-6)
        with pytest.raises(sg.InputError, match="needs the entries of P in memory"):
            sg.distance_to_singularity(large, **posed)


def test_a_dense_change_is_not_given_as_sparse():
    with pytest.raises(sg.InputError, match="not sparse"):
        sg.distance_to_singularity(np.eye(2), structure="general").polynomial.tosparse()


def test_the_perron_bound_is_exact_for_a_diagonal():
    P, kinds = (
        [np.diag([3.0, 1e-9, 40]), np.diag([4.0, 2e-9, 30])],
        [{"pattern": True}, {"weights": "entrywise"}],
    )
    for posed, expected in zip(kinds, [5**0.5 * 1e-9, 2**0.5], strict=True):
        assert sg.lower_bound(P, 2, structure="general", **posed) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize(("spread", "slack"), [(1e10, 1.02), (1e100, 5)])
def test_a_pattern_has_an_answer_where_one_coefficient_dwarfs_the_others(spread, slack):
    """Only the change of that coefficient counts then."""
    rng = np.random.default_rng(0)
    P = rng.standard_normal((3, 5, 5)) * (rng.random((3, 5, 5)) < 0.8)
    posed = {"pattern": True, "max_kernel_degree": 0, "rng": 1}
    alone = sg.distance_to_singularity(P[2:], **posed).distance
    graded = sg.distance_to_singularity(P * [[[1 / spread]], [[1]], [[spread]]], **posed).distance
    assert 0.999 * alone <= graded / spread <= slack * alone


def test_coefficients_of_very_different_sizes_overflow_nowhere():
    P = structured(0, "general", 3, 2) * [[[1e-100]], [[1]], [[1e100]]]
    result = sg.distance_to_singularity(P, weights="entrywise", method="newton", n_starts=1)
    assert result.distance == pytest.approx(np.linalg.norm(result.polynomial.toarray() / P - 1))
