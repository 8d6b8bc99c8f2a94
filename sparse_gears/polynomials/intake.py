"""Choosing the back end for what a user passes as P."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..runtime.errors import InputError, InputTypeError, MissingExtraError, warn
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import Array, Matrix
from .checks import check_entries, check_range, checked_matrices, require_square, working_dtype
from .composed import ComposedCoefficients, FormedPart, Part
from .csr import INDEX_BYTES, CsrCoefficients, compact_copy, is_exactly_skew
from .dense import DenseCoefficients
from .disk import DiskCoefficients
from .foreign import is_dask_array
from .local_array import LocalTiling, least_tiled_bytes
from .matrix_free import OperatorPart
from .protocol import Coefficients, Structure
from .stored import SquareStoredMatrix, StoredMatrix
from .streaming import memmap_behind
from .supplied_norm import check_claim, confirmed_norms, parse_norm, total_norms
from .symmetry import has_skew_products, rounding_of
from .tiled import TiledSkewPart, Tiling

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
    copy: bool = True,
) -> Coefficients:
    """The back end for `polynomial`, in any of the forms that `nearest` takes. Call `close` when done.

    It holds the skew part K = (P − Pᵀ)/2, or for `structure="general"` P itself. None means "skew", or
    whichever structure `polynomial` has if it is a back end already. A general P may be rectangular.

    `norm` saves an operator m products; see `supplied_norm.py`. With `client`, a `distributed.Client`, its
    workers do the products.

    A result may hold a general P itself, and must not change when the user goes on to edit P. So a P that is
    held wholly in memory is copied, unless `copy` is false.
    """
    if client is not None:
        _check_client(client)
    if structure not in (None, "skew", "general"):
        raise InputError(f"structure must be 'skew' or 'general', not {structure!r}")
    if isinstance(polynomial, Coefficients):
        if structure not in (None, polynomial.structure):
            raise InputError(f"P was prepared for the structure {polynomial.structure!r}, not {structure!r}")
        return polynomial
    matrices = checked_matrices(polynomial, square=False)
    if structure != "general":
        require_square(matrices[0].shape, "the skew structure")
    K = _local(
        matrices, cast(Structure, structure or "skew"), resolve_limit(memory_limit), norm, client, copy
    )
    return K if client is None else _on_cluster(K, matrices, client)


def is_skew_polynomial(
    polynomial: Any, memory_limit: MemoryLimit = None, client: Any = None, roundings: Sequence[float] = ()
) -> bool:
    """Whether each coefficient is skew-symmetric to its rounding, which is by default that of its type."""
    if client is not None:
        _check_client(client)
    limit = resolve_limit(memory_limit)
    for power, matrix in enumerate(checked_matrices(polynomial, square=False)):
        if matrix.shape[0] != matrix.shape[1]:
            return False
        if isinstance(matrix, SquareStoredMatrix) and not matrix.symmetric_norm:
            continue
        rounding = roundings[power] if roundings else rounding_of(matrix.dtype)
        products = _products_with(matrix, power, limit, client)
        if not has_skew_products(products, matrix.shape[0], working_dtype([matrix]), rounding, limit):
            return False
    return True


def _products_with(
    matrix: Matrix, power: int, limit: int, client: Any
) -> Callable[[Array], tuple[Array, Array]]:
    """The function X ↦ (PX, PᵀX), on P as it was given."""
    if isinstance(matrix, LinearOperator):
        part = _unformed(matrix, power, "general", limit, client)
        return lambda X: (part.product(X, transposed=False), part.product(X, transposed=True))
    if sp.issparse(matrix):
        check_entries(matrix, power)
        entries = matrix if matrix.format in ("csr", "csc") else matrix.tocoo()
        return lambda X: (entries @ X, entries.T @ X)
    tiling = _tiling(matrix, power, limit, client)
    return lambda X: tiling.products(X, X)


def _local(
    matrices: list[Matrix], structure: Structure, limit: int, norm: Any, client: Any, copy: bool
) -> Coefficients:
    """The back end in this process."""
    claim = None if norm is None else parse_norm(norm, structure)
    roundings = [rounding_of(matrix.dtype) for matrix in matrices]
    rounding = max(roundings)
    for power, matrix in enumerate(matrices):
        if _is_in_memory(matrix):
            check_entries(matrix, power)
    K = _of_one_kind(matrices, structure, limit, copy)
    if K is None:
        parts = _parts(matrices, structure, limit, client)
        norms = total_norms(parts) if claim is None else confirmed_norms(parts, claim, structure, rounding)
        K = ComposedCoefficients(parts, matrices[0].shape, norms, structure)
    elif claim is not None:
        check_claim(claim, (K.norm, K.symmetric_norm), structure, rounding)
    check_range(K.norm, K.symmetric_norm)
    K.roundings = roundings
    return K


def _is_in_memory(matrix: Matrix) -> bool:
    return sp.issparse(matrix) or (isinstance(matrix, np.ndarray) and memmap_behind(matrix) is None)


def _of_one_kind(matrices: list[Matrix], structure: Structure, limit: int, copy: bool) -> Coefficients | None:
    """A back end that takes all the coefficients together, if there is one and it fits."""
    if all(isinstance(matrix, StoredMatrix) for matrix in matrices):
        return DiskCoefficients(matrices, structure)
    if not all(map(_is_in_memory, matrices)):
        return None
    plan = _plan(matrices, structure, limit)
    if plan.needed_bytes > limit:
        return None
    if copy and structure == "general" and plan.back_end is CsrCoefficients:
        # Any other format is copied by its conversion.
        matrices = [compact_copy(A) if sp.issparse(A) and A.format == "csr" else A for A in matrices]
    return plan.back_end(matrices, working_dtype(matrices), structure)


def _plan(matrices: list[Matrix], structure: Structure, limit: int) -> _Plan:
    (p, q), dtype = matrices[0].shape, working_dtype(matrices)
    dense = _Plan(DenseCoefficients, (len(matrices) + 1) * p * q * dtype.itemsize)  # K, and one Pₖ
    if max(p, q) <= _ALWAYS_DENSE and dense.needed_bytes <= limit:
        return dense
    counts = [matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix)) for matrix in matrices]
    if sum(counts) >= _DENSE_FILL * len(matrices) * p * q and dense.needed_bytes <= limit:
        return dense

    def csr_bytes(copied: list[int]) -> int:
        """A skew part has up to the entries of Pₖ and Pₖᵀ together. Two more copies go into its making."""
        entries = 2 * sum(copied) + 2 * max(copied, default=0)
        return entries * (dtype.itemsize + INDEX_BYTES) + _POINTER_BYTES * max(p, q) * len(matrices)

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
    return matrix.data.flags.c_contiguous and matrix.has_canonical_format and is_exactly_skew(matrix)


def _parts(matrices: list[Matrix], structure: Structure, limit: int, client: Any) -> list[Part]:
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


def _unformed(matrix: Matrix, power: int, structure: Structure, limit: int, client: Any) -> Part:
    if isinstance(matrix, StoredMatrix):
        return FormedPart(DiskCoefficients([matrix], structure))
    if isinstance(matrix, LinearOperator):
        return OperatorPart(matrix, power, structure, limit)
    tiling = _tiling(matrix, power, limit, client)
    return TiledSkewPart(tiling) if structure == "skew" else tiling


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
