"""Today's default solves against those of release 5894915, case by case in one run."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.linalg

from sparse_gears.gallery import convection, hub_graph, random_skew

from . import models
from .harness import Row, Study, require, run_study, timed
from .kernel_route import convection_diffusion, mechanism
from .release import Call, Release, release, today

_BASELINE = "5894915"
_MINIMA = 1.05  # single runs on a model end in local minima up to 3% apart
_NEAR = 1e-4  # of the distance, for the time at a middle rank

Case = tuple[str, list[Call], Call | None]
"""A name, the calls, and a small call that compiles what they need; None for an empty cache."""


def _general(P: list, **posed) -> Call:
    return "distance_to_singularity", (P,), {"structure": "general", **posed}


def _skew(P: list) -> Call:
    return "distance_to_singularity", (P,), {}


def _quadratic(size: int, seed: int, field: str = "complex") -> list:
    real, imaginary = np.random.default_rng(seed).standard_normal((2, 3, size, size))
    return list(real + 1j * imaginary if field == "complex" else real)


def _mid_sized() -> Iterator[Case]:
    for name, make, size, posed in (
        ("alternating quartic, 64 rows", models.alternating_quartic, 8, {}),
        ("channel flow, 64 rows", models.channel_flow, 64, {}),
        ("spinning membrane, 100 rows", models.spinning_membrane, 10, {}),
        ("absorbing room, 144 rows", models.absorbing_room, 12, {"weights": "relative"}),
        ("damped beam, 200 rows", models.damped_beam, 100, {"weights": "relative"}),
        ("damped beam, 400 rows", models.damped_beam, 200, {"weights": "relative"}),
        ("RLC ladder, 577 rows", models.rlc_ladder, 288, {"weights": "relative"}),
        ("the same with C fixed", models.rlc_ladder, 288, {"fixed": 1}),
        ("tied chain, 1,201 rows", mechanism, 600, {}),
    ):
        call = _general(make(size), **posed)
        yield name, [call], (*call[:2], call[2] | {"time_limit": 2})


def _small() -> Iterator[Case]:
    for size in 2, 4, 6, 8, 10, 30:
        calls = [
            _general(_quadratic(size, seed, field)) for seed in range(5) for field in ("real", "complex")
        ]
        yield f"{size}×{size} quadratics, general", calls, calls[1]
    skew = [_skew(random_skew(30, 2, field="complex", rng=seed)) for seed in range(10)]
    yield "30×30 complex quadratics, skew", skew, skew[0]
    yield "6×6, general, empty cache", [_general(_quadratic(6, 0, "real"))], None
    yield "6×6, skew, empty cache", [_skew(random_skew(6, 2))], None


def _large() -> Iterator[Case]:
    meshes = [("nearest", (convection(100), 40), {"rng": seed}) for seed in range(10)]
    yield "mesh of 10⁴ rows, rank 40", meshes, meshes[0]
    small_hub = "nearest", (hub_graph(10**5, 1), 10), {}
    yield "hub graph of 10⁶ rows, rank 10", [("nearest", (hub_graph(10**6, 1), 10), {})], small_hub
    chain = _general(mechanism(160), max_kernel_degree=1, tol=0.01)
    yield "tied chain of 10⁶ rows", [_general(mechanism(500_000))], chain
    yield "the same with E fixed", [_general(mechanism(500_000), fixed=1)], chain
    mesh = convection_diffusion(1000)
    bound = "lower_bound", (mesh, 10**6 - 1), {"structure": "general"}
    yield "unsymmetric mesh of 10⁶ rows, with its bound", [_general(mesh), bound], chain
    yield "1000×1000 real quadratic, skew", [_skew(random_skew(1000, 2))], _skew(random_skew(200, 2))


def _both(case: Case, baseline: Release) -> list[list[dict]]:
    _, calls, warm_up = case
    return [version.solve(*calls, warm_up=warm_up, cold=not warm_up) for version in (today(), baseline)]


def _compared(case: Case, baseline: Release) -> Row:
    """The distance is the mean of the solves, and the seconds are those of all calls."""
    row: Row = {"case": case[0], "calls": len(case[1])}
    for prefix, answers in zip(("", "release_"), _both(case, baseline), strict=True):
        row[prefix + "distance"] = np.mean([answer["distance"] for answer in answers if answer["steps"]])
        row[prefix + "seconds"] = sum(answer["seconds"] for answer in answers)
        row[prefix + "peak_mb"] = answers[-1]["peak_mb"]
    require(row["distance"] <= _MINIMA * row["release_distance"], f"{case[0]} is about as near as it was")
    return row | {"times_sooner": row["release_seconds"] / row["seconds"]}


def _part(name: str, cases: Callable[[], Iterable[Case]]) -> Callable[[Study], None]:
    def run(study: Study) -> None:
        tiny = _general(models.damped_beam(2), n_starts=1)
        with release(study.quick, _BASELINE) as baseline:
            chosen = [("tiny", [tiny], tiny)] if study.quick else cases()
            study.write(f"releases_{name}", (_compared(case, baseline) for case in chosen))

    return run


def middle_ranks(study: Study) -> None:
    """Random dense input at rank m/2: the whole solve, and the time until it is near both answers."""

    def row(size: int, degree: int, field: str, seed: int, baseline: Release) -> Row:
        call, warm_up = (
            ("nearest", (random_skew(rows, degree, field=field, rng=seed), rows // 2), {"n_starts": 1})
            for rows in (size, min(size, 240))
        )
        (new,), (old,) = _both(("", [call], warm_up), baseline)
        near = (1 + _NEAR) * max(new["distance"], old["distance"])
        seconds, release_seconds = (next(t for t, at in run["steps"] if at <= near) for run in (new, old))
        return {
            "m": size,
            "degree": degree,
            "field": field,
            "seed": seed,
            "distance": new["distance"],
            "release_distance": old["distance"],
            "seconds_to_near": seconds,
            "release_seconds_to_near": release_seconds,
            "seconds": new["seconds"],
            "release_seconds": old["seconds"],
        }

    # Quadratics end in different local minima, some with a slow tail, so one input would mislead.
    quadratics = [(300, 2, "real", seed) for seed in range(4)]
    pencils = [(1000, 1, "real", 0), (500, 1, "complex", 0)]
    shapes = [(8, 1, "real", 0)] if study.quick else pencils + quadratics
    with release(study.quick, _BASELINE) as baseline:
        study.write("releases_middle_ranks", (row(*shape, baseline) for shape in shapes))


def qz(study: Study) -> None:
    """The eigenvalues alone of the last of the large cases."""
    K0, K1, K2 = random_skew(size := 10 if study.quick else 1000, 2)
    zero, identity = np.zeros_like(K0), np.eye(size)
    pencil = np.block([[zero, identity], [-K0, -K1]]), scipy.linalg.block_diag(identity, K2)
    study.write("releases_qz", [{"m": size, "seconds": timed(lambda: scipy.linalg.eigvals(*pencil))[0]}])


if __name__ == "__main__":
    parts = {
        name: _part(name, cases)
        for name, cases in {"models": _mid_sized, "small": _small, "large": _large}.items()
    }
    run_study(__doc__, parts | {"qz": qz, "middle-ranks": middle_ranks})
