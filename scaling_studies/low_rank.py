"""Low rank on graphs and meshes, beside the fastest truncated SVD, and from a store and a cluster.

    python -m scaling_studies.low_rank

The peer solves an easier problem: the leading singular vectors of each coefficient alone. For each it gets
its best solver, at the loosest tolerance that gives the sum of the leading squared values to ACCURACY. We
must capture as much, to the same accuracy, as a run with a tighter tolerance from a random start does.
"""

import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, svds

import sparse_gears as sg

from .harness import Row, Study, in_fresh_process, peak_memory, require, run_study, timed

ACCURACY = 1e-6
TOLERANCES = 1e-1, 3e-2, 1e-2, 1e-3, 1e-4, 1e-6
PROPACK_NUMBERS = 150_000_000
"""In each of its two Lanczos bases, which it allocates whole. That is 150 steps at 10⁶ rows."""

Polynomial = list[sp.csr_array]


def payments(accounts: int, degree: int) -> Polynomial:
    """Net payments at each lag between lasting partners, whose activity follows Zipf's law."""
    rng = np.random.default_rng(0)
    activity = np.arange(1, accounts + 1) ** -0.9
    payers, payees = rng.choice(accounts, (2, 4 * accounts), p=activity / activity.sum())
    usual = rng.lognormal(0, 0.7, len(payers))
    coefficients = []
    for lag in range(degree + 1):
        is_paid = rng.random(len(usual)) < 0.7
        amounts = 0.7**lag * usual[is_paid] * rng.lognormal(0, 0.8, np.count_nonzero(is_paid))
        paid = sp.csr_array((amounts, (payers[is_paid], payees[is_paid])), shape=(accounts, accounts)).log1p()
        coefficients.append(sp.csr_array(paid - paid.T).sorted_indices())
    return coefficients


def _captured(result: sg.Result) -> float:
    return result.skew_norm**2 - result.skew_distance**2


def _solve(make: Callable[..., Polynomial], arguments: tuple[int, ...], rank: int) -> Row:
    """For a fresh process. The first of three solves loads the compiled code."""
    P = make(*arguments)
    times, steps = [], []
    for _ in range(3):
        result, steps = None, []  # so that the peak is that of one solve
        began = time.perf_counter()
        result = sg.nearest(P, rank, callback=steps.append)
        times.append(time.perf_counter() - began)
    assert result is not None
    require(result.converged, "the solve converges")
    return {
        "rows": result.size,
        "share": _captured(result) / result.skew_norm**2,
        "passes": sum(step.passes for step in steps),
        "seconds": min(times),
        "peak_gb": peak_memory() / 1e9,
    }


def _until(matrix: sp.csr_array, deadline: float) -> LinearOperator:
    transpose = matrix.T

    def times(vector: np.ndarray) -> np.ndarray:
        if time.perf_counter() > deadline:
            raise TimeoutError
        return matrix @ vector

    return LinearOperator(matrix.shape, times, transpose.dot, dtype=matrix.dtype)


