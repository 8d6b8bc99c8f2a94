"""The one way that loops are compiled, and cached on disk."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from ..runtime.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])

IS_COMPILING = not numba.config.DISABLE_JIT
"""False under NUMBA_DISABLE_JIT=1, where the loops run as plain Python and intrinsics do not exist."""

_REORDERED = {"reassoc", "contract"}
_RELATIVE_IMPORT = re.compile(r"^ *from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def jit(function: Function, reordered: bool = False) -> Function:
    """Compile on first use, to run without the GIL. A cache that cannot be used only costs a compilation."""
    if not IS_COMPILING:
        return function
    options = {"nogil": True, "error_model": "numpy", "fastmath": _REORDERED if reordered else False}
    name = function.__qualname__
    try:
        # Numba compiles callees and constants in, yet watches only the function's own file. It names the
        # cache files after the function, so with the digest in that name it never finds those of old source.
        function.__qualname__ += "_" + _source_digest(Path(function.__code__.co_filename))
        compiled = numba.njit(function, cache=True, **options)
    except (OSError, RuntimeError):  # the source is not a file, or no cache folder is writable
        compiled = numba.njit(function, **options)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except (OSError, EOFError, UnpicklingError):  # Numba passes on a full disk, or a file that is cut
            _remove_cache_files(compiled)
            compiled = numba.njit(function, **options)
            return compiled(*arguments)

    call.__qualname__ = name
    overload(call, jit_options=options, strict=False)(lambda *_: function)  # for compiled callers
    return cast(Function, call)


def jit_reordered(function: Function) -> Function:
    """`jit`, free to reorder and fuse sums so that reductions use vector instructions."""
    return jit(function, reordered=True)


def jit_helper(function: Function, reordered: bool = False, **options: Any) -> Function:
    """For a loop that only compiled code calls, and that allocates nothing. It counts no references."""
    fastmath = _REORDERED if reordered else False
    return register_jitable(_nrt=False, error_model="numpy", fastmath=fastmath, **options)(function)


def read_only(array: Array) -> Array:
    """A read-only view. Numba would otherwise compile a loop once for writable and once for mapped input."""
    view = array.view()
    view.flags.writeable = False
    return view


def _remove_cache_files(compiled: Any) -> None:
    """So that the next process writes them anew."""
    if compiled.stats.cache_path is not None:
        with suppress(OSError):
            for file in Path(compiled.stats.cache_path).glob(f"*.{compiled.__qualname__}-*.nb[ic]"):
                file.unlink()


@cache
def _source_digest(module: Path) -> str:
    """Of a module and of all that it imports from its package, directly or not."""
    digest, paths = hashlib.sha256(), [module]
    for path in paths:  # the list grows as imports are found
        digest.update(path.read_bytes())
        paths += [imported for imported in _relative_imports(path) if imported not in paths]
    return digest.hexdigest()[:16]


@cache
def _relative_imports(module: Path) -> list[Path]:
    """By a pattern, since parsing each module in full would slow down every start."""
    targets = []
    for dots, name, imported in _RELATIVE_IMPORT.findall(module.read_text("utf-8", errors="replace")):
        target = module.parents[len(dots) - 1].joinpath(*name.split("."))
        if target.is_dir():  # what is imported from a package may be modules
            targets += [target / item for item in ("__init__", *re.findall(r"\w+", imported))]
        else:
            targets.append(target)
    files = [target.with_suffix(".py") for target in targets]
    return [file for file in files if file.is_file()]
