"""Inputs that exceed memory: converting and solving one, and a sweep from disk and on two Dask workers.

The input is a pencil in over 4 GB of Matrix Market text. It takes 10 GB of scratch space, which is deleted at
the end. To share the store between separate runs of the parts, name a folder to keep in SPARSE_GEARS_SCRATCH.
"""

import math
import os
import statistics
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from io import BytesIO
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import sparse_gears as sg
from sparse_gears.coefficients.intake import as_coefficients

from .harness import Row, Study, in_fresh_process, peak_memory, require, run_study, timed

RANK = 4
MEMORY_LIMIT = "800MB"
EDGES_PER_WRITE = 1 << 22
ROUNDS, SWEEPS = 2, 4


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
    study.write("out_of_core_sweeps", _compare([matrix.tocsr() for matrix in store], store))


def thin(study: Study) -> None:
    """As `sweeps`, with ten entries in a row, where sending the blocks weighs most."""
    P = sg.gallery.hub_graph(2000 if study.quick else 10**6, 1)
    with tempfile.TemporaryDirectory() as folder:
        study.write("out_of_core_thin", _compare(P, sg.to_disk(P, folder)))


def _compare(matrices: list[Any], store: Any) -> Iterator[Row]:
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        closing(as_coefficients(store, client=client)) as on_workers,
    ):
        back_ends = {"memory": as_coefficients(matrices), "disk": as_coefficients(store), "dask": on_workers}
        times: dict[str, list[float]] = {name: [] for name in back_ends}
        distances = {}
        for _ in range(ROUNDS):  # in turns, so that a change in the machine's load meets all alike
            for name, K in back_ends.items():
                with warnings.catch_warnings(action="ignore", category=sg.ConvergenceWarning):
                    result = sg.nearest(
                        K, RANK, method="gears", accelerate=False, start="random", n_starts=1, max_iter=SWEEPS
                    )
                times[name] += [step.seconds - last.seconds for last, step in pairwise(result.history)]
                distances[name] = result.distance
        worker_peak = max(client.run(peak_memory).values())
    for name, K in back_ends.items():
        require(
            math.isclose(distances[name], distances["memory"], rel_tol=1e-10), f"{name} agrees with memory"
        )
        yield {
            "back_end": name,
            "m": K.size,
            "entries": K.entry_count,
            "sweep_seconds": statistics.median(times[name]),
            "fastest": min(times[name]),
            "slowest": max(times[name]),
            "ratio_to_memory": statistics.median(times[name]) / statistics.median(times["memory"]),
            "distance": distances[name],
            "worker_peak_gb": worker_peak / 1e9 if name == "dask" else "",
        }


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
    seconds, result = timed(lambda: sg.nearest(sg.load(folder), RANK, memory_limit=MEMORY_LIMIT))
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
