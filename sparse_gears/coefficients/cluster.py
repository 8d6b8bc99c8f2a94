"""Coefficients whose row blocks live on the workers of a dask.distributed cluster."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from distributed import KilledWorker, LocalCluster

from ..arithmetic.csr_product import multiply_rows
from ..runtime.errors import InputError
from ..runtime.threads import thread_map, use_threads
from ..runtime.types import Array, Matrix
from .disk import DiskCoefficients
from .protocol import Coefficients
from .stored import CsrFiles

_SMALL_BLOCK_BYTES = 1 << 17
_ATTEMPTS = 8
_POLL_SECONDS = 1.0
_WORKER_WAIT_SECONDS = 120.0
_LOSSES = CancelledError, KilledWorker, OSError


class _CsrRows(NamedTuple):
    indptr: Array
    indices: Array
    data: Array


class _Piece:
    """Consecutive rows of one coefficient: in a worker's memory, or where it finds them on disk."""

    def __init__(self, power: int, rows: slice, content: CsrFiles | _CsrRows | Array) -> None:
        self.power, self.rows, self.content = power, rows, content

    def __sizeof__(self) -> int:
        """For the worker's memory manager."""
        arrays = self.content if isinstance(self.content, _CsrRows) else [self.content]
        return sum(getattr(array, "nbytes", 0) for array in arrays)

    def product(self, block: Array, span: slice, scale: float) -> Array:
        content = self.content
        if isinstance(content, np.ndarray):
            columns = np.ascontiguousarray(block[:, span]).view(content.dtype)
            return (scale * (content @ columns)).view(block.dtype)
        if isinstance(content, CsrFiles):
            if not content.stem.parent.is_dir():
                raise InputError(
                    f"a worker cannot see {content.stem.parent}; all workers need the store under that path"
                )
            return content.product(block[:, span], scale)
        out = np.empty((len(content.indptr) - 1, span.stop - span.start), block.dtype)
        multiply_rows(*content, scale, block, span, out, 0)
        return out


class _Placement(NamedTuple):
    workers: dict[str, int]
    """The threads of each worker, by address."""
    shares: list[tuple[str, list[Any]]]
    """For each of those threads, its worker and the futures of its pieces."""


