"""Ways in which an export may differ from the model that its writer meant, for canonical CSR matrices."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..runtime.types import Array, Matrix

RESIDUE = 1e-14
"""Of a coefficient's largest entry: what cancellation in assembling it may leave of a zero."""

_GAP = 1e3  # above the residue, in which there must be ten times fewer entries than under it
_DIGITS = range(5, 14)  # fewer were typed, and are exact; more are within what the verdict allows for
_SAMPLE = 1000  # distinct values, whose digits are counted
_ROUND_DIGITS = 3  # an entry that leaves so many of them unused is taken as exact


def without_small_entries(matrices: Sequence[Matrix], share: float) -> list[Matrix]:
    """Without those under that share of their coefficient's largest."""
    kept = [matrix.copy() for matrix in matrices]
    for matrix in kept:
        moduli = abs(matrix.data)
        matrix.data[moduli < share * moduli.max(initial=0)] = 0
        matrix.eliminate_zeros()
    return kept


def without_residue(matrices: Sequence[Matrix]) -> list[Matrix] | None:
    """None if no coefficient seems to have any."""
    has_residue = [_has_residue(matrix) for matrix in matrices]
    if not any(has_residue):
        return None
    pairs = zip(matrices, has_residue, strict=True)
    return [without_small_entries([matrix], RESIDUE)[0] if has else matrix for matrix, has in pairs]


def _has_residue(matrix: Matrix) -> bool:
    moduli = abs(matrix.data)
    cut = RESIDUE * moduli.max(initial=0)
    is_small = (moduli > 0) & (moduli < cut)
    if np.count_nonzero(is_small) <= 10 * np.count_nonzero((moduli >= cut) & (moduli < _GAP * cut)):
        return False  # Entries of all sizes come from mixed units.
    on_diagonal = np.equal(*matrix.tocoo().coords)
    has_only_penalties = on_diagonal[moduli >= cut].all() and len(np.unique(on_diagonal[is_small])) == 2
    return not has_only_penalties


def mirrored(matrices: Sequence[Matrix]) -> list[Matrix] | None:
    """The symmetric completion, or None unless P is triangular and not diagonal."""
    if matrices[0].shape[0] != matrices[0].shape[1]:
        return None
    sides = set()
    for matrix in matrices:
        offsets = np.subtract(*matrix.tocoo().coords)[matrix.data != 0]
        sides |= {np.sign(offsets.min(initial=0)), np.sign(offsets.max(initial=0))} - {0}
    if len(sides) != 1:
        return None
    return [sp.csr_array(matrix + (matrix - sp.diags_array(matrix.diagonal())).T) for matrix in matrices]


def binary_errors(matrix: Matrix, dtype: np.dtype) -> Array:
    """The relative error of each entry, if it was rounded to that type. Round numbers are taken as exact."""
    fractions = np.frexp(_parts(matrix))[0] * 2.0 ** (np.finfo(dtype).nmant // 2)
    return np.where((fractions == np.round(fractions)).all(axis=1), 0, float(np.finfo(dtype).eps))


def rounding_errors(matrix: Matrix) -> Array:
    """The relative error of each entry if they seem cut to a few digits or to single precision, or 0."""
    parts, exact = _parts(matrix), np.zeros(matrix.nnz)
    digits, last_place = _decimals(parts.ravel()[:: len(parts) // 20 + 1])  # This mostly spares the sorting.
    if digits <= _DIGITS[-1]:
        distinct = np.unique(parts)
        digits, last_place = _decimals(distinct[:: -(len(distinct) // _SAMPLE + 1)])
    if digits < _DIGITS[0] or last_place == 0:  # Whole numbers that end in their units were not cut.
        return exact
    if digits not in _DIGITS:
        with np.errstate(over="ignore"):
            is_single = np.array_equal(parts, parts.astype(np.float32))
        return binary_errors(matrix, np.dtype(np.float32)) if is_single else exact
    # A format has either so many significant digits, or so many decimal places.
    with np.errstate(all="ignore"):
        units = 10.0 ** np.maximum(np.floor(np.log10(parts)) + 1 - digits, last_place)
        multiples = parts / (units * 10**_ROUND_DIGITS)
        is_cut = abs(multiples - np.round(multiples)) > 0.5 * 10.0**-_ROUND_DIGITS
        return np.nan_to_num(np.where(is_cut, units / 2, 0).sum(axis=1) / abs(matrix.data))


def _parts(matrix: Matrix) -> Array:
    """A row for each entry, with the moduli of its real part and of any imaginary one."""
    return abs(matrix.data.view(float)).reshape(matrix.nnz, matrix.dtype.itemsize // 8)


def _decimals(values: Array) -> tuple[int, int]:
    """The most significant digits that any takes to write, and the power of ten of the finest digit."""
    most, places = 0, []
    for value in values[values > 0]:
        mantissa, exponent = np.format_float_scientific(value, trim="-").split("e")
        digits = len(mantissa.replace(".", ""))
        most = max(most, digits)
        places.append(int(exponent) + 1 - digits)
    return most, min(places, default=0)
