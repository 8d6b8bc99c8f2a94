"""Coefficients whose row blocks live on the workers of a dask.distributed cluster.

Each worker thread keeps a share of the rows of K, and of those of Kᵀ once they are needed. In a pass it is
given the block, and gives back its rows of the product. With few entries in a row, moving those two costs
more than multiplying. So workers on the client's machine read and write them in memory that they share with
it, and only the others are sent any.
"""

import math
import threading
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from distributed import KilledWorker, LocalCluster

from ..linalg.tall import row_chunks
from ..runtime.threads import thread_map
from ..runtime.types import Array
from .pieces import Piece, deal
from .protocol import Coefficients, Relayed
from .shared_memory import SharedMemory

_SMALL_BLOCK_BYTES = 1 << 17  # up to here, riding in each task is quicker than a message of its own
# The pause doubles with each attempt, so the scheduler has some seconds in all to notice a loss.
_ATTEMPTS, _FIRST_PAUSE_SECONDS = 8, 0.02
_POLL_SECONDS = 1.0  # between questions to the scheduler while waiting: too rare to load it
_WORKER_WAIT_SECONDS = 120.0  # long enough for a batch system or a nanny to start a worker anew
_LATENCY_SECONDS = 0.02  # the scheduler's round trip for a task, and a message each way
_LOSSES = CancelledError, KilledWorker, OSError


class _Pass(NamedTuple):
    """The arguments of `Coefficients._multiply`, less the numbers in its two arrays."""

    block_shape: tuple[int, ...]
    out_shape: tuple[int, ...]
    dtype: np.dtype
    scale: float
    sources: list[slice]
    targets: list[slice]

    @property
    def byte_count(self) -> int:
        return (math.prod(self.block_shape) + math.prod(self.out_shape)) * self.dtype.itemsize

    def arrays_in(self, memory: SharedMemory) -> tuple[Array, Array]:
        """The block, and the product behind it."""
        block = memory.array(0, self.block_shape, self.dtype)
        return block, memory.array(block.nbytes, self.out_shape, self.dtype)


class _Share(NamedTuple):
    """The rows of one worker thread."""

    worker: str
    pieces: list[Any]
    """Futures."""


class _Exchange(NamedTuple):
    """Shared memory for one pass at a time."""

    memory: SharedMemory
    held: dict[str, Any]
    """Its future on each worker in reach, which keeps it mapped there: mapping costs as much as a copy."""


@dataclass
class _Placement:
    workers: dict[str, int]
    """The threads of each worker, by address."""
    shares: list[_Share]
    spare_exchanges: list[_Exchange] = field(default_factory=list)


