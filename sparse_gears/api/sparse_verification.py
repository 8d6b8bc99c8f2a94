"""What `verify` checks where the change is sparse. It reads the entries of P and of S."""

import math
from typing import NamedTuple

import scipy.sparse as sp

from ..diagnosis.patched import is_singular
from ..linalg.tall import frobenius_norm
from ..polynomials.polynomial import PatchedPolynomial
from ..runtime.errors import InputError
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Matrix
from .result import Result


class SparseFindings(NamedTuple):
    distance: float
    error: float
    """In it, from the rounding of S's entries."""
    is_singular: bool
    faults: list[str]


def sparse_findings(P: list[Matrix], result: Result, memory_limit: int) -> SparseFindings:
    P, faults = list(map(sp.csr_array, P)), []
    assert isinstance(result.polynomial, PatchedPolynomial)
    changes = [S_k - P_k for S_k, P_k in zip(result.polynomial.matrices, P, strict=True)]
    singular = is_singular(PatchedPolynomial(P, changes), result.kernel, result.kernel_side, memory_limit)
    if singular is None:
        raise InputError("the rank of S cannot be verified within the memory limit")
    if result.changes == "basis":
        if not result.allowed or result.parameters is None:
            raise InputError("this result has lost its basis or its parameters, so it cannot be verified")
        summed = result.allowed.combined(result.parameters).matrices(len(P), result.size)
        for P_k, change, expected in zip(P, changes, summed, strict=True):
            if (abs(change - expected) > PRODUCT_ROUNDING * (abs(P_k) + abs(expected))).nnz:
                faults = ["S − P is not the combination of the basis that the parameters give"]
        return SparseFindings(frobenius_norm(result.parameters), 0.0, singular, faults)
    masks = result.allowed.entries.matrices(len(P), result.size) if result.allowed else P
    norms, errors = [], []
    for power, weight in enumerate(result.weights or [1.0] * len(P)):
        W = abs(P[power]) if result.changes == "entrywise" else (masks[power] != 0) / (weight or 1)
        W = sp.csr_array(W.multiply(masks[power] != 0) * bool(weight))
        W.eliminate_zeros()
        change, inverse = changes[power], W.power(-1.0)
        if (abs(change - change.multiply(W != 0)) > PRODUCT_ROUNDING * abs(P[power])).nnz:
            faults.append(f"an entry of power {power} that may not change has moved")
        norms.append(frobenius_norm(change.multiply(inverse).data))
        errors.append(
            PRODUCT_ROUNDING * frobenius_norm(P[power].multiply(change != 0).multiply(inverse).data)
        )
    return SparseFindings(math.hypot(*norms), math.hypot(*errors), singular, faults)
