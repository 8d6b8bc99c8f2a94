"""The default solve beside the paper's algorithm as printed, and the time that a first call takes."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

import sparse_gears as sg

from .baselines import paper_gears
from .harness import Row, Study, require, run_study, timed


def dense(study: Study) -> None:
    """Random polynomials of degree 2 at rank m − 2, against the paper's algorithm as printed."""
    size = 8 if study.quick else 30
    P = sg.gallery.random_skew(size, 2, field="complex")
    sg.distance_to_singularity(P)
    sg.distance_to_singularity(sg.gallery.random_skew(size * 5 // 2, 2), max_iter=100, tol=0.1)
    paper, plain = paper_gears(P, size - 2), paper_gears(P, size - 2, "lsmr")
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
    rows = [
        (f"{size} complex: the paper's algorithm", paper.seconds, paper.distance),
        (f"{size} complex: plain LSMR on M(W)", plain.seconds, plain.distance),
        (f"{size} complex: to the paper's distance", passing, paper.distance),
        (f"{size} complex: whole default run", result.seconds, result.distance),
    ]
    study.write(
        "targets_dense",
        (
            {"case": case, "seconds": seconds, "distance": distance, "ratio": paper.seconds / seconds}
            for case, seconds, distance in rows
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
        axes.set(xlabel="seconds", ylabel="distance to singularity", title=f"{size}×{size} complex, degree 2")
        axes.set_yticks([2, 3, 5, 10, 20], ["2", "3", "5", "10", "20"])
        axes.tick_params(axis="y", which="minor", labelleft=False)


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


def _command(line: str, environment: dict[str, str], folder: str | None = None) -> None:
    command = [sys.executable, "-m", "sparse_gears", *line.split()]
    subprocess.run(command, env=os.environ | environment, cwd=folder, check=True, capture_output=True)


if __name__ == "__main__":
    run_study(__doc__, {"dense": dense, "startup": startup})
