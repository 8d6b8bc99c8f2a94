"""The default solve against each named method that is given the same time, at ranks from 2 to m − 2."""

import warnings
from collections.abc import Iterator

import numpy as np

import sparse_gears as sg

from .harness import Row, Study, require, run_study

_INPUTS = {
    # name: how it is made, the default solve's time limit, the ranks
    "100 rows, complex, degree 2": (
        lambda: sg.gallery.random_skew(100, 2, field="complex"),
        8,
        [2, 20, 50, 90, 96, 98],
    ),
    "400 rows, degree 2": (lambda: sg.gallery.random_skew(400, 2), 15, [2, 100, 398]),
    "mesh pencil, 484 rows": (lambda: sg.gallery.convection(22), 8, [2, 120, 440, 482]),
    "500 rows, pencil": (lambda: sg.gallery.random_skew(500, 1), 10, [2, 120, 250, 450, 498]),
}
_QUICK = {"16 rows": (lambda: sg.gallery.random_skew(16, 2), 20, [2, 8, 14])}
_MARKERS = {"gears": "o", "gears-svd": "s", "kernel": "v", "newton": "*"}


def _methods(size: int, degree: int, rank: int) -> list[str]:
    """Those that serve the rank. For a pencil the two kinds of GEARS take the same steps."""
    serves = {"gears": True, "gears-svd": degree > 1, "kernel": 2 * rank >= size, "newton": size - rank <= 6}
    return [method for method, does in serves.items() if does]


def _rows(inputs: dict) -> Iterator[Row]:
    for name, (make, limit, ranks) in inputs.items():
        P = make()
        size, degree = P[0].shape[0], len(P) - 1
        for rank in ranks:
            sg.nearest(P, rank, max_iter=3, n_starts=1, time_limit=0.1)  # loads the compiled loops
            default = sg.nearest(P, rank, time_limit=limit)
            require(sg.verify(P, default), f"the answer for {name} at rank {rank} is valid")
            for method in _methods(size, degree, rank):
                named = sg.nearest(P, rank, method=method, time_limit=default.seconds)
                yield {
                    "input": name,
                    "rank": rank,
                    "share_of_size": rank / size,
                    "distance": default.distance,
                    "seconds": default.seconds,
                    "route": default.method,
                    "stopped_by": default.stopped_by,
                    "method": method,
                    "named_distance": named.distance,
                    "named_seconds": named.seconds,
                    "ratio": default.distance / named.distance,
                }


def ranks(study: Study) -> None:
    with warnings.catch_warnings(action="ignore", category=sg.ConvergenceWarning):
        for field in "real", "complex":
            for rank in 4, 18:
                sg.nearest(sg.gallery.random_skew(20, 2, field=field), rank, n_starts=1)  # compiles
        study.write("ranks", _rows(_QUICK if study.quick else _INPUTS))
    rows = study.read("ranks")
    with study.figure("ranks", columns=2) as (distances, ratios):
        for colour, name in enumerate(dict.fromkeys(row["input"] for row in rows)):
            own = [row for row in rows if row["input"] == name]
            lost, found = np.array([(1 - row["share_of_size"], row["distance"]) for row in own]).T
            distances.loglog(lost, found, ".-", color=f"C{colour}", label=name)
            for method, marker in _MARKERS.items():
                points = [(1 - row["share_of_size"], row["ratio"]) for row in own if row["method"] == method]
                if points:
                    label = None if colour else method
                    ratios.semilogx(
                        *np.transpose(points), marker, color=f"C{colour}", mfc="none", label=label
                    )
        ratios.axhline(1.01, color="0.3", linestyle=":", label="1% above")
        distances.set(xlabel="(m − rank)/m", ylabel="default distance")
        ratios.set(xlabel="(m − rank)/m", ylabel="default over named, in the same time", ylim=(0, 1.1))


if __name__ == "__main__":
    run_study(__doc__, {"ranks": ranks})
