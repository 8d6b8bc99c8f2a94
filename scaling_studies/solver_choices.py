"""What each choice of inner solver and acceleration costs ALS, at equal accuracy."""

from collections.abc import Iterator
from typing import Any

import sparse_gears as sg

from .harness import Row, Study, require, run_study

INNER: dict[str, dict[str, Any]] = {
    "LSMR (default)": {},
    "LSQR": {"solver": "lsqr"},
    "cold start": {"warm_start": False},
    "no preconditioner": {"precondition": False},
    "inner_tol 0.5": {"inner_tol": 0.5},
    "inner_tol 0.01": {"inner_tol": 0.01},
    "inner_tol 0 (exact)": {"inner_tol": 0},
}
_PATIENCE = (
    10  # seconds; a run that is cut off then has "reached" false, and says how far it is from its goal
)


def race(P: Any, rank: int, goal: float, **options: Any) -> Row:
    """The work from one fixed start down to the distance `goal`."""

    def is_done(step: sg.Step) -> bool:
        return step.distance <= goal or step.seconds > _PATIENCE

    result = sg.nearest(P, rank, start="random", n_starts=1, tol=0, callback=is_done, **options)
    require(sg.verify(P, result), "the result verifies")
    return {
        "seconds": result.history[-1].seconds,
        "steps": result.iterations,
        "passes": sum(step.passes for step in result.history),
        "inner_iterations": sum(step.inner_iterations for step in result.history),
        "reached": result.history[-1].distance <= goal,
        "above_goal": max(0.0, result.distance / goal - 1),
    }


def inner(study: Study) -> None:
    """Plain ALS on a complex polynomial of degree 2 at rank m − 2, to where 150 exact sweeps get."""
    m, sweeps = (6, 5) if study.quick else (30, 150)
    P, plain = sg.gallery.random_skew(m, 2, field="complex"), {"method": "gears", "accelerate": False}
    goal = sg.nearest(
        P, m - 2, start="random", inner_tol=0, callback=lambda s: s.iteration == sweeps, **plain
    ).distance
    goal *= 1 + 1e-9
    study.write(
        "inner_solvers",
        ({"choice": name, **race(P, m - 2, goal, **plain, **options)} for name, options in INNER.items()),
    )
    draw_inner(study)


def draw_inner(study: Study) -> None:
    table = study.read("inner_solvers")[::-1]
    names = [row["choice"] + ("" if row["reached"] == "True" else " (cut off)") for row in table]
    with study.figure("inner_solvers", columns=3) as panels:
        for panel, column in zip(panels, ["seconds", "inner_iterations", "steps"], strict=True):
            panel.barh(names, [row[column] for row in table])
            panel.set_xlabel(column.replace("_", " ").replace("steps", "sweeps"))
            panel.tick_params(labelleft=panel is panels[0])


def acceleration(study: Study) -> None:
    """To within 1e-5 of the minimum, relative to the smaller of what is captured and what is left."""
    m, nodes, grid = (6, 400, 18) if study.quick else (30, 20_000, 100)
    cases = {
        f"dense {m}, degree 2, rank {m - 2} (quasi-Newton)": (sg.gallery.random_skew(m, 2), m - 2, "gears"),
        f"convection {grid**2}, rank 4 (momentum)": (sg.gallery.convection(grid), 4, "gears-svd"),
        f"hub graph {nodes}, degree 2, rank 10 (even split)": (sg.gallery.hub_graph(nodes, 2), 10, "gears"),
    }

    def rows() -> Iterator[Row]:
        for case, (P, rank, method) in list(cases.items())[: 1 if study.quick else None]:
            best = sg.nearest(P, rank, accelerate=True)  # a keyword of ALS rules out Newton's method
            left = best.distance**2
            goal = (left + 1e-5 * min(left, best.skew_norm**2 - left)) ** 0.5
            for choice, options in {
                "plain ALS": {"method": method, "accelerate": False},
                "accelerated": {"method": method},
                "accelerated, any split": {"accelerate": True},
            }.items():
                yield {"case": case, "choice": choice, **race(P, rank, goal, **options)}

    study.write("acceleration", rows())


if __name__ == "__main__":
    run_study(__doc__, {"inner": inner, "acceleration": acceleration})
