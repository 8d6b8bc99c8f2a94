"""The command's arguments. Nothing heavy is imported here, so that --help is instant."""

import argparse
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NoReturn

from .. import __version__
from ..runtime.errors import printable
from . import exit_codes

_FILES = (
    "one file with all coefficients, one file for each in ascending powers, or a folder made by convert; "
    "Matrix Market, .mat, .npy, .npz, PETSc binary, CSV, text or triplet lists"
)
_STRUCTURE = (
    "of the answer (default: skew if the input is skew to rounding or an option of GEARS is given, "
    "else general)"
)
_EXAMPLES = {
    "check": [
        "model.mat",
        "model.mat --variables K,C,M --json",
        "A0.mtx A1.mtx --no-margin --time-limit 60",
        "K.txt --mirror --precision 1e-6",
        "plant.mat --system",
    ],
    "nearest": [
        "A0.mtx A1.mtx --rank 10",
        "model.mat --variables K,C,M --rank 20 --structure skew --bound -o result.npz",
        "ratings0.mtx ratings1.mtx --rectangular --rank 10",
    ],
    "singular": [
        "pencil.mat --bound",
        "A0.mtx A1.mtx --json",
        "model.mat --weights relative --bound",
        "model.mat --structure symmetric --weights entrywise",
    ],
    "curve": ["model.mat --ranks 2:20 --bound --plot curve.png"],
    "verify": ["A0.mtx A1.mtx result.npz"],
    "convert": ["A0.mtx A1.mtx -o store --memory-limit 1GB"],
    "demo": ["--size 1000000"],
}


