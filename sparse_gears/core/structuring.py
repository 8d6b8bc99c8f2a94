"""The part K of P that has a mirrored structure, and the weights of changes to it.

Let an entry p have the inverse weight W, and its mirror image p′ the inverse weight W′. A structured S has
one value s for both, at the cost |s − p|²/W² + |s − p′|²/W′². That is

    |s − k|²(1/W² + 1/W′²) + |p − p′|²/(W² + W′²),    with k = (W′²p + W²p′)/(W² + W′²).

So K holds the k, and the last term is a part of the distance that no S changes. For W = W′, k is the mean.
The same holds for whole coefficients. W = 0 stands for what may not change.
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
    inverse_weights: Entries
    outside: Outside


def matrices_in(P: Coefficients, purpose: str) -> list[Matrix]:
    """The Pₖ. Those of a small input are read if they are not in memory."""
    if P.matrices() is not None:
        return structured_part(P)
    if P.size > LARGEST_DENSE:
        raise InputError(f"{purpose} needs the entries of P in memory, as SciPy sparse matrices or arrays")
    return list(map(as_array, structured_part(P)))


def held(K: list[Matrix], mirror: Mirror | None, P: Coefficients, memory_limit: MemoryLimit) -> Coefficients:
    """The back end for a part K of P. It must fit in memory."""
    structure = "skew" if mirror is SKEW else "general"
    part = as_coefficients(K, structure=structure, memory_limit=memory_limit)
    matrices_in(part, "this problem")
    part.labels = P.labels
    return part


def split_by_coefficients(
    P: Coefficients, mirror: Mirror, weights: Array, memory_limit: MemoryLimit
) -> tuple[Coefficients, Array]:
    """K and each ‖Pₖ − Kₖ‖, for a general P. A weight is infinite for a fixed coefficient."""
    matrices, W = matrices_in(P, f"structure={mirror.name!r}"), 1 / weights
    partners, partner_W = matrices[:: mirror.step], W[:: mirror.step]
    parts, norms = [], []
    for k, sign in enumerate(mirror.signs(len(W))):
        own_share, partner_share = _shares(W[k], partner_W[k])
        parts.append(own_share * matrices[k] + (sign * partner_share) * partners[k].T)
        norms.append(_norm(matrices[k] - parts[k]))
    return held(parts, mirror, P, memory_limit), np.array(norms)


def _shares(own: float, partner: float) -> tuple[float, float]:
    """Those of p and p′ in k, from their inverse weights."""
    if own == partner:
        return 0.5, 0.5
    both = math.hypot(own, partner)
    return (partner / both) ** 2, (own / both) ** 2


def _norm(matrix: Matrix) -> float:
    return frobenius_norm(matrix if isinstance(matrix, np.ndarray) else matrix.data)


def shared_weights(weights: Array, mirror: Mirror) -> Array:
    """The weight of a change of K: the root mean square of a coefficient's own and its mirror image's."""
    others = weights[:: mirror.step]
    return np.where(weights == others, weights, np.hypot(weights, others) / math.sqrt(2))


def split_by_entries(P: Entries, inverse_weights: Entries, mirror: Mirror, grades: int, size: int) -> Split:
    """Both lists are in the order of their places."""
    lists = P, inverse_weights, P.mirrored(mirror, grades)
    places = np.unique(np.concatenate([entries.places(size) for entries in lists]))
    powers, rows, columns = (
        index.astype(np.int32) for index in np.unravel_index(places, (grades, size, size))
    )
    union = Entries(powers, rows, columns, places)
    images = union.mirrored(mirror, grades).places(size)
    p, W = _values_at(P, places, size), _values_at(inverse_weights, places, size)
    p_image = _values_at(P, images, size) * mirror.signs(grades)[union.powers]
    W_image = _values_at(inverse_weights, images, size)
    both = np.hypot(W, W_image)
    for first in np.flatnonzero((both == 0) & (abs(p - p_image) > PRODUCT_ROUNDING * abs(p)))[:1]:
        power, row, column, _ = union.at(first)
        raise InputError(
            f"no {mirror.name} polynomial can be reached: entry [{row}, {column}] of power {power} does not "
            "match its mirror image, and neither may change; structure='general' asks for any polynomial"
        )
    own, other = (np.divide(part, both, out=np.zeros(len(both)), where=both > 0) for part in (W, W_image))
    k = np.where((p == p_image) | (both == 0), p, other**2 * p + own**2 * p_image)
    weighted = np.divide(p - k, W, out=np.zeros_like(k), where=W > 0)
    shared = union._replace(values=np.where(W_image == W, W, math.sqrt(2) * W * other))
    outside = Outside(frobenius_norm(p - k), frobenius_norm(weighted))
    return Split(union._replace(values=k).matrices(grades, size), shared.at(shared.values > 0), outside)


def _values_at(entries: Entries, places: Array, size: int) -> Array:
    """Zero at the places that `entries` does not list."""
    own = np.r_[entries.places(size), np.iinfo(np.int64).max]
    at = np.searchsorted(own, places)
    return np.where(own[at] == places, np.r_[entries.values, 0][at], 0)