def _svds_seconds(
    matrix: sp.csr_array, rank: int, truth: float, accuracy: float, solver: str, to_beat: float
) -> tuple[float, float]:
    """The time and the loosest tolerance that is accurate. The time is infinite if there is none, or it is
    over `to_beat`."""
    for tol in TOLERANCES:
        began = time.perf_counter()
        try:
            if solver == "propack":
                steps = min(*matrix.shape, 2000, PROPACK_NUMBERS // max(matrix.shape))
                values = svds(matrix, rank, tol=tol, solver=solver, maxiter=steps, rng=0)[1]
            else:
                values = svds(_until(matrix, began + to_beat), rank, tol=tol, solver=solver, rng=0)[1]
        except (TimeoutError, np.linalg.LinAlgError):
            break
        if math.isclose(np.sum(values**2), truth, rel_tol=accuracy):
            return time.perf_counter() - began, tol
    return math.inf, 0.0


def fastest_svds(P: Polynomial, rank: int, accuracy: float) -> Row:
    seconds, choices = 0.0, []
    for matrix in P:
        # For one matrix, S is its truncated SVD.
        truth = _captured(sg.nearest(matrix, rank, tol=accuracy / 100))
        best, choice = math.inf, ""
        for solver in "propack", "arpack":
            taken, tol = _svds_seconds(matrix, rank, truth, accuracy, solver, best)
            if taken < best:
                best, choice = taken, f"{solver} {tol:g}"
        require(choice, "svds agrees with us on a single matrix")
        seconds += best
        choices.append(choice)
    return {"svds_seconds": seconds, "svds_choices": "; ".join(choices)}


def against_svds(study: Study) -> None:
    hub, mesh = sg.gallery.hub_graph, sg.gallery.convection
    inputs: list[tuple[Callable[..., Polynomial], tuple[int, ...], int]] = [
        (hub, (10**6, 1), 10),
        (hub, (300_000, 2), 10),
        (payments, (300_000, 2), 10),
        (mesh, (100,), 40),
        (mesh, (300,), 10),
    ]
    if study.quick:
        inputs = [(payments, (1000, 2), 4), (mesh, (20,), 4)]

    def rows() -> Iterator[Row]:
        for make, arguments, rank in inputs:
            P = make(*arguments)
            # This also compiles, which would take memory in the fresh process.
            sg.nearest(P, rank)
            careful = sg.nearest(P, rank, start="random", method="gears-svd", tol=ACCURACY / 100)
            ours = (
                _solve(make, arguments, rank)
                if study.quick
                else in_fresh_process(_solve, make, arguments, rank)[0]
            )
            shortfall = 1 - ours["share"] * careful.skew_norm**2 / _captured(careful)
            require(shortfall < ACCURACY, "the default captures what a careful run does")
            peer = fastest_svds(P, rank, ACCURACY)
            name = f"{make.__name__}({', '.join(map(str, arguments))})"
            ratio = ours["seconds"] / peer["svds_seconds"]
            yield {"input": name, "rank": rank, **ours, "shortfall": shortfall, **peer, "of_svds": ratio}

    study.write("low_rank", rows())


def back_ends(study: Study) -> None:
    """The start from the heaviest rows against a random one: passes saved are time saved on any back end."""
    from distributed import Client, LocalCluster

    P, rank = sg.gallery.hub_graph(2000 if study.quick else 500_000, 1), 10
    in_memory = sg.nearest(P, rank)

    def rows(name: str, source: Any, **options: Any) -> Iterator[Row]:
        sg.nearest(source, rank, callback=lambda step: step.iteration == 2, **options)  # loads the code
        for start, label in ("spectral", "heaviest rows"), ("random", "random"):
            seconds, result = timed(lambda start=start: sg.nearest(source, rank, start=start, **options))
            require(math.isclose(_captured(result), _captured(in_memory), rel_tol=ACCURACY), "all agree")
            passes = sum(step.passes for step in result.history)
            yield {
                "back_end": name,
                "rows": result.size,
                "start": label,
                "passes": passes,
                "seconds": seconds,
            }

    def all_rows() -> Iterator[Row]:
        yield from rows("memory", P)
        with tempfile.TemporaryDirectory() as folder:
            store = sg.to_disk(P, Path(folder) / "store")
            yield from rows("store", store)
            layout = {"n_workers": 2, "threads_per_worker": 1}
            with (
                patch.dict(os.environ),  # Dask writes its thread counts there.
                LocalCluster(host="127.0.0.1", dashboard_address=None, **layout) as cluster,
                Client(cluster) as client,
            ):
                yield from rows("store on a cluster", store, client=client)

    study.write("low_rank_back_ends", all_rows())


if __name__ == "__main__":
    run_study(__doc__, {"svds": against_svds, "back_ends": back_ends})
