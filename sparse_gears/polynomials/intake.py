"""Choosing the back end for what a user passes as P."""

from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..linalg.csr_skew import is_skew
from ..linalg.jit import read_only
from ..runtime.errors import InputError, InputTypeError, MissingExtraError, warn
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import Matrix
from .checked_operator import CheckedOperator
from .checks import LARGEST_SIZE, check_entries, check_range, checked_matrices, working_dtype
from .composed import ComposedCoefficients, FormedPart, SkewPart
from .csr import INDEX_BYTES, CsrCoefficients
from .dense import DenseCoefficients
from .disk import DiskCoefficients, StreamedStore
from .embedded import EmbeddedPart
from .foreign import is_dask_array
from .local_array import LocalTiling, least_tiled_bytes
from .matrix_free import EmbeddedOperatorPart, OperatorPart
from .protocol import Coefficients, Structure
from .stored import StoredMatrix
from .streaming import memmap_behind
from .supplied_norm import check_claim, confirmed_norms, parse_norm, total_norms
from .symmetry import PROBES, are_opposite, rounding_of
from .tiled import TiledPart, Tiling

_ALWAYS_DENSE = 64  # up to this size a product costs only its call, which is cheaper for a dense array
_DENSE_FILL = 0.25  # from this share of nonzero entries BLAS makes up for the zeros that it multiplies
_POINTER_BYTES = 32  # for each row: its pointers, and the work on them
_PURPOSE = {"skew": "forming the skew part of P", "general": "holding P and its transpose"}
_ADVICE = "to_disk() or `sparse-gears convert` streams it"


class _Plan(NamedTuple):
    """How K would be held in memory."""

    back_end: type[DenseCoefficients | CsrCoefficients]
    needed_bytes: int


def as_coefficients(
    polynomial: Any,
    *,
    structure: str | None = None,
    memory_limit: MemoryLimit = None,
    norm: Any = None,
    client: Any = None,
) -> Coefficients:
    """The back end for `polynomial`, in any of the forms that `nearest` takes. Call `close` when done.

    It holds the skew part K, or for `structure="general"` the embedding E = [[0, P], [−Pᵀ, 0]]. None means
    "skew", or whichever structure `polynomial` has if it is a back end already.

    `norm` saves an operator m products. It is ‖K‖, which also declares P skew, or the pair (‖K‖, ‖P − K‖);
    for the general structure it is ‖P‖. With `client`, a `distributed.Client`, its workers do the products.
    """
    if client is not None:
        _check_client(client)
    if structure not in (None, "skew", "general"):
        raise InputError(f"structure must be 'skew' or 'general', not {structure!r}")
    is_prepared = isinstance(polynomial, Coefficients)
    chosen = cast(Structure, structure or (polynomial.structure if is_prepared else "skew"))
    claim = None if norm is None else parse_norm(norm, chosen)
    if is_prepared:
        if chosen != polynomial.structure:
            raise InputError(f"P was prepared for the structure {polynomial.structure!r}, not {chosen!r}")
        return polynomial
    matrices = checked_matrices(polynomial)
    size, limit = _size_of_k(matrices, chosen), resolve_limit(memory_limit)
    if size > LARGEST_SIZE:
        raise InputError(f"the general structure takes at most {LARGEST_SIZE // 2} rows, not {size // 2}")
    for power, matrix in enumerate(matrices):
        if _is_in_memory(matrix):
            check_entries(matrix, power)
    coefficients = _of_one_kind(matrices, chosen, limit)
    if coefficients is None:
        parts = _parts(matrices, chosen, limit, client)
        norms = total_norms(parts) if claim is None else confirmed_norms(parts, claim)
        coefficients = ComposedCoefficients(parts, size, norms, chosen)
    elif claim is not None:
        check_claim(claim, (coefficients.norm, coefficients.symmetric_norm))
    check_range(coefficients.norm, coefficients.symmetric_norm)
    return coefficients if client is None else _on_cluster(coefficients, matrices, client)


def is_skew_polynomial(polynomial: Any, memory_limit: MemoryLimit = None, client: Any = None) -> bool:
    """Whether each coefficient is skew-symmetric to the rounding of its type; see `symmetry.py`."""
    for power, matrix in enumerate(checked_matrices(polynomial)):
        probes = np.random.default_rng(0).standard_normal((matrix.shape[0], PROBES))
        probes = probes.astype(working_dtype([matrix]))
        if isinstance(matrix, StoredMatrix):
            images = StreamedStore(matrix).products(probes, probes)
        elif isinstance(matrix, LinearOperator):
            operator = CheckedOperator(matrix, power)
            images = operator.times(probes), operator.transpose_times(probes)
        elif sp.issparse(matrix):
            check_entries(matrix, power)
            images = matrix @ probes, matrix.T @ probes
        else:
            images = _tiling(matrix, power, resolve_limit(memory_limit), client).products(probes, probes)
        if not are_opposite(*images, rounding_of(matrix.dtype)):  # type: ignore[arg-type]
            return False
    return True


