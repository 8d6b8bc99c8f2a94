"""The memory that one call of `load` may take, over all of its files."""

import scipy.sparse as sp

from ...runtime.memory import require_memory
from ...runtime.types import Matrix

_BYTES_PER_VARIABLE = 2000  # a `Variable`, with its name and the functions that read it


class Allowance:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.held = 0

    @property
    def left(self) -> int:
        return self.limit - self.held

    def require(self, needed: float, purpose: str, advice: str = "") -> None:
        """Refuse `purpose` unless `needed` bytes fit beside what is already held."""
        require_memory(self.held + needed, self.limit, purpose, advice)

    def require_listing(self, count: int, file_name: str) -> None:
        self.require(_BYTES_PER_VARIABLE * count, f"{file_name}: listing its variables")

    def hold(self, matrix: Matrix) -> Matrix:
        parts = (matrix.data, matrix.indices, matrix.indptr) if sp.issparse(matrix) else (matrix,)
        self.held += sum(part.nbytes for part in parts)
        return matrix