class ClusterCoefficients(Relayed):
    """When a worker dies or joins, the rows are dealt out again and the pass is repeated.

    Each row is summed in one place and in one order, so that the answer does not depend on where. Without
    `share_memory`, all workers are treated as if they were on other machines.
    """

    def __init__(self, local: Coefficients, client: Any, share_memory: bool = True) -> None:
        super().__init__(local)
        self._client, self._share_memory, self.latency = client, share_memory, _LATENCY_SECONDS
        # Dask sends data by way of the scheduler unless told that the client can reach the workers.
        is_local = isinstance(client.cluster, LocalCluster)
        self._direct = is_local if client.direct_to_workers is None else client.direct_to_workers
        self._placements: dict[bool, _Placement] = {}
        """By whether the rows are those of Kᵀ."""
        self._lock = threading.Lock()

    def close(self) -> None:
        """Free the workers' memory. A later product would deal the rows out again."""
        with self._lock:
            self._placements.clear()  # Dask frees data when its last future goes.

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._multiply(block, sources, out, targets, transposed=True)

    def _multiply(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice], transposed: bool = False
    ) -> None:
        if not out.size:
            return
        request = _Pass(block.shape, out.shape, block.dtype, self.scale, sources, targets)
        for attempt in range(_ATTEMPTS):
            workers, placement = self._workers(), None
            try:
                placement = self._placed_on(workers, transposed)
                return self._pass(placement, request, block, out)
            except _LOSSES as error:
                if attempt == _ATTEMPTS - 1 or self._client.status != "running":
                    raise ConnectionError(
                        f"the cluster keeps failing to finish a product: {error!r}"
                    ) from error
            with self._lock:
                if self._placements.get(transposed) is placement:
                    self._placements.pop(transposed, None)
            time.sleep(_FIRST_PAUSE_SECONDS * 2**attempt)

    def _pass(self, placement: _Placement, request: _Pass, block: Array, out: Array) -> None:
        exchange = self._exchange(placement, request.byte_count)
        near = [share for share in placement.shares if exchange and share.worker in exchange.held]
        far = [share for share in placement.shares if not (exchange and share.worker in exchange.held)]
        near_tasks, far_tasks = [], []
        if exchange and near:
            shared_block, shared_out = request.arrays_in(exchange.memory)
            _copy(block, shared_block)
            near_tasks = [self._submit(share, exchange.held[share.worker], request) for share in near]
        if far:
            # A large block goes to one worker, and the others fetch it there and from each other.
            sent = block if block.nbytes <= _SMALL_BLOCK_BYTES else self._send(block, far[0].worker)
            far_tasks = [self._submit(share, sent, request) for share in far]
        self._wait_for(near_tasks + far_tasks, placement)
        if near:
            _copy(shared_out, out)  # the rows of far workers are overwritten below
        if exchange:
            placement.spare_exchanges.append(exchange)  # not after a failure: a task may still write to it
        if far:

            def place(product: tuple[int, slice, Array]) -> None:
                power, rows, values = product
                out[rows, request.targets[power]] = values

            returned = self._client.gather(far_tasks, direct=self._direct)
            thread_map(place, [product for share in returned for product in share])

    def _submit(self, share: _Share, block: Any, request: _Pass) -> Any:
        work = partial(_multiply_share, request)  # so that Dask does not take the request apart
        return self._client.submit(work, share.pieces, block, workers=[share.worker], pure=False)

    def _wait_for(self, tasks: list[Any], placement: _Placement) -> None:
        """Raises what a task raised. Unlike `distributed.wait`, this needs no default client."""
        for task in tasks:
            while not task.done():
                try:
                    task.exception(_POLL_SECONDS)
                except TimeoutError:  # a task that is bound to a worker would wait for ever for its return
                    if not placement.workers.keys() <= self._client.nthreads().keys():
                        raise ConnectionError("a worker has left") from None
            if task.status != "finished":
                task.result(_POLL_SECONDS)

    def _send(self, data: Any, worker: str) -> Any:
        return self._client.scatter([data], workers=[worker], direct=self._direct, hash=False)[0]

    def _exchange(self, placement: _Placement, byte_count: int) -> _Exchange | None:
        """None where this process cannot have so much shared memory, as under `ulimit -f` or `-v`."""
        with suppress(IndexError):
            if (spare := placement.spare_exchanges.pop()).memory.size >= byte_count:
                return spare
        try:
            memory = SharedMemory.create(byte_count)
        except OSError:
            return None
        if not (self._share_memory and memory.is_in_reach()):
            return None
        neighbours = self._neighbours(list(placement.workers), memory)
        return _Exchange(memory, {worker: self._send(memory, worker) for worker in neighbours})

    def _workers(self) -> dict[str, int]:
        deadline = time.monotonic() + _WORKER_WAIT_SECONDS
        while not (workers := self._client.nthreads()):
            if time.monotonic() > deadline:
                raise ConnectionError(f"the Dask scheduler has had no workers for {_WORKER_WAIT_SECONDS:g} s")
            time.sleep(_POLL_SECONDS)
        return workers

    def _placed_on(self, workers: dict[str, int], transposed: bool) -> _Placement:
        with self._lock:
            if transposed not in self._placements or self._placements[transposed].workers != workers:
                self._placements.pop(transposed, None)  # Free the old pieces first.
                shares = [_Share(worker, []) for worker in sorted(workers) for _ in range(workers[worker])]
                for number, piece in deal(self._source, transposed, len(shares)):
                    shares[number].pieces.append(self._send(piece, shares[number].worker))
                self._placements[transposed] = _Placement(
                    workers, [share for share in shares if share.pieces]
                )
            return self._placements[transposed]

    def _neighbours(self, workers: list[str], memory: SharedMemory) -> set[str]:
        """Found by trying: names and addresses do not tell containers, users or limits apart."""
        answers = self._client.run(SharedMemory.is_in_reach, memory, workers=workers, on_error="ignore")
        return {worker for worker, is_in_reach in answers.items() if is_in_reach}


def _multiply_share(
    request: _Pass, pieces: list[Piece], block: Array | SharedMemory
) -> list[tuple[int, slice, Array]]:
    """On a worker. Products go into the shared memory, or are returned with their power and rows."""
    block, shared_out = request.arrays_in(block) if isinstance(block, SharedMemory) else (block, None)
    products = []
    for piece in pieces:
        span, rows = request.sources[piece.power], piece.rows
        if span.stop == span.start:
            continue
        if shared_out is None:
            out = np.empty((rows.stop - rows.start, span.stop - span.start), request.dtype)
            piece.multiply(request.scale, block, span, out, 0)
            products.append((piece.power, rows, out))
        else:
            piece.multiply(request.scale, block, span, shared_out[rows], request.targets[piece.power].start)
    return products


def _copy(source: Array, target: Array) -> None:
    thread_map(lambda rows: np.copyto(target[rows], source[rows]), row_chunks(*source.shape))
