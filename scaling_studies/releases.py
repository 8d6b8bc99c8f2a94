"""Today's default solves against those of release 5894915, case by case in one run."""

from collections.abc import Iterator

import numpy as np

from sparse_gears.gallery import convection, hub_graph, random_skew

from .harness import Row, Study, require, run_study
from .kernel_route import convection_diffusion, mechanism
from .release import Call, Release, release, today

_BASELINE = "5894915"


def _general(P: list, **posed) -> Call:
    return "distance_to_singularity", (P,), {"structure": "general", **posed}


def _skew(P: list) -> Call:
    return "distance_to_singularity", (P,), {}


def _quadratic(size: int, seed: int) -> list:
    real, imaginary = np.random.default_rng(seed).standard_normal((2, 3, size, size))
    return list(real + 1j * imaginary)


def _cases(quick: bool) -> Iterator[tuple[str, list[Call], Call]]:
    """Each with a small call that compiles what it needs."""
    small = _general(_quadratic(3, 0), n_starts=1)
    yield "3×3 complex quadratic, one start", [small], small
    if quick:
        return
    chain = _general(mechanism(160), max_kernel_degree=1, tol=0.01)
    yield "30×30 complex quadratics, general", [_general(_quadratic(30, seed)) for seed in range(3)], small
    skew = [_skew(random_skew(30, 2, field="complex", rng=seed)) for seed in range(10)]
    yield "30×30 complex quadratics, skew", skew, skew[0]
    mesh = "nearest", (convection(100), 40), {}
    yield "mesh of 10⁴ rows, rank 40", 5 * [mesh], mesh
    yield (
        "hub graph of 10⁶ rows, rank 10",
        [("nearest", (hub_graph(10**6, 1), 10), {})],
        ("nearest", (hub_graph(10**5, 1), 10), {}),
    )
    yield "tied chain of 601 rows", [_general(mechanism(300))], _general(mechanism(40), n_starts=1)
    yield "tied chain of 10⁶ rows", [_general(mechanism(500_000))], chain
    yield "the same with E fixed", [_general(mechanism(500_000), fixed=1)], chain
    yield "unsymmetric mesh of 10⁶ rows", [_general(convection_diffusion(1000))], chain
    yield "1000×1000 real quadratic, skew", [_skew(random_skew(1000, 2))], _skew(random_skew(200, 2))


def _compared(name: str, calls: list[Call], warm_up: Call, baseline: Release) -> Row:
    (old_distance, old_seconds), (distance, seconds) = (
        [np.mean([result[key] for result in results]) for key in ("distance", "seconds")]
        for results in (version.solve(*calls, warm_up=warm_up) for version in (baseline, today()))
    )
    require(distance <= 1.01 * old_distance, f"the answer for {name} is no further than it was")
    return {
        "case": name,
        "distance": distance,
        "seconds": seconds,
        "release_distance": old_distance,
        "release_seconds": old_seconds,
        "times_sooner": old_seconds / seconds,
    }


def cases(study: Study) -> None:
    with release(study.quick, _BASELINE) as baseline:
        study.write("releases", (_compared(*case, baseline) for case in _cases(study.quick)))


if __name__ == "__main__":
    run_study(__doc__, {"cases": cases})
