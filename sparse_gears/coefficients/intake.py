"""Choosing the back end for what a user passes as P."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..arithmetic.csr_skew import is_skew
from ..arithmetic.jit import read_only
from ..runtime.errors import InputError, InputTypeError, MissingExtraError, warn
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import Matrix
from .checks import check_entries, check_range, checked_matrices, is_dask_array, working_dtype
from .composed import ComposedCoefficients, FormedPart, SkewPart
from .csr import CsrCoefficients
from .dense import DenseCoefficients
from .disk import DiskCoefficients
from .matrix_free import OperatorPart
from .protocol import Coefficients
from .stored import StoredMatrix
from .streaming import memmap_behind
from .supplied_norm import check_claim, confirmed_norms, parse_norm, total_norms
from .tiled import TiledPart, least_tiled_bytes

_ALWAYS_DENSE = 64
_DENSE_FILL = 0.25
_POINTER_BYTES = 32  # for each row: its pointers, and the work on them
_PURPOSE = "forming the skew part of P"
_ADVICE = "to_disk() or `sparse-gears convert` streams it"


def as_coefficients(
    polynomial: Any,
    *,
    structure: str | None = None,
    memory_limit: MemoryLimit = None,
    norm: Any = None,
    client: Any = None,
) -> Coefficients:
    """The skew part of `polynomial`, in any of the forms that `nearest` takes. Call `close` when done.

    `norm` is ‖K‖, which also declares P skew, or the pair (‖K‖, ‖P − K‖). It saves an operator m products.
    With `client`, a `distributed.Client`, products are computed on its workers.
    """
    if client is not None:
        _check_client(client)
    claim = None if norm is None else parse_norm(norm)
    if structure not in (None, "skew", "general"):
        raise InputError(f"structure must be 'skew' or 'general', not {structure!r}")
    if isinstance(polynomial, Coefficients):
        if structure not in (None, polynomial.structure):
            raise InputError(f"P was prepared for the structure {polynomial.structure!r}, not {structure!r}")
        return polynomial
    matrices = checked_matrices(polynomial)
    limit = resolve_limit(memory_limit)
    for power, matrix in enumerate(matrices):
        if _is_in_memory(matrix):
            check_entries(matrix, power)
    if structure == "general":
        if not all(map(_is_in_memory, matrices)):
            raise InputError("the general structure needs dense or sparse coefficients in memory")
        back_end, needed = _forming(matrices, limit)
        require_memory(4 * needed if back_end is DenseCoefficients else needed, limit, "embedding P")
        embedded = back_end(matrices, working_dtype(matrices), "general")
        check_range(embedded.norm, 0.0)
        return embedded if client is None else _on_cluster(embedded, matrices, client)
    coefficients = _of_one_kind(matrices, limit)
    if coefficients is None:
        parts = _parts(matrices, limit, client)
        norms = total_norms(parts) if claim is None else confirmed_norms(parts, claim)
        coefficients = ComposedCoefficients(parts, matrices[0].shape[0], norms, "skew")
    elif claim is not None:
        check_claim(claim, (coefficients.norm, coefficients.symmetric_norm))
    check_range(coefficients.norm, coefficients.symmetric_norm)
    return coefficients if client is None else _on_cluster(coefficients, matrices, client)


def _is_in_memory(matrix: Matrix) -> bool:
    return sp.issparse(matrix) or (isinstance(matrix, np.ndarray) and memmap_behind(matrix) is None)


def _of_one_kind(matrices: list[Matrix], limit: int) -> Coefficients | None:
    """A back end that takes all the coefficients together, if there is one and it fits."""
    if all(isinstance(matrix, StoredMatrix) for matrix in matrices):
        return DiskCoefficients(matrices)
    if all(map(_is_in_memory, matrices)):
        back_end, needed = _forming(matrices, limit)
        if needed <= limit:
            return back_end(matrices, working_dtype(matrices))
    return None


def _forming(matrices: list[Matrix], limit: int) -> tuple[type[DenseCoefficients | CsrCoefficients], int]:
    """The back end that would hold K in memory, and the bytes that it needs."""
    size, dtype = matrices[0].shape[0], working_dtype(matrices)
    dense_bytes = (len(matrices) + 1) * size**2 * dtype.itemsize
    if size <= _ALWAYS_DENSE and dense_bytes <= limit:
        return DenseCoefficients, dense_bytes
    counts = [matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix)) for matrix in matrices]
    if sum(counts) >= _DENSE_FILL * len(matrices) * size**2 and dense_bytes <= limit:
        return DenseCoefficients, dense_bytes

    def csr_bytes(copied: list[int]) -> int:
        entries = 2 * sum(copied) + 2 * max(copied, default=0)
        return entries * (dtype.itemsize + 4) + _POINTER_BYTES * size * len(matrices)

    if csr_bytes(counts) <= limit:
        return CsrCoefficients, csr_bytes(counts)
    shared = [_is_own_skew_part(matrix, dtype) for matrix in matrices]
    narrowed = sum(m.nnz for m, own in zip(matrices, shared, strict=True) if own and m.indices.itemsize > 4)
    copied = [count for count, own in zip(counts, shared, strict=True) if not own]
    return CsrCoefficients, csr_bytes(copied) + 4 * narrowed


def _is_own_skew_part(matrix: Matrix, dtype: np.dtype) -> bool:
    """Whether the CSR back end would use the entries of `matrix` without a copy."""
    if not (sp.issparse(matrix) and matrix.format == "csr" and matrix.dtype == dtype):
        return False
    if not (matrix.data.flags.c_contiguous and matrix.has_canonical_format):
        return False
    indptr = matrix.indptr.astype(np.int64, copy=False)
    return is_skew(read_only(indptr), read_only(matrix.indices), read_only(matrix.data), indptr.copy())


def _parts(matrices: list[Matrix], limit: int, client: Any) -> list[SkewPart]:
    """Each coefficient by itself: formed while memory lasts, and otherwise left as it is."""
    resident = {power: matrix for power, matrix in enumerate(matrices) if _is_in_memory(matrix)}
    sliceable = [power for power, matrix in resident.items() if least_tiled_bytes(matrix) <= limit]
    plans = {power: _forming([matrix], limit) for power, matrix in resident.items()}
    reserve = max((least_tiled_bytes(resident[power]) for power in sliceable), default=0)
    formed = [power for power in resident if power not in sliceable]
    needed = sum(plans[power][1] for power in formed)
    require_memory(needed + reserve, limit, _PURPOSE, _ADVICE)
    for power in sliceable:
        if needed + plans[power][1] + reserve <= limit:
            formed.append(power)
            needed += plans[power][1]
    return [
        FormedPart(plans[power][0]([matrix], working_dtype([matrix])))
        if power in formed
        else _unformed(matrix, power, limit - needed, client)
        for power, matrix in enumerate(matrices)
    ]


def _unformed(matrix: Matrix, power: int, limit: int, client: Any) -> SkewPart:
    if isinstance(matrix, StoredMatrix):
        return FormedPart(DiskCoefficients([matrix]))
    if isinstance(matrix, LinearOperator):
        return OperatorPart(matrix, power, limit)
    require_memory(least_tiled_bytes(matrix), limit, f"streaming coefficient {power}")
    if is_dask_array(matrix):
        from .dask_array import DaskArrayPart

        return DaskArrayPart(matrix, power, limit, client)
    return TiledPart(matrix, power, limit)


def _check_client(client: Any) -> None:
    try:
        from distributed import Client
    except ImportError:
        raise MissingExtraError("client", "dask.distributed", "dask") from None
    if not isinstance(client, Client):
        raise InputTypeError(f"client must be a distributed.Client, not {type(client).__name__}")
    if client.asynchronous or client.status != "running":
        raise InputError("client must be a running, synchronous distributed.Client")


def _on_cluster(local: Coefficients, matrices: list[Matrix], client: Any) -> Coefficients:
    if any(map(is_dask_array, matrices)):  # these compute on the client's workers as they are
        return local
    if not local.has_entries:
        warn("an operator has no rows to give to the workers, so its products are computed in this process")
        return local
    from .cluster import ClusterCoefficients

    return ClusterCoefficients(local, client)
