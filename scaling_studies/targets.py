"""The headline ratios. Both sides of each are measured in one run, with compilation excluded."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import svds

import sparse_gears as sg

from .baselines import paper_gears
from .harness import Row, Study, in_fresh_process, require, run_study, sweep_seconds, timed

HUB_OPTIMUM = 0.0194555  # the share of ‖K‖² that rank 10 captures of hub_graph(10**6, 1)
_SVDS_TOL = 1e-3  # SciPy asks ARPACK for its square, so the values are about as accurate as our distance


def dense(study: Study) -> None:
    """Random polynomials of degree 2 at rank m − 2, against the paper's algorithm as printed."""
    small, large = (8, 12) if study.quick else (30, 200)
    P = sg.gallery.random_skew(small, 2, field="complex")
    sg.distance_to_singularity(P)
    sg.distance_to_singularity(sg.gallery.random_skew(small * 5 // 2, 2), max_iter=100, tol=0.1)
    paper, plain = paper_gears(P, small - 2), paper_gears(P, small - 2, "lsmr")
    curves: list[Row] = []

    def solve() -> tuple[sg.Result, list[sg.Step]]:
        steps: list[sg.Step] = []
        return sg.distance_to_singularity(P, callback=steps.append), steps

    runs = sorted((solve() for _ in range(5)), key=lambda run: run[0].seconds)
    result, steps = runs[2]
    passing = np.median([next(s.seconds for s in seen if s.distance <= paper.distance) for _, seen in runs])
    best = sg.distance_to_singularity(P, n_starts=20, rng=1).distance
    require(result.converged and result.distance <= best * (1 + 1e-6), "the default run ends at the minimum")
    least = np.minimum.accumulate([step.distance for step in steps])
    for index in np.unique(np.geomspace(1, len(steps), 80).round().astype(int)) - 1:
        curves.append({"program": "sparse_gears", "seconds": steps[index].seconds, "distance": least[index]})
    for name, run in ("the paper's algorithm", paper), ("plain LSMR on M(W)", plain):
        curves += [
            {"program": name, "seconds": seconds, "distance": distance} for seconds, distance in run.trace
        ]
    big = sg.distance_to_singularity(Q := sg.gallery.random_skew(large, 2))
    require(big.converged and sg.verify(Q, big), "the large run converges and verifies")
    rows = [
        (f"{small} complex: the paper's algorithm", paper.seconds, paper.distance, ""),
        (f"{small} complex: plain LSMR on M(W)", plain.seconds, plain.distance, ""),
        (f"{small} complex: to the paper's distance", passing, paper.distance, 2000),
        (f"{small} complex: whole default run", result.seconds, result.distance, 100),
        (f"{large} real: whole default run", big.seconds, big.distance, 4),
    ]
    study.write(
        "targets_dense",
        (
            {
                "case": case,
                "seconds": seconds,
                "distance": distance,
                "ratio": paper.seconds / seconds,
                "target": target,
            }
            for case, seconds, distance, target in rows
        ),
    )
    study.write("targets_curves", curves, quiet=True)
    with study.figure("targets_curves") as (axes,):
        axes.figure.set_size_inches(7, 3.8)
        table = study.read("targets_curves")
        for program in dict.fromkeys(row["program"] for row in table):
            points = [(row["seconds"], row["distance"]) for row in table if row["program"] == program]
            (line,) = axes.loglog(*zip(*points, strict=True), label=f"{program}: ends at {points[-1][1]:.3f}")
            axes.plot(*points[-1], "o", color=line.get_color())
        axes.set(
            xlabel="seconds", ylabel="distance to singularity", title=f"{small}×{small} complex, degree 2"
        )
        axes.set_yticks([2, 3, 5, 10, 20], ["2", "3", "5", "10", "20"])
        axes.tick_params(axis="y", which="minor", labelleft=False)


def hub(study: Study) -> None:
    """A sparse pencil at rank 10, against SciPy's `svds` and its bare CSR products."""
    size = 5000 if study.quick else 10**6
    sg.nearest(sg.gallery.hub_graph(3000, 1), 10)
    _, peak = in_fresh_process(_solve_hub, size)
    P = sg.gallery.hub_graph(size, 1)
    svds_seconds, _ = timed(lambda: [svds(coefficient, k=10, tol=_SVDS_TOL, rng=0) for coefficient in P])
    result = sg.nearest(P, 10)
    captured = 1 - (result.skew_distance / result.skew_norm) ** 2
    require(sg.verify(P, result), "the result verifies")
    require(study.quick or abs(captured / HUB_OPTIMUM - 1) < 1e-4, "it captures the known share")
    rank_two = sg.nearest(P, 2)
    optimum = 2 * svds(scipy.sparse.hstack(P, "csr"), k=1, return_singular_vectors=False, rng=0)[0] ** 2
    shortfall = 1 - (rank_two.skew_norm**2 - rank_two.skew_distance**2) / optimum
    require(abs(shortfall) < 1e-4, "rank 2 meets its closed form")

    # A sweep multiplies each coefficient by five columns twice. Alternate, since the machine's speed drifts.
    U, V = result.U, result.V
    assert U is not None
    assert V is not None
    rounds = []
    for _ in range(5):
        products, _ = timed(lambda: [(P[k] @ U[0], P[k] @ V[k]) for k in range(2)])
        runs = [
            sg.nearest(P, 10, start="random", n_starts=1, threads=n, callback=lambda s: s.iteration == 6)
            for n in (1, 2)
        ]
        rounds.append([products, *(sweep_seconds(run.history) for run in runs)])
    products, one, two = np.median(rounds, axis=0)
    figures = {
        "captured share": captured,
        "sweeps": result.iterations,
        "solve seconds": result.seconds,
        "svds seconds": svds_seconds,
        "solve / svds (target 1)": result.seconds / svds_seconds,
        "peak GB, input included (target 1.5)": peak / 1e9,
        "sweep seconds": two,
        "SciPy products seconds": products,
        "sweep / SciPy products (target 1)": two / products,
        "one thread / two threads (target 1.6)": one / two,
        "rank 2 seconds": rank_two.seconds,
        "rank 2 shortfall from the closed form": shortfall,
    }
    study.write("targets_hub", ({"figure": name, "value": value} for name, value in figures.items()))


def startup(study: Study) -> None:
    """Whole commands with an empty kernel cache, and again."""

    def rows() -> Iterator[Row]:
        yield {"command": "--help", "second_seconds": timed(lambda: _command("--help", {}), repeats=3)[0]}
        lines = ["demo --size 3000", "singular complex.npy", "nearest sparse.npz --rank 4 --field complex"]
        for line in [] if study.quick else lines:
            with tempfile.TemporaryDirectory() as folder:
                np.save(Path(folder, "complex.npy"), sg.gallery.random_skew(10, 2, field="complex"))
                scipy.sparse.save_npz(Path(folder, "sparse.npz"), sg.gallery.hub_graph(200, 0)[0])
                cache = {"NUMBA_CACHE_DIR": folder}
                first, _ = timed(partial(_command, line, cache, folder))
                compiled = {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*.nb?")}
                second, _ = timed(partial(_command, line, cache, folder))
                again = {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*.nb?")}
                require(compiled and again == compiled, "a second run compiles nothing")
            yield {"command": line, "first_seconds": first, "second_seconds": second}

    study.write("targets_startup", rows())


def _solve_hub(size: int) -> None:
    sg.nearest(sg.gallery.hub_graph(size, 1), 10)


def _command(line: str, environment: dict[str, str], folder: str | None = None) -> None:
    command = [sys.executable, "-m", "sparse_gears", *line.split()]
    subprocess.run(command, env=os.environ | environment, cwd=folder, check=True, capture_output=True)


if __name__ == "__main__":
    run_study(__doc__, {"dense": dense, "hub": hub, "startup": startup})
