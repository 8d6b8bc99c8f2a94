"""From the user's P and keywords to the problem that the solvers answer."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.changes import Changes, entries_of, pattern_changes
from ..core.mirror import MIRRORS, SKEW, Mirror
from ..core.problem import Outside, Problem
from ..core.structuring import held, matrices_in, shared_weights, split_by_coefficients, split_by_entries
from ..polynomials.checks import LARGEST_NORM, LEAST_NORM, checked_matrices, require_square
from ..polynomials.intake import as_coefficients, is_skew_polynomial
from ..polynomials.labels import labels_of
from ..polynomials.protocol import Coefficients
from ..runtime.errors import InputError, InputTypeError, warn
from ..runtime.memory import MemoryLimit
from ..runtime.threads import blas_threads
from ..runtime.types import Array, Matrix
from .allowed import basis_changes, given_mask, inverse_weights_of, kind_of_changes
from .checks import one_of, whole_number
from .summary import percent

_NOTABLE_SHARE = 0.01  # of ‖P‖; less may be noise on a model that is meant to have the structure
_WIDEST_WEIGHTS = 1e100  # their squares, times those of the entries, must stay in range

STRUCTURES = "general", *MIRRORS


@contextmanager
def opened(P: Any, copy: bool = True, **options: Any) -> Iterator[Coefficients]:
    """The back end for P under the keywords of `distance_to_singularity`, closed afterwards unless passed in.

    It holds the skew part, if that is all that the problem needs, and otherwise all of P. A caller that keeps
    nothing of the back end needs no `copy` of P.
    """
    if (structure := options.get("structure")) is not None:
        one_of("structure", structure, STRUCTURES)
    kind = kind_of_changes(*(options.get(name) for name in ("weights", "pattern", "basis")))
    memory_limit, norm, client = (options.get(name) for name in ("memory_limit", "norm", "client"))
    P = list(P) if isinstance(P, Iterator) else P
    with blas_threads(1):  # so that the rounding of the norms does not depend on other threads
        held_as: str | None
        if kind or structure not in (None, "skew"):
            held_as = "general"
        elif structure is None and not isinstance(P, Coefficients):
            held_as = "skew" if is_skew_polynomial(P, memory_limit, client) else "general"
        else:
            held_as = structure
        copy &= structure not in MIRRORS  # A result holds only the part of P that has such a structure.
        K = as_coefficients(
            P, structure=held_as, memory_limit=memory_limit, norm=norm, client=client, copy=copy
        )
    if K is not P:
        K.labels = labels_of(P)
    with nullcontext() if K is P else closing(K):
        yield K


def shape_of(P: Any) -> tuple[int, int]:
    """Of the coefficients, for any input but an iterator."""
    return P.shape if isinstance(P, Coefficients) else checked_matrices(P, square=False)[0].shape


def pose(
    K: Coefficients,
    rank: int,
    *,
    structure: str | None = None,
    field: str | None = None,
    weights: Any = None,
    fixed: Any = None,
    pattern: Any = None,
    basis: Any = None,
    memory_limit: MemoryLimit = None,
) -> Problem:
    """Check the keywords, for the K that `opened` gave. The rank is cut down to what S can have."""
    kind = kind_of_changes(weights, pattern, basis)
    if structure not in (None, "general"):
        require_square(K.shape, f"structure={structure!r}")
    if kind:
        require_square(K.shape, "weights='entrywise'" if kind == "entrywise" else f"a {kind}")
    if structure is None and kind in ("pattern", "entrywise"):  # K holds all of P, also if that is skew.
        structure = "skew" if _is_skew_input(K, kind, memory_limit) else "general"
    mirror = MIRRORS.get(structure or K.structure)
    grades, size, roundings = K.degree + 1, K.size, K.roundings
    given = _checked_weights(K, None if kind == "entrywise" else weights)
    for power in _checked_powers(K, fixed):
        given[power] = np.inf
        if mirror:  # A coefficient is fixed together with its mirror image.
            given[:: mirror.step][power] = np.inf

    changes, outside, outside_norms = None, None, np.zeros(grades)
    if kind == "basis":
        _require_alone(structure=mirror, weights=weights, fixed=fixed, pattern=pattern)
        changes = basis_changes(basis, grades, size)
        if K.matrices() is None:
            K = held(matrices_in(K, "a basis"), None, K, memory_limit)
    elif kind:
        K, changes, outside = _with_pattern(K, kind, pattern, given, mirror, memory_limit)
    elif mirror and K.structure == "general":
        K, outside_norms = split_by_coefficients(K, mirror, given, memory_limit)
        weighted_norms = np.nan_to_num(given, posinf=0) * outside_norms
        outside = Outside(math.hypot(*outside_norms), math.hypot(*weighted_norms))
    elif mirror and fixed is not None:
        outside_norms = K.coefficient_norms()[1]
    for power in np.flatnonzero(np.isinf(given) & (outside_norms > 0)).tolist():
        if mirror and outside_norms[power] > roundings[power] * K.coefficient_norms()[0][power]:
            raise _fixed_without_structure(power, mirror)

    rank = min(rank, size) // 2 * 2 if mirror is SKEW else min(rank, *K.shape)
    dtype = _checked_field(field, K, changes)
    shared = shared_weights(given, mirror) if mirror else given
    problem = Problem(
        K,
        rank,
        dtype,
        weights=None if np.all(given == 1) else shared,
        mirror=mirror,
        changes=changes,
        outside=outside,
        given_weights=None if np.array_equal(given, shared) else given,
    )
    with np.errstate(over="ignore"):
        if problem.free_weights.any() and K.norm and not LEAST_NORM <= problem.norm <= LARGEST_NORM:
            raise InputError("with these weights the norm of P is not between 1e-300 and 1e300; scale them")
    return problem


def warn_of_discarded_part(problem: Problem, meaning: str) -> None:
    """For a structure that P is far from. `meaning` is the message's words before the structure's name."""
    structure, discarded = problem.structure, problem.outside_norm
    share = discarded / (math.hypot(problem.K.norm, discarded) or 1)
    if share > _NOTABLE_SHARE and structure != "skew":  # The paper's own problem is for any P.
        warn(
            f"the part of P that is not {structure}, {percent(share)} of its norm, counts towards the "
            f"distance: {meaning} {structure} polynomial. "
            'Pass structure="general" (--structure general) for one of any kind'
        )


def _is_skew_input(P: Coefficients, kind: str, memory_limit: MemoryLimit) -> bool:
    matrices, roundings = _entries_in(P, kind), P.roundings
    if kind == "pattern":
        return is_skew_polynomial(matrices, memory_limit, roundings=roundings)
    # Entrywise weights hold each entry against itself, so a residue on the diagonal is not small there.
    for matrix, rounding in zip(map(sp.csr_array, matrices), roundings, strict=True):
        if (abs(matrix + matrix.T) > rounding * abs(matrix)).nnz:
            return False
    return True


def _entries_in(P: Coefficients, kind: str) -> list[Matrix]:
    return matrices_in(P, "a pattern" if kind == "pattern" else "weights='entrywise'")


def _require_alone(**others: Any) -> None:
    for name, value in others.items():
        if value is not None and value is not False:
            raise InputError(f"basis does not combine with {name}: its elements say all that may change")


def _with_pattern(
    P: Coefficients, kind: str, pattern: Any, weights: Array, mirror: Mirror | None, memory_limit: MemoryLimit
) -> tuple[Coefficients, Changes, Outside | None]:
    grades, size, outside = P.degree + 1, P.size, None
    matrices = _entries_in(P, kind)
    entries = entries_of(matrices)
    inverse_weights = inverse_weights_of(entries, given_mask(pattern, grades, size), kind, weights, size)
    if mirror:
        matrices, inverse_weights, outside = split_by_entries(entries, inverse_weights, mirror, grades, size)
    K = held(matrices, mirror, P, memory_limit) if mirror or P.matrices() is None else P
    changes = pattern_changes(kind, inverse_weights, mirror, grades, size)
    if K.norm and not changes.count:
        raise InputError("no entry may change, so no other polynomial can be reached")
    return K, changes, outside


def _checked_field(field: str | None, K: Coefficients, changes: Changes | None) -> np.dtype:
    dtype = np.result_type(K.dtype, changes.entries.values) if changes else K.dtype
    if field is not None and one_of("field", field, ("real", "complex")) == "real" and dtype.kind == "c":
        subject = "P" if K.dtype.kind == "c" else "the basis"
        raise InputError(
            f"field='real' needs real coefficients, and {subject} is complex; pass its real part"
        )
    return np.dtype(np.complex128) if field == "complex" else dtype


def _checked_weights(K: Coefficients, weights: Any) -> Array:
    grades = K.degree + 1
    if weights is None:
        return np.ones(grades)
    if isinstance(weights, str):
        one_of("weights", weights, ("relative", "entrywise"), f" or {grades} positive numbers")
        norms = np.hypot(*K.coefficient_norms())
        with np.errstate(divide="ignore", over="ignore"):
            numbers = 1 / norms  # a zero coefficient is fixed
    else:
        try:
            numbers = np.array(weights)
        except ValueError:
            numbers = np.array(None)
        if numbers.dtype.kind not in "iuf":
            raise InputTypeError(
                f"weights must be 'relative', 'entrywise' or positive numbers, not {weights!r}"
            )
        if numbers.shape != (grades,):
            raise InputError(f"weights must be {grades} numbers, one for each coefficient, not {weights!r}")
        if not np.all(np.isfinite(numbers) & (numbers > 0)):
            raise InputError(
                f"weights must be positive and finite, not {weights!r}; "
                "in distance_to_singularity, fixed= holds a coefficient as it is"
            )
    finite = numbers[np.isfinite(numbers)]
    if finite.size and finite.max() / _WIDEST_WEIGHTS > finite.min():
        raise InputError(f"the weights must lie within a factor of {_WIDEST_WEIGHTS:g} of each other")
    return numbers.astype(float)


def _checked_powers(K: Coefficients, fixed: Any) -> list[int]:
    if fixed is None:
        return []
    given = fixed if isinstance(fixed, Iterable) and not isinstance(fixed, str) else [fixed]
    powers = [whole_number("each power in fixed", power, 0) for power in given]
    if powers and max(powers) > K.degree:
        raise InputError(f"fixed names the power {max(powers)}, and P has degree {K.degree}")
    return powers


def _fixed_without_structure(power: int, mirror: Mirror) -> InputError:
    name = "skew-symmetric" if mirror is SKEW else mirror.name
    fault = f"not {name}" if mirror.name in ("skew", "symmetric") else "lacks the structure"
    return InputError(
        f"coefficient {power} is fixed and {fault}, so no {name} polynomial can be reached; "
        "structure='general' asks for any singular polynomial"
    )
