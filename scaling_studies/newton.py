"""Newton's method for the skew distance to singularity: its growth with the size, and against GEARS."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

import sparse_gears as sg

from .harness import Row, Study, in_fresh_process, require, run_study, timed


def against_gears(study: Study) -> None:
    """A random input of degree 2, at rank m − 2 and just under it. Each method gets one start."""
    size = 14 if study.quick else 100
    P = sg.gallery.random_skew(size, 2)

    def rows() -> Iterator[Row]:
        for rank in size - 2, size - 4:
            for method in "newton", "gears":
                sg.nearest(P, rank, method=method, n_starts=1, callback=lambda step: step.iteration > 20)
                result = sg.nearest(P, rank, method=method, n_starts=1)
                require(sg.verify(P, result), "the result verifies")
                yield {
                    "m": size,
                    "rank": rank,
                    "method": method,
                    "distance": result.distance,
                    "steps": result.iterations,
                    "seconds": result.seconds,
                }

    study.write("newton_against_gears", rows())


def meshes(study: Study) -> None:
    """Where a constant kernel is nearly the minimum, the default must lose little time on Newton's method."""

    def rows() -> Iterator[Row]:
        for n in [4] if study.quick else [10, 14, 18, 22, 30]:
            P = sg.gallery.convection(n)
            result, kernel = sg.distance_to_singularity(P), sg.distance_to_singularity(P, method="kernel")
            require(sg.verify(P, result), "the result verifies")
            yield {
                "case": f"convection({n})",
                "distance": result.distance,
                "method": result.method,
                "seconds": result.seconds,
                "kernel_route_seconds": kernel.seconds,
                "lower_bound": sg.lower_bound(P, n * n - 2),
            }

    _compile()
    study.write("newton_meshes", rows())


def sizes(study: Study) -> None:
    """Real random inputs of degree 2, each in a process of its own. The largest also against QZ."""
    ladder = [12, 16, 20] if study.quick else [100, 200, 400, 1000]
    rows = [_measured(m, 2) for m in ladder]
    pencil = _companion_pencil(sg.gallery.random_skew(ladder[-1], 2))
    rows[-1]["qz_seconds"] = timed(lambda: scipy.linalg.eigvals(*pencil))[0]
    rows[-1]["fitted_exponent"] = np.polyfit(np.log(ladder), np.log([row["seconds"] for row in rows]), 1)[0]
    study.write("newton_sizes", rows)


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
        "linearizations": sum(step.inner_iterations for step in steps if step.kind == "newton"),
    }


def _companion_pencil(P: list) -> tuple:
    zero, identity = np.zeros_like(P[0]), np.eye(len(P[0]))
    return np.block([[zero, identity], [-P[0], -P[1]]]), np.block([[identity, zero], [zero, P[2]]])


def _compile(small_only: bool = False) -> None:
    for size, field in [(6, "real"), (6, "complex"), (14, "real"), *[(120, "real")] * (not small_only)]:
        sg.distance_to_singularity(sg.gallery.random_skew(size, 2, field=field), n_starts=1)


if __name__ == "__main__":
    run_study(__doc__, {"gears": against_gears, "meshes": meshes, "sizes": sizes})
