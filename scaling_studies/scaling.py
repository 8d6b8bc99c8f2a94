"""Time for a sweep and peak memory on hub graphs, against size, rank, degree and threads."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

import sparse_gears as sg
from sparse_gears.runtime.threads import thread_count

from .harness import Row, Study, in_fresh_process, peak_memory, require, run_study, sweep_seconds

_SWEEPS = 8


def measure(m: int, rank: int, degree: int, threads: int) -> Row:
    options = {"method": "gears-svd", "n_starts": 1, "threads": threads, "tol": 0}
    stop = {"callback": lambda step: step.iteration == _SWEEPS}
    sg.nearest(sg.gallery.hub_graph(2500, degree), rank, start="random", **options, **stop)
    idle = peak_memory()
    result = sg.nearest(sg.gallery.hub_graph(m, degree), rank, **options, **stop)
    require(0 < result.skew_distance < result.skew_norm, "the sweeps capture part of K")
    return {"sweep_seconds": sweep_seconds(result.history), "idle_mb": idle / 1e6}


def sweeps(study: Study) -> None:
    """Each point is a fresh process, whose peak includes making and holding the input."""
    base = {"m": 3000 if study.quick else 10**6, "rank": 10, "degree": 1, "threads": thread_count()}
    ranges = {"m": [10**k for k in range(3, 8)], "rank": [2, 4, 10, 20, 40], "degree": [1, 2, 3, 4]}
    ranges["threads"] = sorted({1, 2, thread_count()})
    if study.quick:
        ranges = {"m": [1000, 3000]}

    def rows() -> Iterator[Row]:
        for name, values in ranges.items():
            for value in values:
                case = base | {name: value}
                figures, peak = in_fresh_process(measure, *case.values())
                yield {"varied": name, **case, **figures, "peak_mb": peak / 1e6}

    study.write("scaling", rows())
    table, fits = study.read("scaling"), []
    with study.figure("scaling", columns=len(ranges), rows=2) as panels:
        for index, name in enumerate(ranges):
            part = [row for row in table if row["varied"] == name]
            x = [row[name] for row in part]
            for panel, column in zip(panels[index :: len(ranges)], ["sweep_seconds", "peak_mb"], strict=True):
                y = [row[column] for row in part]
                # Fixed costs hide the trend in the smallest cases.
                exponent = np.polyfit(np.log(x[-3:]), np.log(y[-3:]), 1)[0]
                steepest = max(b / a for a, b in pairwise(y))
                fits.append({"varied": name, "of": column, "exponent": exponent, "largest_step": steepest})
                panel.loglog(x, y, "o-", label=f"exponent {exponent:.2f} over the last {len(x[-3:])}")
                panel.set(xlabel=name, ylabel=column.replace("_", " ").replace("mb", "MB"))
                if name != "m":
                    panel.set_xticks(x, [f"{value:g}" for value in x])
                    panel.tick_params(axis="x", which="minor", labelbottom=False)
    study.write("scaling_exponents", fits)


if __name__ == "__main__":
    run_study(__doc__, {"sweeps": sweeps})
