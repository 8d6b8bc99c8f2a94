"""Choosing a route that fits in memory and finishes, before anything is allocated for it."""

from dataclasses import dataclass

from ..coefficients.protocol import Coefficients
from ..coefficients.support import without_empty_rows
from ..runtime.memory import require_memory
from ..runtime.types import Array
from ..solvers.als.effort import als_memory, is_nearly_square, square_solve_seconds
from ..solvers.kernel import kernel_memory
from .options import Options

_PATIENCE = 300  # modelled seconds of ALS, past which "auto" takes the kernel route
_CANDIDATE_COLUMNS = 8


@dataclass(frozen=True)
class AlsPlan:
    K: Coefficients
    rows: Array | None
    """The rows of the input that `K` keeps, if it is not all of them."""
    method: str
    is_square: bool
    with_kernel_candidate: bool


def plan(K: Coefficients, rank: int, options: Options) -> AlsPlan | None:
    """How to run ALS, or None for the kernel route."""
    dtype, limit, count = options.dtype(K), options.memory_limit, rank // 2
    purpose = f"rank {rank} at size {K.size} and degree {K.degree}"
    kernel_bytes = kernel_memory(K, rank, dtype)
    if options.method == "kernel":
        require_memory(kernel_bytes, limit, f"the kernel route for {purpose}", "it suits ranks near the size")
        return None
    # A kernel of more columns than S has rank says little.
    kernel_suits = options.method == "auto" and K.size - rank - 1 <= rank
    kernel_fits = kernel_suits and kernel_bytes <= limit
    small, rows = without_empty_rows(K, rank + 2)
    is_square = options.accelerate and is_nearly_square(small, count)
    if (
        kernel_fits
        and K.size - rank <= K.size // 10
        and square_solve_seconds(small, count, dtype) > _PATIENCE
    ):
        return None

    ways = [(options.method, is_square), (options.method, False)]
    if options.method == "auto" and K.degree > 1:
        ways.append(("gears-svd", False))
    needs = [als_memory(small, count, dtype, *way) for way in ways]
    for (method, square), needed in zip(ways, needs, strict=True):
        if needed <= limit:
            return AlsPlan(small, rows, method, square, kernel_fits and K.size - rank <= _CANDIDATE_COLUMNS)
    advice = "lower the rank, or raise memory_limit"
    if options.method != "auto" and kernel_bytes <= limit:
        advice = "method='kernel' would fit"
    require_memory(min([*needs, kernel_bytes] if kernel_suits else needs), limit, purpose, advice)
    return None
