"""The files that a command writes.

They are checked before the work. A file that is there already is replaced only by its own kind: a result by a
result, a checkpoint by a checkpoint, and a plot that the command drew by a plot.
"""

import os
from argparse import Namespace
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..io.atomic import atomic_write, check_writable, output_path
from ..io.records import is_matlab_path, read_record
from ..runtime.errors import InputError, MissingExtraError

_PLOT_FORMATS = "png", "pdf", "svg"
_PLOT_CREATOR = "the command sparse-gears"  # All three formats keep their creator's name as plain text.
_KINDS = {"output": "result", "plot": "plot", "plot_change": "plot", "solve_checkpoint": "checkpoint"}


def check_outputs(arguments: Namespace) -> None:
    given = vars(arguments)
    taken = {output_path(path): "an input" for path in given.get("files", [])}
    if given.get("start") not in (None, "spectral", "random"):
        taken[output_path(given["start"])] = "an input"
    for option, kind in _KINDS.items():
        if (path := given.get(option)) is None:
            continue
        target = output_path(path)
        for other, use in taken.items():
            if _is_same(target, other):
                raise InputError(f"cannot write the {kind} to {path}: that is {use}")
        taken[target] = f"the {kind}"
        check_writable(path)
        if kind == "result":
            is_matlab_path(path)
        elif kind == "plot":
            _plot_format(path)
            if find_spec("matplotlib") is None:
                raise MissingExtraError("--" + option.replace("_", "-"), "Matplotlib", "plot")
        if target.exists() and not _may_be_replaced(target, kind):
            raise InputError(
                f"cannot write the {kind} to {path}: the file exists, and is no {kind} that sparse-gears "
                "saved; choose another name, or remove the file first"
            )


def save_plot(path: str, draw: Callable[..., Any]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(ax=figure.subplots())
    with atomic_write(path) as file:
        figure.savefig(file, format=_plot_format(path), dpi=150, metadata={"Creator": _PLOT_CREATOR})


def _may_be_replaced(target: Path, kind: str) -> bool:
    if target.stat().st_size == 0:  # as `mktemp` leaves it
        return True
    if kind == "plot":
        return _PLOT_CREATOR.encode() in target.read_bytes()
    try:
        with read_record(target, kind):
            return True
    except InputError:
        return False


def _plot_format(path: str) -> str:
    if (ending := os.path.splitext(path)[1][1:].lower()) not in _PLOT_FORMATS:
        raise InputError(f"cannot write {path}: the name of a plot must end in .png, .pdf or .svg")
    return ending


def _is_same(first: Path, second: Path) -> bool:
    return first == second or (first.exists() and second.exists() and first.samefile(second))
