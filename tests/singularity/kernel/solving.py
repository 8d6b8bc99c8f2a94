"""Calling the kernel route by name, and checking its result densely."""

import numpy as np
import pytest
from dense_truth import dense

import sparse_gears as sg


def solved(P, structure, rank=None, given=None, **keywords):
    """The result, after checking that S is at its distance, and has the rank and the kernel that it claims.

    `given` is P in another storage. The default rank is that of singularity.
    """
    given, keywords = P if given is None else given, {"structure": structure, "method": "kernel"} | keywords
    if rank is None:
        result = sg.distance_to_singularity(given, **keywords)
    else:
        result = sg.nearest(given, rank, **keywords)
    P, S = dense(P), result.polynomial.toarray()
    weights, size = np.array(result.weights or [1.0] * len(P)), np.linalg.norm(P)
    changes = np.linalg.norm(S - P, axis=(1, 2))
    assert result.distance == pytest.approx(np.linalg.norm(weights * changes), rel=1e-8, abs=1e-14 * size)
    assert not changes[weights == 0].any()
    if structure == "skew":
        np.testing.assert_allclose(S, -S.mT, atol=1e-14 * size)
    blocks = np.hsplit(result.kernel, result.kernel_degree + 1)
    assert blocks[0].shape[1] == len(P[0]) - result.rank - (structure == "skew")
    for point in 0.05j, 0.6 + 0.3j, -30:
        value = np.tensordot(point ** np.arange(len(S)), S, 1) / max(1, abs(point)) ** (len(S) - 1)
        basis = np.linalg.qr(np.tensordot(point ** np.arange(len(blocks)), blocks, 1))[0]
        assert np.linalg.norm((value.T if result.kernel_side == "left" else value) @ basis) <= 1e-12 * size
    return result
