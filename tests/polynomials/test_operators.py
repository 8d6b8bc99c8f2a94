from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparse_gears.polynomials import matrix_free
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.runtime.errors import InputError, InputWarning
from tests.polynomials.truth import assert_represents, norm, random_polynomial, skew_part


def from_functions(matrix, **functions):
    return LinearOperator(matrix.shape, **{"matvec": matrix.__matmul__, "dtype": matrix.dtype, **functions})


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("limit", [None, "20kB"])
def test_general_operators_match_dense(dtype, limit):
    P = random_polynomial(30, 2, dtype)
    foreign = SimpleNamespace(shape=P[2].shape, dtype=P.dtype, matvec=P[2].dot, rmatvec=P[2].conj().T.dot)
    given = [aslinearoperator(P[0]), from_functions(P[1], rmatmat=P[1].conj().T.dot), foreign]
    coefficients = as_coefficients(given, memory_limit=limit)
    assert not coefficients.has_entries
    assert_represents(coefficients, P)


def test_a_real_operator_beside_a_complex_matrix_sees_only_real_vectors():
    A, B = random_polynomial(20)

    def real_only(matrix):
        return lambda x: matrix @ x.astype(float, casting="safe")

    operator = from_functions(A, matvec=real_only(A), rmatvec=real_only(A.T))
    assert_represents(as_coefficients([operator, sp.csr_array(1j * B)]), [A, 1j * B])


def test_only_an_operator_that_is_not_skew_needs_rmatvec():
    A = random_polynomial(20, 0, complex)[0]
    assert_represents(as_coefficients(from_functions(skew_part(A))), [skew_part(A)])
    with pytest.raises(InputError, match=r"coefficient 1 .* not skew-symmetric.*rmatvec"):
        as_coefficients([A, from_functions(skew_part(A) + 1e-5 * A)])


def test_a_matvec_written_for_flat_vectors_alone():
    column = np.random.default_rng(0).standard_normal(16)
    spectrum = np.fft.fft(column)
    operator = LinearOperator(
        (16, 16),
        lambda x: np.fft.ifft(spectrum * np.fft.fft(x)),
        lambda x: np.fft.ifft(spectrum.conj() * np.fft.fft(x)),
        dtype=float,
    )
    assert_represents(as_coefficients(operator), [column[np.subtract.outer(range(16), range(16))]])


def test_an_operator_that_reuses_its_buffer_and_spoils_its_argument():
    A, buffer = random_polynomial(20, 0)[0], np.empty(20)

    def careless(matrix):
        def product(x):
            np.dot(matrix, x.ravel(), out=buffer)
            x[...] = 0
            return buffer

        return product

    coefficients = as_coefficients(from_functions(A, matvec=careless(A), rmatvec=careless(A.T)))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: assert_represents(coefficients, [A]), range(8)))


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        (lambda A: {"rmatvec": A.T.dot}, "not the conjugate transpose"),
        (lambda A: {"dtype": float}, "real dtype, but complex products"),
        (lambda A: {"matvec": lambda x: np.nan * x}, "NaN or infinity"),
    ],
)
def test_faulty_operators_are_refused(functions, message):
    A = random_polynomial(8, 0, complex)[0]
    with pytest.raises(InputError, match=message):
        as_coefficients(from_functions(A, **functions(A)))


def test_a_long_wait_for_the_norm_is_announced(monkeypatch):
    monkeypatch.setattr(matrix_free, "time", SimpleNamespace(monotonic=count(step=600).__next__))
    with pytest.warns(InputWarning, match="pass norm="):
        as_coefficients(aslinearoperator(np.eye(50)), memory_limit="10kB")


class TestSuppliedNorm:
    def test_it_saves_the_products_with_the_identity(self):
        A, calls = sp.random_array((5000, 5000), density=1e-3, rng=0), count()
        K = (A - A.T).tocsr()
        operator = from_functions(K, matvec=lambda x: (next(calls), K @ x)[1])
        assert as_coefficients(operator, norm=norm(K.data)).norm == norm(K.data)
        assert next(calls) < 50

    @pytest.mark.parametrize("seed", range(30))
    def test_true_figures_pass_even_where_probes_vary_most(self, seed):
        u, v, w = np.random.default_rng(seed).standard_normal((3, 300))
        A = 10.0 ** (15 * seed - 200) * (np.outer(u, v) - np.outer(v, u) + seed % 2 * np.outer(w, w))
        figures = norm(skew_part(A)), norm(A + A.T) / 2
        assert_represents(as_coefficients(aslinearoperator(A), norm=figures), [A])

    @pytest.mark.parametrize("size", [20, 300])
    @pytest.mark.parametrize("form", [aslinearoperator, np.array])
    def test_false_figures_are_refused(self, size, form):
        P = random_polynomial(size, 1, complex)
        given, skew, rest = [form(P[0]), P[1]], norm(skew_part(P)), norm(P - skew_part(P))
        assert_represents(as_coefficients(given, norm=(skew, rest)), P)
        for claim, message in [
            (skew, "declares that P is skew"),
            ((1.05 * skew, rest), "gives ‖K‖ as"),
            ((0, rest), "gives ‖K‖ as"),
            ((skew, 0.95 * rest), "gives ‖P − K‖ as"),
        ]:
            with pytest.raises(InputError, match=message):
                as_coefficients(given, norm=claim)

    @pytest.mark.parametrize("claim", [-1, np.nan, np.inf, "1", (1, 2, 3), (), 1j, (1, None)])
    def test_nonsense_is_refused(self, claim):
        with pytest.raises(InputError, match="norm must be"):
            as_coefficients(aslinearoperator(np.eye(2)), norm=claim)