class ClusterCoefficients(Coefficients):
    """Each worker thread keeps a share of the rows, is sent the block, and returns its rows of the product.

    When a worker dies or joins, the rows are dealt out again and the pass is repeated. Each row is summed in
    one place and in one order, so that the answer does not depend on where.
    """

    latency = 0.035

    def __init__(self, local: Coefficients, client: Any) -> None:
        self.size, self.degree, self.dtype = local.size, local.degree, local.dtype
        self.norm, self.symmetric_norm, self.entry_count = local.norm, local.symmetric_norm, local.entry_count
        self.structure = local.structure
        self._local, self._client = local, client
        # Dask sends data by way of the scheduler unless told that the client can reach the workers.
        is_local = isinstance(client.cluster, LocalCluster)
        self._direct = is_local if client.direct_to_workers is None else client.direct_to_workers
        self._placement: _Placement | None = None
        self._lock = threading.Lock()

    def coefficient_norms(self) -> tuple[Array, Array]:
        return self._local.coefficient_norms()

    def matrices(self) -> list[Matrix] | None:
        return self._local.matrices()

    def row_blocks(self, power: int) -> Iterator[tuple[int, Matrix]]:
        return self._local.row_blocks(power)

    def close(self) -> None:
        """Free the workers' memory. A later product would deal the rows out again."""
        with self._lock:
            self._placement = None  # Dask frees data when its last future goes

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        def place(piece: tuple[int, slice, Array]) -> None:
            power, rows, product = piece
            out[rows, targets[power]] = product

        thread_map(place, self._surviving_pass(block, sources))

    def _surviving_pass(self, block: Array, sources: list[slice]) -> list[tuple[int, slice, Array]]:
        for attempt in range(_ATTEMPTS):
            workers, placement = self._workers(), None
            try:
                placement = self._placed_on(workers)
                return self._pass(placement, block, sources)
            except _LOSSES as error:
                if attempt == _ATTEMPTS - 1 or self._client.status != "running":
                    raise ConnectionError(
                        f"the cluster keeps failing to finish a product: {error!r}"
                    ) from error
            with self._lock:
                if self._placement is placement:
                    self._placement = None
            time.sleep(0.02 * 2**attempt)  # for the scheduler to notice
        raise AssertionError("the last attempt returns or raises")

    def _pass(
        self, placement: _Placement, block: Array, sources: list[slice]
    ) -> list[tuple[int, slice, Array]]:
        client = self._client
        # A small block rides in the tasks. A large one goes to one worker, and the others fetch it there.
        sent = block if block.nbytes <= _SMALL_BLOCK_BYTES else self._send(block, placement.shares[0][0])
        tasks = [
            client.submit(_multiply_share, pieces, sent, sources, self.scale, workers=[worker], pure=False)
            for worker, pieces in placement.shares
        ]
        while pending := [task for task in tasks if not task.done()]:
            try:
                pending[0].exception(_POLL_SECONDS)  # unlike distributed.wait, this needs no default client
            except TimeoutError:  # a task that is bound to a worker would wait for ever for its return
                if not placement.workers.keys() <= client.nthreads().keys():
                    raise ConnectionError("a worker has left") from None
        return [product for share in client.gather(tasks, direct=self._direct) for product in share]

    def _send(self, data: Any, worker: str) -> Any:
        return self._client.scatter([data], workers=[worker], direct=self._direct, hash=False)[0]

    def _workers(self) -> dict[str, int]:
        deadline = time.monotonic() + _WORKER_WAIT_SECONDS
        while not (workers := self._client.nthreads()):
            if time.monotonic() > deadline:
                raise ConnectionError(f"the Dask scheduler has had no workers for {_WORKER_WAIT_SECONDS:g} s")
            time.sleep(0.1)
        return workers

    def _placed_on(self, workers: dict[str, int]) -> _Placement:
        with self._lock:
            if self._placement is None or self._placement.workers != workers:
                self._placement = None  # free the old pieces first
                shares: list[tuple[str, list[Any]]] = [
                    (worker, []) for worker in sorted(workers) for _ in range(workers[worker])
                ]
                for power in range(self.degree + 1):
                    for share, piece in _deal(self._local, power, len(shares)):
                        worker, pieces = shares[(share + power) % len(shares)]
                        pieces.append(self._send(piece, worker))
                self._placement = _Placement(workers, [share for share in shares if share[1]])
            return self._placement


def _multiply_share(
    pieces: list[_Piece], block: Array, sources: list[slice], scale: float
) -> list[tuple[int, slice, Array]]:
    with use_threads(1):
        return [
            (piece.power, piece.rows, piece.product(block, span, scale))
            for piece in pieces
            if (span := sources[piece.power]).stop > span.start
        ]


def _deal(local: Coefficients, power: int, shares: int) -> Iterator[tuple[int, _Piece]]:
    """The pieces of one coefficient, each with the share that it goes to."""
    if isinstance(local, DiskCoefficients):
        for share, files in enumerate(local.files[power].split(shares)):
            yield share, _Piece(power, files.rows, files)
        return
    dealt = 0
    for first, matrix in local.row_blocks(power):
        for rows in _even_rows(matrix, -(-shares * matrix.shape[0] // local.size)):
            yield (
                dealt % shares,
                _Piece(power, slice(first + rows.start, first + rows.stop), _cut(matrix, rows)),
            )
            dealt += 1


def _even_rows(matrix: Matrix, count: int) -> list[slice]:
    """At most `count` ranges of rows with about equally many entries."""
    height = matrix.shape[0]
    work = np.arange(height + 1) + (matrix.indptr if sp.issparse(matrix) else 0)
    cuts = np.searchsorted(work, np.linspace(0, work[-1], count + 1))
    return [slice(*edges) for edges in pairwise(np.unique(cuts).tolist())]


def _cut(matrix: Matrix, rows: slice) -> _CsrRows | Array:
    if not sp.issparse(matrix):
        return np.ascontiguousarray(matrix[rows])
    indptr = matrix.indptr[rows.start : rows.stop + 1].astype(np.int64)
    entries = slice(indptr[0], indptr[-1])
    return _CsrRows(
        indptr - indptr[0], matrix.indices[entries].astype(np.int32, copy=False), matrix.data[entries]
    )
