"""From `pattern=`, `weights="entrywise"` and `basis=` to the changes that they allow."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.changes import Changes, Entries, entries_of
from ..polynomials.checks import check_entries, checked_matrices
from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Array, Matrix


def kind_of_changes(weights: Any, pattern: Any, basis: Any) -> str | None:
    """None for dense ones."""
    if basis is not None:
        return "basis"
    if isinstance(weights, str) and weights == "entrywise":
        return "entrywise"
    return None if pattern is None or pattern is False or pattern is np.False_ else "pattern"


def given_mask(pattern: Any, grades: int, size: int) -> Entries | None:
    """None if the pattern is that of P. One mask holds for all coefficients."""
    if pattern is None or isinstance(pattern, bool | np.bool_):
        return None
    masks = _checked(pattern, "pattern", size)
    if len(masks) not in (1, grades):
        raise InputError(f"pattern must be True, one mask, or {grades} masks; it has {len(masks)}")
    return entries_of(masks * (grades // len(masks)))


def inverse_weights_of(P: Entries, mask: Entries | None, kind: str, weights: Array, size: int) -> Entries:
    """The inverse weights of the entries that may change. `weights` is infinite for a fixed coefficient."""
    if kind == "entrywise":
        free = P if mask is None else P.at(np.isin(P.places(size), mask.places(size)))
        free = free._replace(values=abs(free.values))
    else:
        free = P if mask is None else mask
        free = free._replace(values=1 / weights[free.powers])
    return free if np.isfinite(weights).all() else free.at(np.isfinite(weights)[free.powers])


def basis_changes(basis: Any, grades: int, size: int) -> Changes:
    if isinstance(basis, str) or sp.issparse(basis) or not isinstance(basis, Iterable):
        raise InputTypeError(f"basis must be a sequence of polynomials, not {type(basis).__name__}")
    parts = []
    for index, element in enumerate(basis):
        if len(matrices := _checked(element, f"basis[{index}]", size)) > grades:
            raise InputError(f"basis[{index}] has degree {len(matrices) - 1}, and P has {grades - 1}")
        parts.append(entries_of(matrices))
    counts = [len(part.values) for part in parts]
    if not any(counts):
        raise InputError("basis is empty or zero, so no other polynomial can be reached")
    entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
    entries = entries._replace(values=entries.values.astype(np.result_type(entries.values, float)))
    return Changes("basis", entries, np.repeat(np.arange(len(parts), dtype=np.int32), counts), len(parts))


def _checked(polynomial: Any, name: str, size: int) -> list[Matrix]:
    try:
        matrices = checked_matrices(polynomial)
        for power, matrix in enumerate(matrices):
            if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)):
                raise InputTypeError(f"coefficient {power} is no array or sparse matrix")
            check_entries(matrix, power)
    except InputError as error:
        raise type(error)(f"{name} must have the form of P: {error}") from None
    if matrices[0].shape[0] != size:
        raise InputError(f"{name} has {matrices[0].shape[0]} rows, and P has {size}")
    return matrices
