"""One step of Chebyshev's three-term recurrence on tall blocks, in a single pass over memory.

NumPy takes ten times as long, for its temporary arrays.
"""

from ..runtime.types import Array
from .jit import jit_reordered


@jit_reordered
def recur_rows(terms: Array, alpha: float, beta: float, current: Array, previous: Array) -> None:
    """previous ← alpha·Σ Tₖ + beta·current − previous, for `terms` = [T₀ T₁ …]. All are C-ordered doubles."""
    width = current.shape[1]
    for row in range(len(current)):
        out, middle = previous[row], current[row]
        for column in range(width):
            out[column] = beta * middle[column] - out[column]
        for first in range(0, terms.shape[1], width):
            term = terms[row, first : first + width]
            for column in range(width):
                out[column] += alpha * term[column]
