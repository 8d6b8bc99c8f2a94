"""One skew pencil of 10⁶ rows, solved, bounded and verified under ever lower memory limits.

    python -m scaling_studies.limits

The pencil is read from a store, as on a machine that has no room for it. Each limit gets a fresh process, and
the last row is the first limit that is refused, with the least that would serve. The `_mb` of a step is the
most that it allocates at once. `peak_mb` is that of the whole process, with the interpreter and libraries.
"""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import sparse_gears as sg

from .harness import Row, Study, peak_memory, require, run_study, timed, with_allocation

RANK = 10
LIMITS_MB = 2000, 1000, 700, 500, 350, 250
BOUND_SECONDS = 30
"""So that the study ends within minutes. `bound_method` says if the search was cut off."""


def _measured(row: Row, step: str, work: Callable[[], Any]) -> Any:
    """The value of `work`. Its time and memory go into `row`."""
    (seconds, value), allocated = with_allocation(lambda: timed(work))
    row |= {f"{step}_seconds": seconds, f"{step}_mb": allocated / 1e6}
    return value


def _solve_and_verify(row: Row, P: Any, limit: int) -> None:
    result = _measured(row, "solve", lambda: sg.nearest(P, RANK, memory_limit=limit))
    row |= {"distance": result.distance, "converged": result.converged}
    require(_measured(row, "verify", lambda: sg.verify(P, result, memory_limit=limit)), "the result verifies")


def _within(folder: Path, megabytes: float) -> Row:
    """For a fresh process."""
    sg.nearest(sg.gallery.hub_graph(1000, 1), RANK)  # loads the compiled code
    P, limit = sg.load(folder), int(1e6 * megabytes)
    row: Row = {"rows": P[0].shape[0], "limit_mb": megabytes}
    try:
        _solve_and_verify(row, P, limit)
    except sg.MemoryLimitError as refusal:
        return row | {"refusal": str(refusal)}
    limits = {"memory_limit": limit, "time_limit": BOUND_SECONDS}
    bound = _measured(row, "bound", lambda: sg.bound_details(P, RANK, **limits))
    require(bound.distance <= row["distance"], "the bound is under the distance")
    return row | {"lower_bound": bound.distance, "bound_method": bound.method, "peak_mb": peak_memory() / 1e6}


def falling_limits(study: Study) -> None:
    def rows(folder: Path) -> Iterator[Row]:
        for megabytes in (4, 0.1) if study.quick else LIMITS_MB:
            row = study.isolated(_within, folder, megabytes)
            yield row
            if "refusal" in row:
                return

    with tempfile.TemporaryDirectory() as scratch:
        store = sg.to_disk(sg.gallery.hub_graph(3000 if study.quick else 10**6, 1), Path(scratch) / "store")
        study.write("limits", rows(store.folder))


if __name__ == "__main__":
    run_study(__doc__, {"limits": falling_limits})
