"""Low rank on circuits, chains and meshes, whose singular values are clustered, against the release and svds.

    python -m scaling_studies.clustered

`svds` runs on each coefficient of K that is not zero, at the loosest tolerance that gives the sum of its
leading squared singular values as accurately as we give what S captures. It solves an easier problem.
A release that is cut off has not converged, so its ratio is only a lower bound.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import svds

import sparse_gears as sg

from .harness import Row, Study, require, run_study, timed
from .release import Release, release

RANKS = 10, 40
ACCURACY = 1e-6
"""Relative, in what is captured."""
SVDS_TOLERANCES = 1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 0
CUT_OFF = 9
"""The release gets this many times what we take in all: enough to show the target of 8."""

Polynomial = list[sp.csr_array]


def _flows(tails: np.ndarray, heads: np.ndarray, weights: np.ndarray | float, size: int) -> sp.csr_array:
    upper = sp.csr_array((np.broadcast_to(weights, len(tails)), (tails, heads)), shape=(size, size))
    return sp.csr_array(upper - upper.T)


def transmission_lines(sections: int) -> Polynomial:
    """Modified nodal analysis of three LC lines that branch from one node: node voltages alternate with
    inductor currents. The skew part of G + λC is the incidence between them, and zero in λ."""
    lengths = [sections, 2 * sections // 3, sections // 3]
    size = 1 + 2 * sum(lengths)
    heads = np.arange(1, size)
    tails = heads - 1
    tails[2 * np.cumsum([0, *lengths[:-1]])] = 0
    return [_flows(tails, heads, 1.0, size), sp.csr_array((size, size))]


def masses_and_springs(masses: int) -> Polynomial:
    """A chain of masses, each also tied to the ground, in port-Hamiltonian form: momenta, then the
    extensions of the springs between them, then of those to the ground."""
    momenta, size = np.arange(masses), 3 * masses - 1
    between, grounded = masses + momenta[:-1], 2 * masses - 1 + momenta
    tails = np.concatenate([momenta[:-1], between, momenta])
    heads = np.concatenate([between, momenta[1:], grounded])
    return [_flows(tails, heads, np.where(heads >= grounded[0], 0.7, 1.0), size), sp.csr_array((size, size))]


def alternating_quartic(n: int) -> Polynomial:
    """The skew part of a T-even quartic on an n×n grid: odd coefficients only, with constant winds."""
    step, identity = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n)), sp.eye_array(n)
    across, along, zero = sp.kron(step, identity), sp.kron(identity, step), sp.csr_array((n * n, n * n))
    return [zero, sp.csr_array(1.2 * across + 0.3 * along), zero, sp.csr_array(0.8 * across + along), zero]


def _captured(answer: dict) -> float:
    return 1 - (answer["skew_distance"] / answer["skew_norm"]) ** 2


def _solved(P: Polynomial, rank: int, repeats: int) -> dict:
    sg.nearest(P, rank)  # compiles
    seconds, result = timed(lambda: sg.nearest(P, rank), repeats)
    require(result.converged, f"the solve at rank {rank} converges")
    return result.to_dict() | {"seconds": seconds}


def _svds_seconds(P: Polynomial, rank: int, most_seconds: float) -> tuple[float, bool]:
    """The time on all coefficients, and whether it was cut off before it was accurate."""
    total = 0.0
    for matrix in (matrix for matrix in P if matrix.nnz):
        # For one matrix the nearest S holds its leading singular values.
        truth = _captured(sg.nearest(matrix, rank, tol=ACCURACY / 100).to_dict()) * np.sum(matrix.data**2)
        for tol in SVDS_TOLERANCES:
            began = time.perf_counter()
            try:
                operator = _until(matrix, began + most_seconds - total)
                values = svds(operator, rank, tol=tol, rng=0, return_singular_vectors="vh")[1]
            except TimeoutError:
                return most_seconds, True
            if np.sum(values**2) >= (1 - ACCURACY) * truth:
                break
        total += time.perf_counter() - began
    return total, False


def _until(matrix: sp.csr_array, deadline: float) -> sp.linalg.LinearOperator:
    def product(sign: int) -> Callable[[np.ndarray], np.ndarray]:
        signed = sign * matrix

        def apply(block: np.ndarray) -> np.ndarray:
            if time.perf_counter() > deadline:
                raise TimeoutError
            return signed @ block

        return apply

    return sp.linalg.LinearOperator(
        matrix.shape, product(1), product(-1), product(1), matrix.dtype, product(-1)
    )


def _against(name: str, rank: int, ours: dict, theirs: dict) -> Row:
    require(_captured(ours) >= (1 - ACCURACY) * _captured(theirs), f"{name} ends no farther than the release")
    return {
        "input": name,
        "rows": ours["size"],
        "rank": rank,
        "captured": _captured(ours),
        "seconds": ours["seconds"],
        "steps": ours["iterations"],
        "release_seconds": theirs["seconds"],
        "release_cut_off": not theirs["converged"],
        "release_shortfall": 1 - _captured(theirs) / _captured(ours),
        "times_sooner": theirs["seconds"] / ours["seconds"],
    }


def _suite_rows(study: Study, earlier: Release) -> Iterator[Row]:
    length, side = (200, 18) if study.quick else (2800, 45)
    inputs = {
        "transmission lines": transmission_lines(length),
        "masses and springs": masses_and_springs(4 * length // 3),
        "alternating quartic": alternating_quartic(side),
        "convection": sg.gallery.convection(20 if study.quick else 100),
    }
    for rank in [4] if study.quick else RANKS:
        ours = {name: _solved(P, rank, 1 if rank > 10 else 2) for name, P in inputs.items()}
        total = sum(answer["seconds"] for answer in ours.values())
        # The meshes, which the release may finish, come first; the chains share the time that they leave.
        left, rows = CUT_OFF * total, []
        for index, (name, P) in enumerate(reversed(inputs.items())):
            limit = max(left / (len(inputs) - index), 2 * ours[name]["seconds"])
            (theirs,) = earlier.solve(("nearest", (P, rank), {"time_limit": limit}))
            left -= theirs["seconds"]
            svds_seconds, is_cut_off = _svds_seconds(P, rank, 2 * ours[name]["seconds"])
            rows.append(_against(name, rank, ours[name], theirs))
            yield rows[-1] | {
                "svds_seconds": svds_seconds,
                "svds_cut_off": is_cut_off,
                "of_svds": ours[name]["seconds"] / svds_seconds,
            }
        release_total = sum(row["release_seconds"] for row in rows)
        yield {
            "input": "all four",
            "rank": rank,
            "seconds": total,
            "release_seconds": release_total,
            "release_cut_off": any(row["release_cut_off"] for row in rows),
            "times_sooner": release_total / total,
        }


def suite(study: Study) -> None:
    with release(study.quick) as earlier:
        study.write("clustered_suite", _suite_rows(study, earlier))


def mesh(study: Study) -> None:
    side = 20 if study.quick else 300
    P = sg.gallery.convection(side)

    def rows(earlier: Release) -> Iterator[Row]:
        for rank in [4] if study.quick else RANKS:
            sg.nearest(sg.gallery.convection(side // 3 + 12), rank)  # compiles
            seconds, result = timed(lambda rank=rank: sg.nearest(P, rank))
            require(result.converged, f"the solve at rank {rank} converges")
            (theirs,) = earlier.solve(("nearest", (P, rank), {"time_limit": 4 * seconds}))
            yield _against(f"convection({side})", rank, result.to_dict() | {"seconds": seconds}, theirs)

    with release(study.quick) as earlier:
        study.write("clustered_mesh", rows(earlier))


_HUB_SCRIPT = """
import json, sys
import sparse_gears as sg
from scaling_studies.harness import peak_memory
sg.nearest(sg.gallery.hub_graph(3000, 1), 10, accelerate=False, max_iter=999, n_starts=1)  # loads the code
result = sg.nearest(sg.gallery.hub_graph(int(sys.argv[1]), 1), 10)
print(json.dumps([result.to_dict(), peak_memory()]))
"""
_CLONE = Path(__file__).parents[1]


def _hub_solve(size: int, package: Path) -> tuple[dict, int]:
    """The answer and the peak memory of a fresh process, after one that compiles: that takes memory too."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(_CLONE)])}
    for rows in 3000, size:
        command = [sys.executable, "-c", _HUB_SCRIPT, str(rows)]
        output = subprocess.run(command, env=environment, cwd=package, check=True, stdout=subprocess.PIPE)
    return json.loads(output.stdout)


def hub(study: Study) -> None:
    """Values that are well apart must not pay for the others."""
    size = 3000 if study.quick else 10**6
    with release(study.quick) as earlier:
        theirs, their_peak = _hub_solve(size, earlier.folder)
    ours, peak = _hub_solve(size, _CLONE)
    row = _against(f"hub_graph({size}, 1)", 10, ours, theirs)
    study.write("clustered_hub", [row | {"peak_gb": peak / 1e9, "release_peak_gb": their_peak / 1e9}])


if __name__ == "__main__":
    run_study(__doc__, {"suite": suite, "mesh": mesh, "hub": hub})
