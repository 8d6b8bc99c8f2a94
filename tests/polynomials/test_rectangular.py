"""The back ends for a p×q polynomial."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparse_gears as sg
from sparse_gears.polynomials.intake import as_coefficients, is_skew_polynomial
from sparse_gears.polynomials.support import without_empty_lines
from sparse_gears.polynomials.views import transposed, weighted
from sparse_gears.spectrum.subspace import LeadingSubspace
from tests.polynomials.test_general import KINDS, mapped
from tests.polynomials.truth import assert_represents, norm, random_polynomial

pytestmark = pytest.mark.usefixtures("two_threads", "small_store_blocks")

TALL, WIDE = (90, 50), (50, 90)
RECTANGULAR_KINDS = KINDS | {"store": lambda P, folder: (P, sg.to_disk(P, folder / "store"), {})}


def held(P, **options):
    return as_coefficients(P, structure="general", **options)


@pytest.mark.parametrize(("shape", "dtype"), [(TALL, float), (WIDE, complex)])
@pytest.mark.parametrize("kind", RECTANGULAR_KINDS)
def test_every_back_end_holds_it(kind, shape, dtype, tmp_path):
    P, given, options = RECTANGULAR_KINDS[kind](random_polynomial(shape, 2, dtype, fill=0.1), tmp_path)
    assert not is_skew_polynomial(given)
    assert_represents(held(given, **options), P)


@pytest.mark.parametrize("kind", ["sparse", "store"])
def test_a_cluster_holds_it(kind, client, tmp_path):
    P, given, _ = RECTANGULAR_KINDS[kind](random_polynomial(WIDE, fill=0.1), tmp_path)
    K = held(given, client=client)
    assert_represents(K, P)
    K.close()


@pytest.mark.parametrize("kind", ["dense", "sparse", "store"])
def test_its_views(kind, tmp_path):
    P, given, _ = RECTANGULAR_KINDS[kind](random_polynomial(TALL, fill=0.1), tmp_path)
    scaled = P * np.array([2, 0.1])[:, None, None]
    assert_represents(transposed(weighted(held(given), [2, 0.1])), scaled.mT)
    assert_represents(weighted(transposed(held(given)), [2, 0.1]), scaled.mT)


def test_the_skew_structure_refuses_it():
    with pytest.raises(sg.InputError, match="skew structure needs a square P, and this one is 2×3"):
        as_coefficients(np.ones((2, 3)), structure="skew")


def test_a_nan_in_a_mapped_file_is_found(tmp_path):
    P = random_polynomial(WIDE)
    P[1, 3, 88] = np.nan
    with pytest.raises(sg.InputError, match=r"coefficient 1 has NaN at \[3, 88\]"):
        held(mapped(P, tmp_path), memory_limit="200kB")


def test_an_operator_needs_the_right_transpose():
    (A,) = random_polynomial(TALL, 0, complex)
    for rmatvec, message in (None, "not square, so its transpose"), (A.T.dot, "not the conjugate transpose"):
        with pytest.raises(sg.InputError, match=message):
            held(LinearOperator(A.shape, A.dot, rmatvec, dtype=complex))


@pytest.mark.parametrize("shape", [(400, 300), (300, 400)])
def test_the_norm_of_an_operator_is_checked(shape):
    (A,) = random_polynomial(shape, 0)
    assert held(aslinearoperator(A), norm=norm(A)).norm == norm(A)
    with pytest.raises(sg.InputError, match="norm gives ‖P‖ as"):
        held(aslinearoperator(A), norm=1.1 * norm(A))


def test_a_side_that_is_half_empty_is_cut():
    P = random_polynomial(TALL, fill=0.1)
    P[:, np.arange(90) % 3 > 0] = 0
    K, rows, columns = without_empty_lines(held(list(map(sp.csr_array, P))), 32)
    assert (len(rows), columns) == (32, None)
    assert_represents(K, P[:, rows])
    K, _, columns = without_empty_lines(held(list(map(sp.csr_array, P.mT))), 1)
    assert columns.tolist() == list(range(0, 90, 3))
    assert_represents(K, P.mT[:, :, columns])


@pytest.mark.parametrize(("shape", "fill"), [((150, 70), 0.03), ((70, 150), 1)])
def test_its_leading_subspace(shape, fill):
    P = random_polynomial(shape, dtype=complex, fill=fill)
    subspace = LeadingSubspace(held(P), 16, np.random.default_rng(0), 10**8)
    subspace.converge(4, 1e-12, lambda: None)
    squares = np.linalg.svdvals(np.vstack(P) / norm(P)) ** 2
    np.testing.assert_allclose(subspace.values[:4], squares[:4], rtol=1e-8)