def _size_of_k(matrices: list[Matrix], structure: Structure) -> int:
    return int(matrices[0].shape[0]) * (2 if structure == "general" else 1)


def _is_in_memory(matrix: Matrix) -> bool:
    return sp.issparse(matrix) or (isinstance(matrix, np.ndarray) and memmap_behind(matrix) is None)


def _of_one_kind(matrices: list[Matrix], structure: Structure, limit: int) -> Coefficients | None:
    """A back end that takes all the coefficients together, if there is one and it fits."""
    if structure == "skew" and all(isinstance(matrix, StoredMatrix) for matrix in matrices):
        return DiskCoefficients(matrices)
    if all(map(_is_in_memory, matrices)):
        plan = _plan(matrices, structure, limit)
        if plan.needed_bytes <= limit:
            return plan.back_end(matrices, working_dtype(matrices), structure)
    return None


def _plan(matrices: list[Matrix], structure: Structure, limit: int) -> _Plan:
    m, size, dtype = matrices[0].shape[0], _size_of_k(matrices, structure), working_dtype(matrices)
    dense = _Plan(DenseCoefficients, (len(matrices) * size**2 + m**2) * dtype.itemsize)  # K, and one Pₖ
    if m <= _ALWAYS_DENSE and dense.needed_bytes <= limit:
        return dense
    counts = [matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix)) for matrix in matrices]
    if sum(counts) >= _DENSE_FILL * len(matrices) * m**2 and dense.needed_bytes <= limit:
        return dense

    def csr_bytes(copied: list[int]) -> int:
        """Kₖ has up to twice the entries of Pₖ, and a copy and a transpose of Pₖ go into its making."""
        entries = 2 * sum(copied) + 2 * max(copied, default=0)
        return entries * (dtype.itemsize + INDEX_BYTES) + _POINTER_BYTES * size * len(matrices)

    if csr_bytes(counts) <= limit or structure == "general":
        return _Plan(CsrCoefficients, csr_bytes(counts))
    # Only now is it worth a pass over the entries to find the coefficients that need no copy.
    copied, narrowed_indices = [], 0
    for matrix, count in zip(matrices, counts, strict=True):
        if not _is_own_skew_part(matrix, dtype):
            copied.append(count)
        elif matrix.indices.itemsize > INDEX_BYTES:
            narrowed_indices += count
    return _Plan(CsrCoefficients, csr_bytes(copied) + INDEX_BYTES * narrowed_indices)


def _is_own_skew_part(matrix: Matrix, dtype: np.dtype) -> bool:
    """Whether the CSR back end would use the entries of `matrix` without a copy."""
    if not (sp.issparse(matrix) and matrix.format == "csr" and matrix.dtype == dtype):
        return False
    if not (matrix.data.flags.c_contiguous and matrix.has_canonical_format):
        return False
    indptr = matrix.indptr.astype(np.int64, copy=False)
    return is_skew(read_only(indptr), read_only(matrix.indices), read_only(matrix.data), indptr.copy())


def _parts(matrices: list[Matrix], structure: Structure, limit: int, client: Any) -> list[SkewPart]:
    """Each coefficient by itself: formed while memory lasts, and otherwise left as it is."""
    resident = {power: matrix for power, matrix in enumerate(matrices) if _is_in_memory(matrix)}
    sliceable = [power for power, matrix in resident.items() if least_tiled_bytes(matrix) <= limit]
    plans = {power: _plan([matrix], structure, limit) for power, matrix in resident.items()}
    reserve = max((least_tiled_bytes(resident[power]) for power in sliceable), default=0)
    formed = [power for power in resident if power not in sliceable]
    needed = sum(plans[power].needed_bytes for power in formed)
    require_memory(needed + reserve, limit, _PURPOSE[structure], _ADVICE)
    for power in sliceable:
        if needed + plans[power].needed_bytes + reserve <= limit:
            formed.append(power)
            needed += plans[power].needed_bytes
    return [
        FormedPart(plans[power].back_end([matrix], working_dtype([matrix]), structure))
        if power in formed
        else _unformed(matrix, power, structure, limit - needed, client)
        for power, matrix in enumerate(matrices)
    ]


def _unformed(matrix: Matrix, power: int, structure: Structure, limit: int, client: Any) -> SkewPart:
    is_general = structure == "general"
    if isinstance(matrix, StoredMatrix):
        return EmbeddedPart(StreamedStore(matrix)) if is_general else FormedPart(DiskCoefficients([matrix]))
    if isinstance(matrix, LinearOperator):
        return (EmbeddedOperatorPart if is_general else OperatorPart)(matrix, power, limit)
    tiling = _tiling(matrix, power, limit, client)
    return EmbeddedPart(tiling) if is_general else TiledPart(tiling)


def _tiling(matrix: Matrix, power: int, limit: int, client: Any) -> Tiling:
    require_memory(least_tiled_bytes(matrix), limit, f"streaming coefficient {power}")
    if is_dask_array(matrix):
        from .dask_array import DaskTiling

        return DaskTiling(matrix, power, limit, client)
    return LocalTiling(matrix, power, limit)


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
