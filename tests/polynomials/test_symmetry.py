"""The default structure: skew if P is skew to the rounding of its type, for every kind of input."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparse_gears as sg
from sparse_gears.polynomials.intake import is_skew_polynomial
from tests.polynomials.test_general import mapped
from tests.polynomials.truth import norm, peak_allocation, random_polynomial, skew_part

KINDS = {
    "dense": lambda P, folder: P,
    "CSR": lambda P, folder: [sp.csr_array(A) for A in P],
    "LIL": lambda P, folder: [sp.lil_array(A) for A in P],
    "operators": lambda P, folder: [aslinearoperator(A) for A in P],
    "mapped": mapped,
    "dask": lambda P, folder: da.from_array(P, chunks=(1, 40, 70)),
    "store": sg.to_disk,
}


def rotated(size, dtype=np.float64):
    """Skew but for the rounding of two products."""
    K = skew_part(random_polynomial(size, 1, complex if np.dtype(dtype).kind == "c" else float)).astype(dtype)
    Q = np.linalg.qr(random_polynomial(size, 0, seed=1)[0])[0].astype(dtype)
    return Q @ K @ Q.T


def beside(P, block):
    """The block goes into the last coefficient only."""
    return np.array([scipy.linalg.block_diag(P[0], 0 * block), scipy.linalg.block_diag(P[1], block)], P.dtype)


@pytest.mark.parametrize("kind", KINDS)
def test_rounding_passes_and_a_small_block_counts_in_any_units(kind, tmp_path):
    units = 10.0 ** np.random.default_rng(0).uniform(-20, 20, 70)
    skew = [
        1e150 * rotated(70),
        1e-150 * rotated(70, complex),
        units[:, None] * skew_part(rotated(70)) * units,
    ]
    general = [
        beside(1e150 * rotated(70), np.full((2, 2), 1e-150)),
        beside(rotated(70), np.array([[0, 1e-30], [0, 0]])),
        units[:, None] * rotated(70),
        rotated(70) + 1e-9 * np.eye(70),
    ]
    for number, P in enumerate(skew + general):
        (tmp_path / str(number)).mkdir()
        assert is_skew_polynomial(KINDS[kind](P, tmp_path / str(number))) == (number < len(skew)), number


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "store"])  # A store holds doubles.
def test_single_precision_has_its_own_rounding(kind, tmp_path):
    P = rotated(70, np.float32)
    assert is_skew_polynomial(KINDS[kind](P, tmp_path))
    assert not is_skew_polynomial(KINDS[kind](P.astype(float), tmp_path))
    assert not is_skew_polynomial(KINDS[kind](beside(P, np.full((1, 1), 1e-12)), tmp_path))


@pytest.mark.parametrize("kind", KINDS)
def test_integers_do_not_wrap_around(kind, tmp_path):
    cases = [
        ([[0, 127], [-127, 0]], np.int8),
        ([[0, -128], [-128, 0]], np.int8),
        ([[0, 1], [255, 0]], np.uint8),
    ]
    for number, (entries, dtype) in enumerate(cases):
        (tmp_path / str(number)).mkdir()
        given = KINDS[kind](np.array([entries], dtype), tmp_path / str(number))
        assert is_skew_polynomial(given) == (number == 0)


def test_an_operator_without_rmatvec_is_never_taken_for_skew_by_its_large_part():
    def without_rmatvec(A):
        return LinearOperator(A.shape, A.dot, dtype=A.dtype)

    large = 1e12 * rotated(30)[0]
    assert is_skew_polynomial(without_rmatvec(large))
    assert not is_skew_polynomial(without_rmatvec(large @ large.T))
    for part in large, large @ large.T:
        with pytest.raises(sg.InputError, match="give it an rmatvec"):
            is_skew_polynomial(without_rmatvec(scipy.linalg.block_diag(part, [[1, 2], [0, 1]])))


def test_a_sparse_input_is_not_copied():
    A = sp.random_array((20_000, 20_000), density=2e-3, format="csr", rng=0)
    K, limit = A - A.T, 8 * 10**6
    assert K.nnz * 8 > limit
    assert is_skew_polynomial(K, limit)
    assert peak_allocation(lambda: is_skew_polynomial(K, limit)) < limit


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("structure", ["skew", "general"])
def test_either_form_of_norm_serves_when_no_structure_is_named(structure, form):
    P = rotated(4, np.float32) if structure == "skew" else random_polynomial(4)
    expected = sg.distance_to_singularity(P, rng=0).distance
    exact = P.astype(float)
    for figures in norm(exact), (norm(skew_part(exact)), norm(exact - skew_part(exact))):
        result = sg.distance_to_singularity([form(A) for A in P], norm=figures, rng=0)
        assert (result.structure, result.distance) == (structure, pytest.approx(expected, rel=1e-5))


def test_the_default_for_sparse_changes_follows_the_type_too():
    P = rotated(4, np.float32)
    assert sg.distance_to_singularity(P, pattern=True, max_kernel_degree=0).structure == "skew"
    # Entry by entry, the residue on the diagonal is as large as anything, and removing it would cost √8.
    result = sg.distance_to_singularity(P, weights="entrywise", max_kernel_degree=0)
    assert result.structure == "general"
    assert (
        sg.distance_to_singularity(skew_part(P), weights="entrywise", max_kernel_degree=0).structure == "skew"
    )


def test_a_coefficient_that_is_skew_to_its_rounding_may_be_fixed():
    P = rotated(4, np.float32)
    assert sg.distance_to_singularity([P[0], P[1], P[0]], fixed=[1], rng=0).structure == "skew"
