"""Each feature through each interface, beside a plain baseline, to find the corners that are slow.

The inputs are of kinds that no other study uses: a citation graph at low rank, and a heat pipe for the
distance to singularity. Each comes small and large, and real and complex.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg

from .harness import Row, Study, require, run_study, timed

_RANK = 8
_LARGEST_DENSE = 3000  # rows, up to which the input is also passed as arrays
_BLINK = 0.01  # seconds, added to both sides of a ratio, since nobody waits for less
_MAY_BE_COMPILING = 5  # seconds; a shorter first call is made again

Comparison = tuple[str, Callable[[], Any], str, float]
"""A feature, its call, the name of its baseline, and the baseline's seconds."""


def citations(size: int, field: str) -> list[sp.csr_array]:
    """A skew pencil of two periods, in which each paper cites five earlier ones, and old ones the most."""
    rng, pencil = np.random.default_rng(size), []
    for _ in range(2):
        citing = np.repeat(np.arange(size), 5)
        cited = (citing * rng.random(len(citing)) ** 4).astype(int)
        weights = rng.random(len(citing)) + (1j * rng.random(len(citing)) if field == "complex" else 0)
        counts = sp.csr_array((weights, (citing, cited)), shape=(size, size))
        pencil.append(counts - counts.T)
    return pencil


def heat_pipe(size: int, field: str) -> list[sp.csr_array]:
    """A − λE for heat in a flow along a pipe whose wall has random conductances and capacities."""
    rng = np.random.default_rng(size)
    loss = 0.05 + rng.random(size) + (0.3j if field == "complex" else 0)
    ones = np.ones(size - 1)
    A = sp.diags_array([1.3 * ones, -2 - loss, 0.7 * ones], offsets=[-1, 0, 1])
    return [sp.csr_array(A), sp.diags_array(-0.5 - rng.random(size), format="csr")]


def _other_forms(P: list[sp.csr_array], folder: Path) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """The same input in each other storage, with the keywords that the manual advises for it."""
    if P[0].shape[0] <= _LARGEST_DENSE:
        yield "dense", [coefficient.toarray() for coefficient in P], {}
    norm = np.linalg.norm([np.linalg.norm(coefficient.data) for coefficient in P])
    yield "operators", [aslinearoperator(coefficient) for coefficient in P], {"norm": norm}
    yield "store", sg.to_disk(P, folder / "store"), {}


def _seconds(work: Callable[[], Any]) -> float:
    """Of a second call, so that nothing is compiled or read from the disk for the first time."""
    work()
    return timed(work)[0]


def _command(*words: Any) -> None:
    subprocess.run([sys.executable, "-m", "sparse_gears", *map(str, words)], check=True, capture_output=True)


def _on_a_result(
    P: list[sp.csr_array], result: sg.Result, solve: float, folder: Path
) -> Iterator[Comparison]:
    require(sg.verify(P, result), "the result verifies")
    yield "verify", partial(sg.verify, P, result), "the solve", solve
    yield "lower_bound", partial(sg.lower_bound, P, result.rank), "the solve", solve
    for path in folder / "result.npz", folder / "result.mat":
        yield f"save {path.suffix}", partial(result.save, path), "the solve", solve
        yield f"load_result {path.suffix}", partial(sg.load_result, path), "the solve", solve
    block = np.ones((result.size, 4))
    one_pass = _seconds(lambda: [coefficient @ block for coefficient in P])
    yield "S(λ) @ block", lambda: result.polynomial(0.5) @ block, "a pass over P", one_pass


def _low_rank(P: list[sp.csr_array], folder: Path) -> Iterator[Comparison]:
    result = sg.nearest(P, _RANK)
    solve = timed(partial(sg.nearest, P, _RANK))[0]
    for name, form, keywords in _other_forms(P, folder):
        yield f"nearest, {name}", partial(sg.nearest, form, _RANK, **keywords), "sparse input", solve
    yield "distance_curve, 4 ranks", partial(sg.distance_curve, P, range(2, _RANK + 1, 2)), "the solve", solve
    yield from _on_a_result(P, result, solve, folder)

    writers = {
        ".mtx": scipy.io.mmwrite,
        ".npz": sp.save_npz,
        ".mat": lambda path, A: scipy.io.savemat(path, {"A": A}),
    }
    readers = {".mtx": scipy.io.mmread, ".npz": sp.load_npz, ".mat": scipy.io.loadmat}
    for suffix, write in writers.items():
        path = folder / f"A{suffix}"
        write(path, P[0])
        yield (
            f"load {suffix}",
            partial(sg.load, path),
            "SciPy's reader",
            _seconds(partial(readers[suffix], path)),
        )
    yield _as_command(P, folder, solve, "nearest", "--rank", _RANK)


def _singularity(P: list[sp.csr_array], folder: Path) -> Iterator[Comparison]:
    result = sg.distance_to_singularity(P)
    solve = timed(partial(sg.distance_to_singularity, P))[0]
    for name, form, keywords in _other_forms(P, folder):
        call = partial(sg.distance_to_singularity, form, **keywords)
        yield f"distance_to_singularity, {name}", call, "sparse input", solve
    yield from _on_a_result(P, result, solve, folder)
    yield "diagnose", partial(sg.diagnose, P), "the solve", solve
    yield _as_command(P, folder, solve, "singular")


def _as_command(P: list[sp.csr_array], folder: Path, solve: float, *words: Any) -> Comparison:
    paths = [folder / f"P{power}.npz" for power in range(len(P))]
    for path, coefficient in zip(paths, P, strict=True):
        sp.save_npz(path, coefficient, compressed=False)
    imports = _seconds(partial(subprocess.run, [sys.executable, "-c", "import numba, scipy.sparse.linalg"]))
    call = partial(_command, words[0], *paths, *words[1:])
    return f"sparse-gears {words[0]}", call, "the solve, and importing Numba and SciPy", solve + imports


def _rows(
    make: Callable[..., Any], compare: Callable[..., Any], sizes: list[int], quick: bool
) -> Iterator[Row]:
    for size in sizes:
        for field in ["real"] if quick else ["real", "complex"]:
            with tempfile.TemporaryDirectory() as folder:
                for feature, call, baseline, baseline_seconds in compare(make(size, field), Path(folder)):
                    seconds = timed(call)[0]
                    if seconds < _MAY_BE_COMPILING and not quick:
                        seconds = timed(call)[0]
                    yield {
                        "rows": size,
                        "field": field,
                        "feature": feature,
                        "seconds": seconds,
                        "baseline": baseline,
                        "baseline_seconds": baseline_seconds,
                        "ratio": (seconds + _BLINK) / (baseline_seconds + _BLINK),
                    }


def low_rank(study: Study) -> None:
    sizes = [60] if study.quick else [500, 200_000]
    study.write("interfaces_low_rank", _rows(citations, _low_rank, sizes, study.quick))


def singularity(study: Study) -> None:
    sizes = [6] if study.quick else [20, 20_000]
    study.write("interfaces_singularity", _rows(heat_pipe, _singularity, sizes, study.quick))


if __name__ == "__main__":
    run_study(__doc__, {"low-rank": low_rank, "singularity": singularity})
