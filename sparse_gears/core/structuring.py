"""The part K of P that has a mirrored structure, and how freely each of its entries may change.

Let an entry p have the freedom W, and its mirror image p′ the freedom W′. A structured S has one value s for
both, at the cost |s − p|²/W² + |s − p′|²/W′². That is

    |s − k|²(1/W² + 1/W′²) + |p − p′|²/(W² + W′²),    with k = (W′²p + W²p′)/(W² + W′²).

So K holds the k, and the last term is a part of the distance that no S changes. For W = W′, k is the mean.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.cost import LARGEST_DENSE
from ..linalg.tall import frobenius_norm
from ..polynomials.intake import as_coefficients
from ..polynomials.polynomial import as_array
from ..polynomials.protocol import Coefficients
from ..polynomials.views import structured_part
from ..runtime.errors import InputError
from ..runtime.memory import MemoryLimit
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array, Matrix
from .changes import Entries
from .mirror import SKEW, Mirror
from .problem import Outside


class Split(NamedTuple):
    K: list[Matrix]
    freedom: Entries
    outside: Outside


def matrices_in(E: Coefficients, purpose: str) -> list[Matrix]:
    """The Pₖ. Those of a small input are read if they are not in memory."""
    if E.matrices() is not None:
        return structured_part(E)
    if E.input_size > LARGEST_DENSE:
        raise InputError(f"{purpose} needs the entries of P in memory, as SciPy sparse matrices or arrays")
    return list(map(as_array, structured_part(E)))


def held(K: list[Matrix], mirror: Mirror | None, E: Coefficients, memory_limit: MemoryLimit) -> Coefficients:
    """The back end for a part of E's input."""
    part = as_coefficients(K, structure="skew" if mirror is SKEW else "general", memory_limit=memory_limit)
    matrices_in(part, "this problem")
    part.labels = part.plain.labels = E.labels
    return part


def split_evenly(P: list[Matrix], mirror: Mirror) -> tuple[list[Matrix], Array]:
    """K, and each ‖Pₖ − Kₖ‖."""
    halves = [0.5 * matrix for matrix in P]  # first: the sum of two finite entries may overflow
    images = [sign * half.T for sign, half in zip(mirror.signs(len(P)), halves[:: mirror.step], strict=True)]
    rests = [half - image for half, image in zip(halves, images, strict=True)]
    norms = [frobenius_norm(rest if isinstance(rest, np.ndarray) else rest.data) for rest in rests]
    return [half + image for half, image in zip(halves, images, strict=True)], np.array(norms)


def split_by_freedom(P: Entries, freedom: Entries, mirror: Mirror, grades: int, size: int) -> Split:
    """Both lists are in the order of their places."""
    lists = P, freedom, P.mirrored(mirror, grades)
    places = np.unique(np.concatenate([entries.places(size) for entries in lists]))
    powers, rows, columns = (
        index.astype(np.int32) for index in np.unravel_index(places, (grades, size, size))
    )
    union = Entries(powers, rows, columns, places)
    (p, W), (p_image, W_image) = (
        [_values_at(entries, at, size) for entries in (P, freedom)]
        for at in (places, union.mirrored(mirror, grades).places(size))
    )
    p_image = p_image * mirror.signs(grades)[union.powers]
    both = np.hypot(W, W_image)
    for first in np.flatnonzero((both == 0) & (abs(p - p_image) > PRODUCT_ROUNDING * abs(p)))[:1]:
        power, row, column, _ = union.at(first)
        raise InputError(
            f"no {mirror.name} polynomial can be reached: entry [{row}, {column}] of power {power} does not "
            "match its mirror image, and neither may change"
        )
    own, other = (np.divide(part, both, out=np.zeros(len(both)), where=both > 0) for part in (W, W_image))
    k = np.where((p == p_image) | (both == 0), p, other**2 * p + own**2 * p_image)
    weighted = np.divide(p - k, W, out=np.zeros_like(k), where=W > 0)
    shared = union._replace(values=np.where(W_image == W, W, math.sqrt(2) * W * other))
    outside = Outside(frobenius_norm(p - k), frobenius_norm(weighted))
    return Split(union._replace(values=k).matrices(grades, size), shared.at(shared.values > 0), outside)


def _values_at(entries: Entries, places: Array, size: int) -> Array:
    own = np.r_[entries.places(size), np.iinfo(np.int64).max]
    at = np.searchsorted(own, places)
    return np.r_[entries.values, 0][at] * (own[at] == places)
