"""The back ends for a general P, and the views of a back end."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparse_gears as sg
from sparse_gears.polynomials.csr import CsrCoefficients
from sparse_gears.polynomials.dense import DenseCoefficients
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.polynomials.sketch import sketch
from sparse_gears.polynomials.views import structured_part, weighted
from tests.polynomials.truth import assert_represents, norm, random_polynomial, skew_part

pytestmark = pytest.mark.usefixtures("two_threads", "small_store_blocks")


def mapped(array, folder):
    np.save(folder / "P.npy", array)
    return np.load(folder / "P.npy", mmap_mode="r")


def partly_skew_store(P, folder):
    P = np.array([P[0], skew_part(P[1]), P[2] + P[2].T])
    return P, sg.to_disk(P, folder / "store"), {}


def mixture(P, folder):
    P = np.array([P[0].real, P[1], P[2].real])
    return P, [sg.to_disk(P[0].real, folder / "store")[0], sp.csr_array(P[1]), mapped(P[2].real, folder)], {}


def tight(P, form):
    return P, [form(A) for A in P], {"memory_limit": 2000 * P.itemsize + 8000}


# Each gives the dense truth, the input and the options.
KINDS = {
    "dense": lambda P, folder: (P + 1, P + 1, {}),
    "sparse": lambda P, folder: (P, [sp.coo_array(A) for A in P], {}),
    "CSR without room": lambda P, folder: tight(P, sp.csr_array),
    "CSC without room": lambda P, folder: tight(P, sp.csc_array),
    "operators": lambda P, folder: (P, [aslinearoperator(A) for A in P], {}),
    "mapped": lambda P, folder: (P, mapped(P, folder), {"memory_limit": "200kB"}),
    "mapped by columns": lambda P, folder: (P.mT, mapped(P, folder).mT, {"memory_limit": "200kB"}),
    "dask": lambda P, folder: (P, da.from_array(P, chunks=(1, 40, 70)), {}),
    "store": partly_skew_store,
    "mixed": mixture,
}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
def test_every_back_end_holds_a_general_polynomial(kind, dtype, tmp_path):
    P, given, options = KINDS[kind](random_polynomial(70, 2, dtype, fill=0.1), tmp_path)
    E = as_coefficients(given, structure="general", **options)
    assert E.structure == "general"
    assert_represents(E, P)
    for part, expected in zip(map(aslinearoperator, structured_part(E)), P, strict=True):
        np.testing.assert_allclose(part @ np.eye(70), expected, atol=1e-13)
        np.testing.assert_allclose(part.H @ np.eye(70), expected.conj().T, atol=1e-13)


@pytest.mark.parametrize("kind", ["sparse", "mapped", "dask", "store", "mixed"])
def test_a_cluster_holds_it_too(kind, client, tmp_path):
    P, given, options = KINDS[kind](random_polynomial(70, 2, fill=0.1), tmp_path)
    E = as_coefficients(given, structure="general", client=client, **options)
    assert E.structure == "general"
    assert_represents(E, P)
    E.close()


@pytest.mark.parametrize("size", [20, 300])
def test_the_supplied_norm_is_that_of_p(size):
    P = random_polynomial(size)
    given = [aslinearoperator(P[0]), P[1]]
    assert_represents(as_coefficients(given, structure="general", norm=norm(P)), P)
    with pytest.raises(
        sg.InputError, match=rf"gives ‖P‖ as {int(2 * norm(P))}.* is (about )?{int(norm(P)) // 10}\d\b"
    ):
        as_coefficients(given, structure="general", norm=2 * norm(P))
    pair = norm(skew_part(P)), norm(P - skew_part(P))
    assert_represents(as_coefficients(given, structure="general", norm=pair), P)


def test_an_operators_own_norm_is_computed_on_demand_and_once():
    A, calls = sp.random_array((400, 400), density=0.05, rng=0), []
    operator = LinearOperator(A.shape, lambda x: (calls.append(1), A @ x)[1], A.T.dot, dtype=float)
    E = as_coefficients(operator, structure="general", norm=norm(A.data))
    before = len(calls)
    for _ in range(2):
        assert E.coefficient_norms()[0] == pytest.approx([norm(A.data)])
        assert len(calls) - before == 400


def test_symmetric_and_skew_operators_need_no_rmatvec():
    A = random_polynomial(20, 0, complex)[0]
    P = np.array([A + A.T, A - A.T])
    given = [LinearOperator(A.shape, matrix.dot, dtype=complex) for matrix in P]
    assert_represents(as_coefficients(given, structure="general"), P)


@pytest.mark.parametrize("structure", ["skew", "general"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "operators", "store"])
def test_weights_scale_each_coefficient(kind, structure, tmp_path):
    P, given, options = KINDS[kind](random_polynomial(70, 2, fill=0.1), tmp_path)
    K = as_coefficients(given, structure=structure, **options)
    scaled, expected = weighted(K, [3, 0, 0.5]), P * np.reshape([3, 0, 0.5], (3, 1, 1))
    assert (scaled.structure, scaled.matrices() is None) == (structure, K.matrices() is None)
    assert_represents(scaled, expected)


@pytest.mark.parametrize("weights", [[1], [1, -1], [1, np.inf], [np.nan, 1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(sg.InputError, match="2 finite numbers"):
        weighted(as_coefficients(random_polynomial(4)), weights)


def test_prepared_coefficients_keep_their_structure():
    E = as_coefficients(random_polynomial(4), structure="general")
    assert as_coefficients(E) is as_coefficients(E, structure="general") is E
    with pytest.raises(sg.InputError, match="prepared for the structure 'general'"):
        as_coefficients(E, structure="skew")
    with pytest.raises(sg.InputError, match="'skew' or 'general'"):
        as_coefficients(np.eye(2), structure="symmetric")


@pytest.mark.parametrize("shape", [(3, 9, 4), (2, 1, 6)])
@pytest.mark.parametrize("back_end", [DenseCoefficients, CsrCoefficients])
def test_coefficients_in_memory_may_be_rectangular(back_end, shape):
    P = np.random.default_rng(0).standard_normal(shape)
    K = back_end(list(P), P.dtype, "general")
    assert_represents(K, P)
    assert_represents(weighted(K, [2] * len(P)), 2 * P)


@pytest.mark.parametrize("structure", ["general", "symmetric"])
def test_later_edits_of_the_input_do_not_reach_a_result(structure):
    given = sp.diags_array([1.0, 3, 1], offsets=[-1, 0, 1], shape=(70, 70), format="csr")
    S = sg.distance_to_singularity(given, structure=structure, method="kernel").polynomial
    before = S.toarray()
    given.data[:] = 0
    np.testing.assert_array_equal(S.toarray(), before)


@pytest.mark.parametrize("structure", ["skew", "general"])
def test_the_sketch_is_the_one_that_saved_files_hold(structure):
    P = random_polynomial(5, 2, complex)
    K = skew_part(P) if structure == "skew" else np.block([[0 * P, P], [-P.mT, 0 * P]])
    stream = np.random.RandomState(0)
    y, x = stream.standard_normal((K.shape[1], 2)), stream.standard_normal((K.shape[1], 2))
    found = sketch(as_coefficients(P, structure=structure))
    np.testing.assert_allclose(found, np.hstack(x.T @ K @ y) / norm(K), atol=1e-14)
