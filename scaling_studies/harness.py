"""What the studies share: their command line, timing, peak memory, tables and figures."""

import argparse
import csv
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"

Row = dict[str, Any]


@dataclass(frozen=True)
class Study:
    quick: bool
    """Tiny sizes, to check that the study runs and that its answers are right."""
    output: Path

    def isolated(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """The value of a module-level function from a fresh process, which a quick run does without."""
        return work(*arguments) if self.quick else in_fresh_process(work, *arguments)[0]

    def write(self, name: str, rows: Iterable[Row], quiet: bool = False) -> None:
        """Print the rows as they come, and save them as `name`.csv."""
        table = []
        for row in rows:
            table.append({key: f"{x:.8g}" if isinstance(x, float) else x for key, x in row.items()})
            if not quiet:
                print(name, *(f"{key}={value}" for key, value in table[-1].items()), flush=True)
        with open(self.output / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
            columns = list(dict.fromkeys(key for row in table for key in row))
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(table)

    def read(self, name: str) -> list[Row]:
        """The rows of `name`.csv, numbers as floats. Figures are drawn from these."""
        with open(self.output / f"{name}.csv", newline="", encoding="utf-8") as file:
            return [{key: _parsed(text) for key, text in row.items()} for row in csv.DictReader(file)]

    @contextmanager
    def figure(self, name: str, columns: int = 1, rows: int = 1) -> Iterator[list[Any]]:
        """A flat list of axes, saved as `name`.png on leaving."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(1 + 4.2 * columns, 3.8 * rows), layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
        yield axes
        for panel in axes:
            panel.grid(alpha=0.25)
            if panel.get_legend() is None and panel.get_legend_handles_labels()[0]:
                panel.legend(fontsize=8)
        figure.savefig(self.output / f"{name}.png", dpi=110)


def run_study(description: str | None, parts: Mapping[str, Callable[[Study], None]]) -> None:
    """The command line of a study: all of its parts, or those named."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, for correctness only")
    parser.add_argument(
        "--output", type=Path, help="folder for the results (default: results/, unless --quick)"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as scratch:
        output = arguments.output or (Path(scratch) if arguments.quick else RESULTS)
        output.mkdir(parents=True, exist_ok=True)
        for name in arguments.parts or parts:
            parts[name](Study(arguments.quick, output))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least of `repeats` wall-clock times, and the last value."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - began)
    return min(times), value


def sweep_seconds(history: Sequence[Any]) -> float:
    """The median time from one step to the next, over those that took no extra pass."""
    return statistics.median(b.seconds - a.seconds for a, b in pairwise(history) if b.passes <= 2)


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """The value of a module-level function, and the peak resident bytes of the process that ran it."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def peak_memory() -> int:
    """Peak resident bytes of this process."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage inherits the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def with_allocation(work: Callable[[], Any]) -> tuple[Any, int]:
    """The value of `work`, and the most bytes that it has allocated at once."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def require(condition: Any, claim: str) -> None:
    """Stop the study where an answer is wrong: a time for a wrong answer means nothing."""
    if not condition:
        raise SystemExit(f"wrong answer: expected that {claim}")


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    return work(*arguments), peak_memory()


def _parsed(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
