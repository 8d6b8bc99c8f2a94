"""The distance to any singular polynomial, on random quadratics beside published figures, and on models."""

import statistics
from collections.abc import Iterator

import numpy as np

import sparse_gears as sg

from . import models
from .harness import Row, Study, require, run_study

# Medians over six inputs of the same distribution, with standard normal real and imaginary parts. They were
# recorded in MATLAB, on their own machine, by the authors of Riemann-Oracle (Gnazzo, Noferini, Nyman and
# Poloni; github.com/fph/RiemannOracle, branch comparison-bora), for their method and for Das and Bora's.
PUBLISHED_COLUMNS = "oracle_distance", "das_bora_distance", "oracle_seconds", "das_bora_seconds"
PUBLISHED = {
    5: (2.147, 2.151, 1.9, 0.5),
    10: (2.119, 2.195, 8.7, 5.0),
    15: (2.205, 2.411, 30, 18),
    20: (2.161, 2.408, 86, 61),
    25: (2.246, 2.611, 200, 181),
    30: (2.305, 2.900, 297, 522),
}


def quadratics(study: Study) -> None:
    """Medians of six inputs where there are published ones, and one input at larger sizes."""

    def rows() -> Iterator[Row]:
        for m in [3, 5] if study.quick else [*PUBLISHED, 50, 100, 200]:
            inputs = [_random(m, seed) for seed in range(6 if m in PUBLISHED and not study.quick else 1)]
            results = [sg.distance_to_singularity(P, structure="general") for P in inputs]
            bounds = [sg.lower_bound(P, m - 1, structure="general") for P in inputs]
            for P, result, bound in zip(inputs, results, bounds, strict=True):
                require(result.converged and sg.verify(P, result), "the result converges and verifies")
                require(bound <= result.distance, "the bound is under the distance")
            yield {
                "m": m,
                "distance": statistics.median(result.distance for result in results),
                "lower_bound": statistics.median(bounds),
                "seconds": statistics.median(result.seconds for result in results),
                "starts": statistics.median(result.starts for result in results),
                **dict(zip(PUBLISHED_COLUMNS, PUBLISHED.get(m, ()), strict=False)),
            }

    for m in [3] if study.quick else [3, 120]:  # compiles
        sg.distance_to_singularity(_random(m, 0), structure="general", n_starts=1, tol=0.1)
    study.write("general", rows())
    _draw(study)


def applications(study: Study) -> None:
    relative = {"weights": "relative"}
    cases = [
        ("alternating quartic", models.alternating_quartic, 8, {}),
        ("channel flow", models.channel_flow, 64, {}),
        ("spinning membrane", models.spinning_membrane, 10, {}),
        ("absorbing room", models.absorbing_room, 12, relative),
        ("damped beam", models.damped_beam, 100, relative),
        ("damped beam", models.damped_beam, 200, relative),
        ("RLC ladder", models.rlc_ladder, 288, relative),
        ("RLC ladder", models.rlc_ladder, 288, {"fixed": 1}),
    ]

    def rows() -> Iterator[Row]:
        for name, make, size, keywords in cases:
            P = make(3 if study.quick else size)
            result = sg.distance_to_singularity(P, n_starts=1 if study.quick else None, **keywords)
            require(sg.verify(P, result), f"the answer for the {name} verifies")
            figures = "size", "distance", "method", "stopped_by", "seconds"
            yield {"model": name, "keywords": keywords} | {key: getattr(result, key) for key in figures}

    study.write("general_models", rows())


def _draw(study: Study) -> None:
    table = study.read("general")
    with study.figure("general", columns=2) as panels:
        for panel, quantity in zip(panels, ("distance", "seconds"), strict=True):
            for prefix, label in (
                ("", "sparse_gears"),
                ("oracle_", "Riemann-Oracle"),
                ("das_bora_", "Das and Bora"),
            ):
                points = [(row["m"], row[prefix + quantity]) for row in table if row[prefix + quantity] != ""]
                note = " (published)" if prefix else ""
                panel.semilogx(*zip(*points, strict=True), "o--" if prefix else "o-", label=label + note)
            panel.set(xlabel="rows", ylabel=f"median {quantity}")
            panel.set_xticks(ticks := [5, 10, 30, 100, 200], list(map(str, ticks)))
        panels[1].set(yscale="log", title="the published seconds are from another machine")
        panels[0].legend(fontsize=8, loc="center right")
        panels[1].legend([], [], frameon=False)


def _random(m: int, seed: int) -> np.ndarray:
    return np.random.default_rng([m, seed]).standard_normal((3, m, m, 2)).view(complex)[..., 0]


if __name__ == "__main__":
    run_study(__doc__, {"quadratics": quadratics, "models": applications})
