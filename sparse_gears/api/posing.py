"""From the user's P and keywords to the question that the solvers answer."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any

import numpy as np

from ..coefficients.intake import as_coefficients
from ..coefficients.labels import labels_of
from ..coefficients.protocol import Coefficients
from ..runtime.errors import InputError, InputTypeError, warn
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.threads import blas_threads
from ..runtime.types import Array
from ..solvers.question import Question
from .checks import one_of, whole_number
from .summary import percent

_NOTABLE_SYMMETRY = 0.01  # of ‖P‖; less may be noise on a model that is meant to be skew
_WIDEST_WEIGHTS = 1e100  # their squares, times those of the entries, must stay in range


@contextmanager
def opened(P: Any, **options: Any) -> Iterator[Coefficients]:
    """The back end for P under the keywords of `nearest`, closed afterwards unless it was passed in."""
    names = "structure", "memory_limit", "norm", "client"
    with blas_threads(1):  # so that the rounding of the norms does not depend on other threads
        K = as_coefficients(P, **{name: options.get(name) for name in names})
    if K is not P:
        K.labels = labels_of(P)
    with nullcontext() if K is P else closing(K):
        yield K


def pose(
    K: Coefficients, rank: int, *, field: str | None = None, weights: Any = None, fixed: Any = None
) -> Question:
    """Check the keywords. The rank is cut down to the size, and for the skew structure to an even number."""
    rank = min(rank, K.size) // 2 * 2 if K.structure == "skew" else min(rank, K.input_size)
    if field is not None and one_of("field", field, ("real", "complex")) == "real" and K.dtype.kind == "c":
        raise InputError("field='real' needs real coefficients, and P is complex; pass its real part")
    dtype = np.dtype(np.complex128) if field == "complex" else K.dtype
    combined = _checked_weights(K, weights)
    for power in _checked_powers(K, fixed):
        _require_structure(K, power)
        combined[power] = np.inf
    question = Question(K, rank, dtype, None if np.all(combined == 1) else combined)
    with np.errstate(over="ignore"):
        if question.free_weights.any() and K.norm and not 1e-300 <= question.norm <= 1e300:
            raise InputError("with these weights the norm of P is not between 1e-300 and 1e300; scale them")
    return question


def warn_of_discarded_part(K: Coefficients, meaning: str) -> None:
    """For a caller who named no structure. `meaning` is the message's words before "skew-symmetric"."""
    if (share := K.symmetric_norm / (math.hypot(K.norm, K.symmetric_norm) or 1)) > _NOTABLE_SYMMETRY:
        warn(
            f"the symmetric part of P, {percent(share)} of its norm, is being discarded: {meaning} "
            'skew-symmetric polynomial. Pass structure="general" (--structure general) for one of any kind, '
            'or "skew" if this is what you want'
        )


def _checked_weights(K: Coefficients, weights: Any) -> Array:
    grades = K.degree + 1
    if weights is None:
        return np.ones(grades)
    if isinstance(weights, str):
        one_of("weights", weights, ("relative",), f" or {grades} positive numbers")
        norms = np.hypot(*K.coefficient_norms()) / K.copies**0.5
        with np.errstate(divide="ignore", over="ignore"):
            numbers = 1 / norms  # a zero coefficient is fixed
    else:
        try:
            numbers = np.array(weights)
        except ValueError:
            numbers = np.array(None)
        if numbers.dtype.kind not in "iuf":
            raise InputTypeError(f"weights must be 'relative' or positive numbers, not {weights!r}")
        if numbers.shape != (grades,):
            raise InputError(f"weights must be {grades} numbers, one for each coefficient, not {weights!r}")
        if not np.all(np.isfinite(numbers) & (numbers > 0)):
            raise InputError(
                f"weights must be positive and finite, not {weights!r}; fixed= holds a coefficient as it is"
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


def _require_structure(K: Coefficients, power: int) -> None:
    skew_norm, symmetric_norm = (norms[power] for norms in K.coefficient_norms())
    if symmetric_norm > PRODUCT_ROUNDING * skew_norm:
        raise InputError(
            f"coefficient {power} is fixed and not skew-symmetric, so no skew-symmetric polynomial can be "
            "reached; structure='general' asks for any singular polynomial"
        )
