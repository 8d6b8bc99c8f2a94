"""Newton's method for the skew distance to singularity, against the last release without it."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import scipy.linalg

import sparse_gears as sg

from .harness import Row, Study, in_fresh_process, require, run_study, timed
from .release import release

_BATCHES = 6  # of small cases, in which the two sides take turns
_RELEASE_SECONDS = 15  # on meshes its ALS takes minutes; it is cut off, and marked so


def against_release(study: Study) -> None:
    """Random inputs of degree 2, at rank m − 2 and just under it, and the paper's 72 small ones."""
    size = 14 if study.quick else 200
    P = sg.gallery.random_skew(size, 2)
    shapes = (
        product([4], [1], ["real"], [0])
        if study.quick
        else product([4, 6, 8], [1, 2, 3], ["real", "complex"], range(4))
    )
    small = [
        sg.gallery.random_skew(m, d, field=field, rng=seed) for seed, (m, d, field, _) in enumerate(shapes)
    ]

    def rows() -> Iterator[Row]:
        with release(study.quick) as earlier:
            for rank, repeats in (size - 2, 2), (size - 4, 1):
                # The machine's speed drifts, so our runs stand on both sides of the release's long one.
                results = [sg.nearest(P, rank) for _ in range(repeats)]
                (before,) = earlier.solve(("nearest", (P, rank), {}))
                results += [sg.nearest(P, rank) for _ in range(repeats)]
                require(
                    results[0].converged and sg.verify(P, results[0]), "the result converges and verifies"
                )
                require(results[0].distance < 1.005 * before["distance"], "it is as near as the release's")
                yield _compared(f"{size} rows, rank {rank}", results, [before], len(results))
            results, befores = [], []
            for batch in (small[first::_BATCHES] for first in range(min(_BATCHES, len(small)))):
                befores += earlier.solve(*(("distance_to_singularity", (Q,), {}) for Q in batch))
                results += [sg.distance_to_singularity(Q) for Q in batch]
            for result, before in zip(results, befores, strict=True):
                require(result.distance < before["distance"] * (1 + 1e-6), "no small case is further")
            yield _compared(f"{len(small)} small cases, in all", results, befores)

    _compile()
    study.write("newton_release", rows())


def meshes(study: Study) -> None:
    """Where a constant kernel is nearly the minimum, the default must lose little time on Newton's method."""

    def rows() -> Iterator[Row]:
        with release(study.quick) as earlier:
            for n in [4] if study.quick else [10, 14, 18, 22, 30]:
                P = sg.gallery.convection(n)
                (before,) = earlier.solve(("distance_to_singularity", (P,), {"time_limit": _RELEASE_SECONDS}))
                result, kernel = sg.distance_to_singularity(P), sg.distance_to_singularity(P, method="kernel")
                require(sg.verify(P, result), "the result verifies")
                require(result.distance < 1.005 * before["distance"], "it is as near as the release's")
                yield _compared(f"convection({n})", [result], [before]) | {
                    "kernel_route_seconds": kernel.seconds,
                    "lower_bound": sg.lower_bound(P, n * n - 2),
                }

    _compile()
    study.write("newton_meshes", rows())


def sizes(study: Study) -> None:
    """Real random inputs of degree 2, each in a process of its own. The largest also against QZ."""
    ladder = [12, 16, 20] if study.quick else [100, 200, 400, 1000]
    rows = [_measured(m, 2) for m in ladder]
    rows[-1]["qz_seconds"] = timed(
        lambda: scipy.linalg.eigvals(*_companion_pencil(sg.gallery.random_skew(ladder[-1], 2)))
    )[0]
    exponent = np.polyfit(np.log(ladder), np.log([row["seconds"] for row in rows]), 1)[0]
    study.write("newton_sizes", [*rows[:-1], rows[-1] | {"fitted_exponent": exponent}])


def pencil(study: Study) -> None:
    """The largest size that the default gives to Newton's method, about."""
    study.write("newton_pencil", [_measured(20 if study.quick else 2000, 1)])


def _compared(case: str, results: list[sg.Result], befores: list[Row], repeats: int = 1) -> Row:
    seconds, seconds_before = sum(r.seconds for r in results) / repeats, sum(b["seconds"] for b in befores)
    return {
        "case": case,
        "distance": sum(result.distance for result in results) / repeats,
        "method": results[0].method,
        "seconds": seconds,
        "release_distance": sum(before["distance"] for before in befores),
        "release_seconds": seconds_before,
        "release_converged": all(before["converged"] for before in befores),
        "times_sooner": seconds_before / seconds,
    }


def _measured(size: int, degree: int) -> Row:
    row, peak = in_fresh_process(_solve, size, degree)
    return row | {"peak_gb": peak / 1e9}


def _solve(size: int, degree: int) -> Row:
    _compile(small_only=size < 100)
    P, steps = sg.gallery.random_skew(size, degree), []
    result = sg.distance_to_singularity(P, callback=steps.append)
    require(result.method == "newton" and result.converged, "Newton's method converges")
    require(sg.verify(P, result), "the result verifies")
    return {
        "m": size,
        "degree": degree,
        "distance": result.distance,
        "seconds": result.seconds,
        "starts": result.starts,
        "linearizations": sum(step.inner_iterations for step in steps),
    }


def _companion_pencil(P: list) -> tuple:
    zero, identity = np.zeros_like(P[0]), np.eye(len(P[0]))
    return np.block([[zero, identity], [-P[0], -P[1]]]), np.block([[identity, zero], [zero, P[2]]])


def _compile(small_only: bool = False) -> None:
    for size, field in [(6, "real"), (6, "complex"), (14, "real"), *[(120, "real")] * (not small_only)]:
        sg.distance_to_singularity(sg.gallery.random_skew(size, 2, field=field), n_starts=1)


if __name__ == "__main__":
    run_study(__doc__, {"release": against_release, "meshes": meshes, "sizes": sizes, "pencil": pencil})
