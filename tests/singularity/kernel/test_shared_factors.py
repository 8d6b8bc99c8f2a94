import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import sparse_gears as sg
from sparse_gears.linalg import sparse_lu
from sparse_gears.spectrum.factorizations import TransposedLU


def test_transposed_factors_solve_with_the_other_sides_coefficient():
    real, imaginary = np.random.default_rng(0).standard_normal((2, 6, 8))
    B, b = np.hsplit(real + 1j * imaginary, [6])
    factors = sparse_lu.DenseLU(B.copy())
    factors.factorize()

    np.testing.assert_allclose(-B.T @ TransposedLU(factors).solve(b), b)
    np.testing.assert_allclose(-B.conj() @ TransposedLU(factors).solve(b, adjoint=True), b)


@pytest.mark.parametrize("drift", [0.05, 0.05 + 0.02j])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_both_sides_of_a_mesh_share_one_factorization(drift, is_transposed, monkeypatch):
    line = sp.diags_array([-1 - drift, 2, -1 + drift], offsets=[-1, 0, 1], shape=(70, 70))
    A, E = sp.csr_array(sp.kronsum(line, line)), sp.diags_array(np.linspace(1e-4, 2e-3, 70**2))
    P = [A.T if is_transposed else A, E]
    normals = sum(C.conj().T @ C for C in P), sum(C @ C.conj().T for C in P)
    right, left = (eigsh(normal.tocsc(), 1, sigma=0)[0][0] ** 0.5 for normal in normals)
    made, factorize = [], sparse_lu.SparseLU.factorize
    monkeypatch.setattr(sparse_lu.SparseLU, "factorize", lambda self: made.append(self) or factorize(self))

    result = sg.distance_to_singularity(P, structure="general", method="kernel")

    assert result.distance == pytest.approx(min(left, right), rel=1e-6)
    assert result.kernel_side == ("left" if left < right else "right")
    assert len(made) == 1
