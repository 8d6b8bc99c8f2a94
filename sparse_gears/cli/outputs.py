"""The files that a command writes. They are checked before the work, and never replace an input."""

import os
from argparse import Namespace
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..io.atomic import atomic_write, check_writable, output_path
from ..io.records import is_matlab_path
from ..runtime.errors import InputError, MissingExtraError

_PLOT_FORMATS = "png", "pdf", "svg"


def check_outputs(arguments: Namespace) -> None:
    given = vars(arguments)
    taken = {output_path(path): "an input" for path in given.get("files", [])}
    if given.get("start") not in (None, "spectral", "random"):
        taken[output_path(given["start"])] = "an input"
    for name, purpose in (
        ("output", "the result"),
        ("plot", "the plot"),
        ("plot_change", "the plot of the change"),
        ("solve_checkpoint", "the checkpoint"),
    ):
        if (path := given.get(name)) is None:
            continue
        target = output_path(path)
        for other, use in taken.items():
            if _is_same(target, other):
                raise InputError(f"cannot write {purpose} to {path}: that is {use}")
        check_writable(path)
        taken[target] = purpose
    if given.get("output") is not None:
        is_matlab_path(given["output"])
    for name, flag in ("plot", "--plot"), ("plot_change", "--plot-change"):
        if given.get(name) is not None:
            if find_spec("matplotlib") is None:
                raise MissingExtraError(flag, "Matplotlib", "plot")
            _plot_format(given[name])


def save_plot(path: str, draw: Callable[..., Any]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(ax=figure.subplots())
    with atomic_write(path) as file:
        figure.savefig(file, format=_plot_format(path), dpi=150)


def _plot_format(path: str) -> str:
    if (ending := os.path.splitext(path)[1][1:].lower()) not in _PLOT_FORMATS:
        raise InputError(f"cannot write {path}: the name of a plot must end in .png, .pdf or .svg")
    return ending


def _is_same(first: Path, second: Path) -> bool:
    return first == second or (first.exists() and second.exists() and first.samefile(second))
