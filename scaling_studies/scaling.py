"""Time for a sweep and peak memory on hub graphs, against size, rank, degree and threads."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

import sparse_gears as sg
from sparse_gears.runtime.threads import thread_count

from .harness import Row, Study, in_fresh_process, peak_memory, require, run_study, sweep_seconds

_SWEEPS = 8
_FITTED = 3  # the last points of a curve: fixed costs hide the trend in the first, and two fit any exponent
_LABELS = {"sweep_seconds": "seconds a sweep", "peak_mb": "peak memory in MB"}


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
        ranges = {"m": [1000, 2000, 3000]}

    measured = cache(in_fresh_process)  # the base case lies on every curve

    def rows() -> Iterator[Row]:
        for name, values in ranges.items():
            for value in values:
                case = base | {name: value}
                figures, peak = measured(measure, *case.values())
                yield {"varied": name, **case, **figures, "peak_mb": peak / 1e6}

    study.write("scaling", rows())
    draw(study)


def draw(study: Study) -> None:
    """The figure and the fitted exponents, from the saved table."""
    table, fits = study.read("scaling"), []
    names = list(dict.fromkeys(row["varied"] for row in table))
    with study.figure("scaling", columns=len(names), rows=2) as panels:
        for index, name in enumerate(names):
            part = [row for row in table if row["varied"] == name]
            x = [row[name] for row in part]
            for panel, column in zip(panels[index :: len(names)], _LABELS, strict=True):
                y = [row[column] for row in part]
                panel.loglog(x, y, "o-")
                if len(x) >= _FITTED:
                    exponent = _draw_fit(panel, x[-_FITTED:], y[-_FITTED:])
                    steepest = max(b / a for a, b in pairwise(y))
                    fits.append(
                        {"varied": name, "of": column, "exponent": exponent, "largest_step": steepest}
                    )
                panel.set(xlabel=name, ylabel=_LABELS[column])
                _set_plain_ticks(panel, None if name == "m" else x, y)
    study.write("scaling_exponents", fits)


def _draw_fit(panel: Any, x: list[float], y: list[float]) -> float:
    exponent, offset = np.polyfit(np.log(x), np.log(y), 1)
    label = f"exponent {exponent:.2f} over the last {len(x)} points"
    panel.plot(x, np.exp(offset) * np.power(x, exponent), "k--", linewidth=1, label=label)
    return exponent


def _set_plain_ticks(panel: Any, x_ticks: list[float] | None, y: list[float]) -> None:
    """Ticks at 1, 2 and 5, on an axis of at least a decade, so that a change of 2% looks like none."""
    from matplotlib.ticker import LogLocator

    middle, reach = (min(y) * max(y)) ** 0.5, max(10, 1.5 * max(y) / min(y)) ** 0.5
    panel.set_ylim(middle / reach, middle * reach)
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=20))
    panel.yaxis.set_major_formatter("{x:g}")
    if x_ticks:
        panel.set_xticks(x_ticks, [f"{value:g}" for value in x_ticks])
    panel.minorticks_off()


if __name__ == "__main__":
    run_study(__doc__, {"sweeps": sweeps})
