"""Inputs that exceed memory: converting and solving one, and a sweep from disk and on two Dask workers.

The input is a pencil in over 4 GB of Matrix Market text. It takes 10 GB of scratch space, which is deleted at
the end. To share the store between separate runs of the parts, name a folder to keep in SPARSE_GEARS_SCRATCH.
The part `thin` makes a small input of its own.
"""

import math
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.io
import scipy.sparse as sp

import sparse_gears as sg
from sparse_gears.polynomials.cluster import ClusterCoefficients
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.polynomials.protocol import Coefficients
from sparse_gears.runtime.threads import thread_count

from .harness import Row, Study, in_fresh_process, peak_memory, require, run_study, timed

RANK = 4
MEMORY_LIMIT = "800MB"
EDGES_PER_WRITE = 1 << 22
ROUNDS = 2
CORES = 2  # threads in memory and from disk, and workers of one thread each
LEAST_BUSY_CORES = 1.5  # under this the baseline was held back, by a setting or by another process
# Where the workers' rows come from, and whether blocks go through shared memory or, as between machines, TCP.
ON_WORKERS = {
    "dask": ("disk", True),
    "dask_by_tcp": ("disk", False),
    "dask_from_memory": ("memory", True),
    "dask_from_memory_by_tcp": ("memory", False),
}


def convert(study: Study) -> None:
    """Write the text, convert it in a fresh process, and check the store by a product."""
    size, edges = (2000, 40_000) if study.quick else (10**6, 63 * 10**6)
    folder, probe = _store_folder(study), np.random.default_rng(0).standard_normal(size)
    paths = [folder.with_name(f"A{power}.mtx") for power in range(2)]
    try:
        images = [_write_graph(path, edges, power, probe) for power, path in enumerate(paths)]
        text_gb = _gigabytes(paths)
        seconds, peak = in_fresh_process(_convert, paths, folder)
    finally:
        for path in paths:
            path.unlink(missing_ok=True)
    store = sg.load(folder)
    for matrix, image in zip(store, images, strict=True):
        require(np.allclose(matrix @ probe, image), "the store holds what was written")
    sizes = {
        "m": size,
        "lines": 2 * edges,
        "text_gb": text_gb,
        "store_gb": _gigabytes(list(folder.glob("*/*"))),
    }
    study.write("out_of_core_convert", [{**sizes, "seconds": seconds, "peak_gb": peak / 1e9}])


def solve(study: Study) -> None:
    """Solve from the store, in a fresh process."""
    row, peak = in_fresh_process(_solve, _converted(study))
    require(row["converged"], "the run converges")
    study.write("out_of_core_solve", [{**row, "peak_gb": peak / 1e9}])


def sweeps(study: Study) -> None:
    """The same sweeps in memory, from the cached store, and on two workers that read it."""
    store = sg.load(_converted(study))
    matrices = [matrix.tocsr() for matrix in store]
    study.write("out_of_core_sweeps", _compare(study, matrices, store, ["dask"], sweep_count=3))


def thin(study: Study) -> None:
    """As `sweeps`, with ten entries in a row, where moving the blocks weighs most."""
    P = sg.gallery.hub_graph(2000 if study.quick else 10**6, 1)
    with tempfile.TemporaryDirectory() as folder:
        rows = _compare(
            study, P, sg.to_disk(P, folder), list(ON_WORKERS), sweep_count=2 if study.quick else 6
        )
        study.write("out_of_core_thin", rows)


@dataclass
class _Sweeps:
    """What was seen of one back end."""

    seconds: list[float] = field(default_factory=list)
    own_cpu_seconds: float = 0.0
    """Of this process, over the same sweeps."""
    distance: float = math.nan

    def measure(self, K: Coefficients, count: int) -> None:
        """Time `count` sweeps after a first, which loads code and checks the store."""
        clocks = []

        def note(step: sg.Step) -> None:
            require(thread_count() == CORES, f"the solve has {CORES} threads")
            clocks.append((time.perf_counter(), time.process_time()))
            self.distance = step.distance
            if len(clocks) > count:
                raise _Enough

        options = {"method": "gears", "accelerate": False, "start": "random", "n_starts": 1, "rng": 0}
        with suppress(_Enough):
            sg.nearest(K, RANK, threads=CORES, callback=note, **options)
        wall, cpu = np.diff(clocks, axis=0).T
        self.seconds += wall.tolist()
        self.own_cpu_seconds += cpu.sum()

    @property
    def busy_cores(self) -> float:
        return self.own_cpu_seconds / sum(self.seconds)


class _Enough(Exception):
    """Ends a solve without the passes that would make its result."""


