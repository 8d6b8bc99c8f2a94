"""Bounded rank without structure, on a rectangular sparse pencil: speed, growth, and a store.

    python -m scaling_studies.general_ranks

The peer solves an easier problem: the leading singular vectors of each coefficient alone, as in `low_rank`.
Both sides are timed at two accuracies. The *shortfall* is the share by which a run captures less of ‖P‖² than
a long one does. The largest size of `growth` needs about 15 GB.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import sparse_gears as sg

from .harness import Row, Study, peak_memory, require, run_study, timed, with_allocation
from .low_rank import fastest_svds

RANK = 10
ITEMS_PER_USER = 0.4
RATINGS_PER_USER = 5
LONG_RUN_TOL = 1e-9


def ratings(users: int, per_user: int = RATINGS_PER_USER) -> list[sp.csr_array]:
    """Centred ratings in two periods. Their count goes as n^(−2/3) for user n, and n^(−1/2) for item n."""
    rng, items = np.random.default_rng(0), int(ITEMS_PER_USER * users)
    activity = np.diff(np.linspace(0, 1, users + 1) ** (1 / 3))
    pencil = []
    for _ in range(2):
        indptr = np.r_[0, np.cumsum(rng.poisson(per_user * users * activity))].astype(np.int32)
        rated = (items * rng.power(0.5, indptr[-1])).astype(np.int32)
        period = sp.csr_array((rng.standard_normal(len(rated)), rated, indptr), shape=(users, items))
        period.sum_duplicates()
        pencil.append(period)
    return pencil


def _share(result: sg.Result) -> float:
    """Of ‖P‖², captured by S."""
    return 1 - (result.distance / result.skew_norm) ** 2


def _megabytes(P: list[sp.csr_array]) -> float:
    return sum(A.data.nbytes + A.indices.nbytes + A.indptr.nbytes for A in P) / 1e6


def _load_compiled_code() -> None:
    sg.nearest(ratings(5000), RANK)


def against_svds(study: Study) -> None:
    _load_compiled_code()
    P = ratings(1000 if study.quick else 10**6)
    best = _share(sg.nearest(P, RANK, tol=LONG_RUN_TOL))

    def rows() -> Iterator[Row]:
        for accuracy, tol in (1e-3, 1e-4), (1e-6, None):
            seconds, result = timed(lambda tol=tol: sg.nearest(P, RANK, tol=tol))
            require(sg.verify(P, result), "the result verifies")
            require(_share(result) > (1 - 1e-3) * best, "it captures what a long run does")
            peer = fastest_svds(P, RANK, accuracy)
            yield {
                "rows": result.size,
                "accuracy": accuracy,
                "tol": tol or "default",
                "share": _share(result),
                "shortfall": 1 - _share(result) / best,
                "seconds": seconds,
                **peer,
                "of_svds": seconds / peer["svds_seconds"],
            }

    study.write("general_ranks", rows())


def _solve(users: int) -> Row:
    """For a fresh process."""
    _load_compiled_code()
    P = ratings(users)
    seconds, result = timed(lambda: sg.nearest(P, RANK))
    require(result.converged, "the solve converges")
    return {
        "rows": users,
        "input_mb": _megabytes(P),
        "share": _share(result),
        "seconds": seconds,
        "peak_mb": peak_memory() / 1e6,
    }


def growth(study: Study) -> None:
    sizes = [1000] if study.quick else [10**4, 10**5, 10**6, 10**7]
    study.write("general_ranks_growth", (study.isolated(_solve, users) for users in sizes))


def _solve_from(folder: Path) -> Row:
    """For a fresh process. Unlike `peak_mb`, `allocated_mb` leaves out the interpreter and its libraries."""
    _load_compiled_code()
    store = sg.load(folder)
    (seconds, result), allocated = with_allocation(lambda: timed(lambda: sg.nearest(store, RANK)))
    peak = peak_memory()
    require(result.converged and sg.verify(store, result), "the solve converges, and verifies")
    return {
        "answer_mb": (result.L.nbytes + result.R.nbytes) / 1e6,
        "share": _share(result),
        "seconds": seconds,
        "allocated_mb": allocated / 1e6,
        "peak_mb": peak / 1e6,
    }


def from_a_store(study: Study) -> None:
    """With five ratings a user the answer is larger than the input, so a second input has longer rows."""
    inputs = [(1000, RATINGS_PER_USER)] if study.quick else [(10**6, RATINGS_PER_USER), (100_000, 200)]

    def rows() -> Iterator[Row]:
        for users, per_user in inputs:
            with tempfile.TemporaryDirectory() as scratch:
                P = ratings(users, per_user)
                described = {"rows": users, "per_row": per_user, "input_mb": _megabytes(P)}
                folder = sg.to_disk(P, scratch).folder
                del P
                yield described | study.isolated(_solve_from, folder)

    study.write("general_ranks_store", rows())


if __name__ == "__main__":
    run_study(__doc__, {"svds": against_svds, "growth": growth, "store": from_a_store})
