"""Sparse changes: time and memory against size, and a fault that is hidden in a large mesh."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

import sparse_gears as sg

from .harness import Row, Study, in_fresh_process, require, run_study, timed
from .kernel_route import convection_diffusion, mechanism

_NOISE = 1e-3  # by which a column differs from its neighbour, entry by entry


def chain(rows: int) -> list:
    return mechanism(rows // 2)


def mesh_matrix(rows: int) -> list:
    return convection_diffusion(round(rows**0.5))[:1]


def mesh_with_repeated_column(rows: int) -> list:
    """In random units, over eight decades."""
    rng, P = np.random.default_rng(0), convection_diffusion(round(rows**0.5))
    size = P[0].shape[0]
    copying = sp.lil_array(sp.eye_array(size))
    copying[size // 3, size // 3], copying[size // 3 + 1, size // 3] = 0, 1
    left, right = (sp.diags_array(10 ** rng.uniform(-4, 4, size)) for _ in range(2))
    P = [sp.coo_array(left @ matrix @ sp.csr_array(copying) @ right) for matrix in P]
    for matrix in P:
        matrix.data *= 1 + _NOISE * rng.standard_normal(matrix.nnz) * (matrix.col == size // 3)
    return list(map(sp.csr_array, P))


def _solve(make, rows: int, posed: dict) -> Row:
    posed = {"structure": "general", **posed}
    sg.distance_to_singularity(make(400), **posed | {"max_kernel_degree": 0})  # compiles
    P = make(rows)
    seconds, result = timed(lambda: sg.distance_to_singularity(P, **posed))
    require(sg.verify(P, result), "the answer is valid")
    require(make is not mesh_with_repeated_column or result.distance < 3 * _NOISE, "the column is found")
    return {
        "problem": make.__name__,
        "changes": result.changes,
        "m": result.size,
        "distance": result.distance,
        "kernel_degree": result.kernel_degree,
        "changed_entries": sum(matrix.nnz for matrix in result.perturbation.tosparse()),
        "stop_reason": result.stop_reason,
        "seconds": seconds,
    }


def sizes(study: Study) -> None:
    def rows() -> Iterator[Row]:
        cases = [
            (make, 10**power, {"pattern": True}) for make in (chain, mesh_matrix) for power in range(3, 7)
        ]
        cases.append((mesh_with_repeated_column, 10**5, {"weights": "entrywise"}))
        if study.quick:
            yield _solve(mesh_with_repeated_column, 36, {"weights": "entrywise", "max_kernel_degree": 0})
        for case in () if study.quick else cases:
            row, peak = in_fresh_process(_solve, *case)
            yield row | {"peak_mb": peak / 1e6}

    study.write("structures_sizes", rows())


if __name__ == "__main__":
    run_study(__doc__, {"sizes": sizes})