def _compare(
    study: Study, matrices: list[Any], store: Any, on_workers: list[str], sweep_count: int
) -> Iterator[Row]:
    local = {"memory": as_coefficients(matrices), "disk": as_coefficients(store)}
    seen, worker_peaks = {name: _Sweeps() for name in [*local, *on_workers]}, {}
    for _ in range(1 if study.quick else ROUNDS):  # in turns, so that a change in the load meets all alike
        for name, K in local.items():  # with no cluster open: even an idle one takes time from them
            seen[name].measure(K, sweep_count)
        with _cluster() as client:
            for name in on_workers:
                source, share_memory = ON_WORKERS[name]
                with closing(ClusterCoefficients(local[source], client, share_memory)) as K:
                    seen[name].measure(K, sweep_count)
                worker_peaks.setdefault(name, max(client.run(peak_memory).values()) / 1e9)
    baseline = seen["memory"]
    if not study.quick:
        require(
            baseline.busy_cores > LEAST_BUSY_CORES,
            f"the baseline keeps {CORES} cores busy, not {baseline.busy_cores:.2f}",
        )
    for name, sweeps in seen.items():
        require(math.isclose(sweeps.distance, baseline.distance, rel_tol=1e-10), f"{name} agrees with memory")
        yield {
            "back_end": name,
            "m": local["memory"].size,
            "entries": local["memory"].entry_count,
            "sweep_seconds": statistics.median(sweeps.seconds),
            "fastest": min(sweeps.seconds),
            "slowest": max(sweeps.seconds),
            "ratio_to_memory": statistics.median(sweeps.seconds) / statistics.median(baseline.seconds),
            "client_busy_cores": sweeps.busy_cores,
            "distance": sweeps.distance,
            "worker_peak_gb_so_far": worker_peaks.get(name, ""),
        }


@contextmanager
def _cluster() -> Iterator[Any]:
    """A client. The environment is put back, or later child processes would inherit Dask's one thread."""
    from distributed import Client, LocalCluster

    options = {"n_workers": CORES, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    default_threads = thread_count()
    with patch.dict(os.environ), LocalCluster(**options) as cluster, Client(cluster) as client:
        require(thread_count() == default_threads, "opening a cluster leaves the client its threads")
        yield client


def _write_graph(path: Path, edges: int, seed: int, probe: np.ndarray) -> np.ndarray:
    """A directed graph with hubs, as in `gallery.hub_graph`, unsorted. Returns its product with `probe`."""
    rng, size, image = np.random.default_rng(seed), len(probe), np.zeros_like(probe)
    with open(path, "wb") as file:
        file.write(f"%%MatrixMarket matrix coordinate real general\n{size} {size} {edges}\n".encode())
        for done in range(0, edges, EDGES_PER_WRITE):
            count = min(EDGES_PER_WRITE, edges - done)
            ends = tuple((size * rng.random(count) ** skewness).astype(np.int32) for skewness in (3, 2))
            piece, text = sp.coo_array((rng.standard_normal(count), ends), shape=(size, size)), BytesIO()
            image += piece @ probe
            scipy.io.mmwrite(text, piece, symmetry="general")
            text.seek(0)
            while text.readline().startswith(b"%"):  # skip the header, up to and with the size line
                pass
            file.write(text.read())
    return image


def _convert(paths: list[Path], folder: Path) -> float:
    warnings.filterwarnings("ignore", ".*listed more than once")  # as edges between hubs are
    return timed(
        lambda: sg.convert(paths, folder, memory_limit=MEMORY_LIMIT, overwrite=True, progress=False)
    )[0]


def _solve(folder: Path) -> Row:
    seconds, result = timed(
        lambda: sg.nearest(sg.load(folder), RANK, structure="skew", memory_limit=MEMORY_LIMIT)
    )
    figures = {name: getattr(result, name) for name in ("rank", "converged", "distance", "skew_distance")}
    return {**figures, "sweeps": len(result.history), "seconds": seconds}


def _converted(study: Study) -> Path:
    if not _store_folder(study).exists():
        convert(study)
    return _store_folder(study)


def _store_folder(study: Study) -> Path:
    scratch = Path(os.environ.get("SPARSE_GEARS_SCRATCH") or _temporary_folder().name)
    scratch.mkdir(parents=True, exist_ok=True)
    return scratch / ("quick-store" if study.quick else "store")


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    """Deleted when the process ends."""
    return tempfile.TemporaryDirectory(prefix="sparse-gears-")


def _gigabytes(paths: list[Path]) -> float:
    return sum(path.stat().st_size for path in paths) / 1e9


if __name__ == "__main__":
    run_study(__doc__, {"convert": convert, "solve": solve, "sweeps": sweeps, "thin": thin})