_MIRRORS: dict[str, bool | str] = {"true": True, "symmetric": True, "skew": "skew", "false": False}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))  # it may quote a file's name


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    # argparse would take a file after a bare --mirror for its value.
    explicit = [
        "--mirror=true" if word == "--mirror" and following.lower() not in _MIRRORS else word
        for word, following in pairwise([*words, ""])
    ]
    return build_parser().parse_args(explicit)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sparse-gears",
        description="Is a matrix polynomial singular? Which singular or low-rank one is nearest?",
        epilog=_epilog([f"{name} {lines[0]}" for name, lines in _EXAMPLES.items()]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sparse-gears {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            epilog=_epilog([f"{name} {line}" for line in _EXAMPLES[name]]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would break when an option is added
        )
        sub.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        sub.add_argument("--memory-limit", metavar="SIZE", help="such as 2GB (default: what is free)")
        if name != "demo":
            sub.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
            sub.add_argument(
                "--variables", metavar="NAMES", help="variables in ascending powers, such as K,C,M"
            )
            sub.add_argument(
                "--decimal", choices=[".", ","], metavar="MARK", help="decimal mark of a text file"
            )
            sub.add_argument(
                "--mirror",
                nargs="?",
                const=True,
                type=_mirror,
                metavar="skew|false",
                help="each matrix is one triangle of a symmetric one, or of a skew one, or is whole",
            )
            sub.add_argument("--rectangular", action="store_true", help="allow matrices that are not square")
        return sub

    check = command("check", "tell whether a model is singular in any units, and what is at fault")
    check.add_argument("--no-margin", dest="margin", action="store_false", help="faster, for a regular model")
    check.add_argument(
        "--precision", type=float, metavar="X", help="relative error of the entries, such as 1e-6"
    )
    check.add_argument(
        "--zero-below", type=float, metavar="X", help="drop entries under X times their coefficient's largest"
    )
    check.add_argument(
        "--index", action="store_true", help="find the index of a regular model, and its cause"
    )
    check.add_argument(
        "--system",
        action="store_true",
        help="test [[A - sE, B], [C, D]] of a state-space file, or of the files of A, B, C and any D and E",
    )
    check.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop with what is known")
    check.add_argument("--rng", type=_whole, default=0, metavar="SEED", help="(default: %(default)s)")
    nearest = command("nearest", "find the nearest polynomial of a given rank")
    nearest.add_argument("-r", "--rank", type=_whole, required=True, help="the rank is at most this")
    _add_solve_options(nearest)
    singular = command("singular", "find the distance to a singular polynomial")
    singular.add_argument(
        "--structure",
        choices=["skew", "general", "symmetric", "even", "odd", "palindromic"],
        help=_STRUCTURE,
    )
    singular.add_argument("--fixed", type=_powers, metavar="POWERS", help="that may not change, such as 0,2")
    singular.add_argument(
        "--weights",
        type=_weights,
        metavar="WEIGHTS",
        help="one for each power, such as 1,10,100; or relative; or entrywise, which is free of units",
    )
    singular.add_argument("--pattern", action="store_true", help="entries that are zero stay zero")
    singular.add_argument(
        "--plot-change", metavar="PATH", help="draw where the change falls as .png, .pdf or .svg"
    )
    _add_solve_options(singular)
    curve = command("curve", "find the distance for each of several ranks")
    curve.add_argument("--ranks", type=_ranks, required=True, help="such as 2,4,10 or FIRST:LAST[:STEP]")
    _add_solve_options(curve, is_single=False)
    verify = command("verify", "recompute that a saved result has its structure, rank and distance")
    verify.add_argument("--result", metavar="PATH", help="the saved result (default: the last FILE)")
    convert = command("convert", "write a disk store, which solves stream instead of reading in")
    convert.add_argument("-o", "--output", metavar="FOLDER", required=True, help="the store to make")
    convert.add_argument("--overwrite", action="store_true", help="replace a store that is there")
    demo = command("demo", "solve a built-in sparse pencil")
    demo.add_argument("--size", type=_whole, default=100_000, help="rows (default: %(default)s)")
    demo.add_argument("-r", "--rank", type=_whole, default=10, help="(default: %(default)s)")
    _add_solve_options(demo)
    for sub in nearest, curve, demo:
        sub.add_argument("--structure", choices=["skew", "general"], help=_STRUCTURE)
        sub.add_argument(
            "--weights",
            type=_weights,
            metavar="WEIGHTS",
            help="one for each power, such as 1,10; or relative",
        )
    return parser


def solver_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `nearest` that were given; the others keep that function's defaults."""
    return {
        name.removeprefix("solve_"): value
        for name, value in vars(arguments).items()
        if name.startswith("solve_")
    }


def _add_solve_options(parser: argparse.ArgumentParser, is_single: bool = True) -> None:
    if is_single:
        parser.add_argument("-o", "--output", metavar="PATH", help="save the result as .npz or .mat")
        parser.add_argument("--start", metavar="START", help="spectral (default), random, or a saved result")
    parser.add_argument("--bound", action="store_true", help="add a lower bound, and the gap to it")
    plotted = "the convergence" if is_single else "distance against rank"
    parser.add_argument("--plot", metavar="PATH", help=f"draw {plotted} as .png, .pdf or .svg")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    group = parser.add_argument_group("solver")

    def option(flag: str, description: str, keyword: str = "", **settings: Any) -> None:
        name = "solve_" + (keyword or flag.removeprefix("--").replace("-", "_"))
        group.add_argument(flag, dest=name, default=argparse.SUPPRESS, help=description, **settings)

    option("--method", "(default: auto)", choices=["auto", "gears", "gears-svd", "paper", "kernel", "newton"])
    option("--field", "(default: that of the input)", choices=["real", "complex"])
    option("--tol", "relative gain below which a run has converged (default: 1e-7)", type=float, metavar="X")
    option("--max-iter", "steps of each run", type=_whole, metavar="N")
    option(
        "--time-limit", "stop with the best result so far, --bound included", type=float, metavar="SECONDS"
    )
    option("--stopping", "(default: window)", choices=["window", "paper"])
    option("--n-starts", "(default: as many as are cheap)", type=_whole, metavar="N")
    option("--rng", "seed of the starts (default: 0)", type=_whole, metavar="SEED")
    option("--solver", "for the half-steps (default: lsmr)", choices=["lsmr", "lsqr"])
    option("--inner-tol", "for the half-steps; 0 is exact (default: 0.1 or 0.001)", type=float, metavar="X")
    option("--inner-max-iter", "iterations of each half-step's solver", type=_whole, metavar="N")
    option("--no-accelerate", "plain alternating least squares", "accelerate", action="store_false")
    option("--no-warm-start", "solve each half-step from zero", "warm_start", action="store_false")
    option("--no-precondition", "solve half-steps on the plain M(W)", "precondition", action="store_false")
    option("--max-kernel-degree", "on the kernel route (default: while it gains)", type=_whole, metavar="N")
    option("--threads", "(default: all cores)", type=_whole, metavar="N")
    option(
        "--progress", "show a progress bar (default: on a terminal)", action=argparse.BooleanOptionalAction
    )
    if is_single:
        option("--checkpoint", "save the state here, and resume from it", metavar="PATH")
        option("--checkpoint-interval", "(default: 60)", type=float, metavar="SECONDS")


def _epilog(examples: list[str]) -> str:
    return "examples:\n" + "".join(f"  sparse-gears {line}\n" for line in examples) + "\n" + exit_codes.HELP


def _whole(text: str) -> int:
    try:
        number = float(text) if not text.isdecimal() else int(text)
        if number >= 0 and number == int(number):
            return int(number)
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"must be a whole number and not negative; it is {text!r}")


def _mirror(text: str) -> bool | str:
    if text.lower() not in _MIRRORS:
        raise argparse.ArgumentTypeError(f"must be true, skew or false; it is {text!r}")
    return _MIRRORS[text.lower()]


def _powers(text: str) -> list[int]:
    return [_whole(item) for item in text.split(",")]


def _weights(text: str) -> str | list[float]:
    try:
        return text if text in ("relative", "entrywise") else [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be numbers with commas, relative or entrywise; it is {text!r}"
        ) from None


def _ranks(text: str) -> list[int]:
    ranks: list[int] = []
    for item in text.split(","):
        numbers = [_whole(part) for part in item.split(":")]
        first, last, step = [*numbers, 1][:3] if len(numbers) > 1 else (numbers[0], numbers[0], 1)
        if len(numbers) > 3 or not step or not 0 <= (last - first) // step < 100_000:
            raise argparse.ArgumentTypeError(f"{item!r} is not a usable range FIRST:LAST[:STEP]")
        ranks += range(first, last + 1, step)
    return ranks
