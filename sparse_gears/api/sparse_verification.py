"""What `verify` checks where the change is sparse. It reads the entries of P and of S."""

import math
from typing import NamedTuple

import scipy.sparse as sp

from ..linalg.tall import frobenius_norm
from ..runtime.errors import InputError
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Matrix
from .result import Result


class SparseFindings(NamedTuple):
    distance: float
    error: float
    """In it, from the rounding of S's entries."""
    faults: list[str]


def basis_findings(P: list[Matrix], changes: list[Matrix], result: Result) -> SparseFindings:
    """`changes` are the Sₖ − Pₖ, which must be the combination of the basis that the result names."""
    if not result.allowed or result.parameters is None:
        raise InputError("this result has lost its basis or its parameters, so it cannot be verified")
    combination = result.allowed.combined(result.parameters).matrices(len(P), result.size)
    faults = []
    for P_k, change, expected in zip(P, changes, combination, strict=True):
        if (abs(change - expected) > PRODUCT_ROUNDING * (abs(P_k) + abs(expected))).nnz:
            faults = ["S − P is not the combination of the basis that the parameters give"]
    return SparseFindings(frobenius_norm(result.parameters), 0.0, faults)


def pattern_findings(P: list[Matrix], changes: list[Matrix], result: Result) -> SparseFindings:
    """`changes` are the Sₖ − Pₖ, which must keep to the pattern. Entrywise weights count as one."""
    masks = result.allowed.entries.matrices(len(P), result.size) if result.allowed else P
    norms, errors, faults = [], [], []
    for power, (P_k, change) in enumerate(zip(P, changes, strict=True)):
        weight = result.weights[power] if result.weights else 1.0  # zero for a fixed coefficient
        weights = sp.csr_array(weight * (masks[power] != 0))
        if result.changes == "entrywise":
            weights = weights.multiply(abs(P_k.multiply(P_k != 0)).power(-1.0))
        forbidden = change - change.multiply(weights != 0)
        if (abs(forbidden) > PRODUCT_ROUNDING * abs(P_k)).nnz:
            faults.append(f"an entry of power {power} that may not change has moved")
        norms.append(frobenius_norm(change.multiply(weights).data))
        errors.append(PRODUCT_ROUNDING * frobenius_norm(P_k.multiply(change != 0).multiply(weights).data))
    return SparseFindings(math.hypot(*norms), math.hypot(*errors), faults)
