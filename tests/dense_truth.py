"""Independent, dense recomputation of what the package claims."""

import numpy as np
import scipy.sparse as sp

FIELDS = ["real", "complex"]
MIRRORED = ["symmetric", "even", "odd", "palindromic"]


def gaussian(rng, field, *shape):
    return (
        rng.normal(size=shape) + 1j * rng.normal(size=shape) if field == "complex" else rng.normal(size=shape)
    )


def dense(P):
    return np.array([c.toarray() if sp.issparse(c) else c for c in P])


def skew(P):
    P = dense(P)
    return (P - P.transpose(0, 2, 1)) / 2


def mirror_image(P, structure):
    """What a polynomial of that structure equals."""
    if structure == "general":
        return P
    signs = {"skew": [-1, -1], "even": [1, -1], "odd": [-1, 1]}.get(structure, [1, 1])
    return np.array([signs[k % 2] * P[-1 - k if structure == "palindromic" else k].T for k in range(len(P))])


def wedge(U, V):
    S = np.zeros((len(U) + len(V) - 1, U.shape[1], U.shape[1]), np.result_type(U, V))
    for i, j in np.ndindex(len(U), len(V)):
        S[i + j] += U[i] @ V[j].T - V[j] @ U[i].T
    return S


def low_rank(rng, field, m, split, degree):
    """A polynomial of rank 2·len(split), whose columns of U have the degrees in `split`."""
    return sum(
        wedge(gaussian(rng, field, a + 1, m, 1), gaussian(rng, field, degree - a + 1, m, 1)) for a in split
    )


def with_singular_pairs(rng, field, m, values):
    Q = np.linalg.qr(gaussian(rng, field, m, 2 * len(values)))[0]
    return Q @ np.kron(np.diag(values), [[0, 1], [-1, 0]]) @ Q.T


def sparse_polynomial(rng, field, m, degree, per_row=4):
    """Not skew, and with a few heavy rows, so that its leading singular values stand apart."""
    rows, columns = (m * rng.random((2, degree + 1, per_row * m)) ** [[[3]], [[1]]]).astype(int)
    return [
        sp.csr_array((gaussian(rng, field, len(i)), (i, j)), shape=(m, m))
        for i, j in zip(rows, columns, strict=True)
    ]


def assert_honest(P, result):
    """S is skew, of the promised rank, and at the reported distances."""
    K, S = skew(P), result.polynomial.toarray()
    scale = np.abs(K).max() or 1.0
    K, S, P = K / scale, S / scale, dense(P) / scale
    slack = 1e-12 * max(np.linalg.norm(K), 1)
    assert np.linalg.norm(S + S.transpose(0, 2, 1)) <= slack
    value = np.tensordot(np.exp(0.9j * np.arange(len(S))), S, 1)
    assert np.all(np.linalg.svd(value, compute_uv=False)[result.rank :] <= 100 * slack)
    for reported, true in (result.skew_distance, K - S), (result.distance, P - S):
        assert abs(reported / scale - np.linalg.norm(true)) <= 1e-9 * np.linalg.norm(true) + slack
    if result.U is not None:
        product = wedge(result.U / scale**0.5, result.V / scale**0.5)
        assert np.linalg.norm(product[: len(S)] - S[: len(product)]) <= 1000 * slack
        assert not product[len(S) :].any()
