"""The one way that loops are compiled."""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from ..runtime.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])

IS_COMPILING = not numba.config.DISABLE_JIT
"""False under NUMBA_DISABLE_JIT=1, where the loops run as plain Python and intrinsics do not exist."""

_REORDERED = {"reassoc", "contract"}
_RELATIVE_IMPORT = re.compile(r"^ *from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def jit(function: Function, **options: Any) -> Function:
    """Compile on first use, without the GIL, cached on disk where some cache folder is writable."""
    if not IS_COMPILING:
        return function
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable, or the source is no file
        compiled._cache = _ForgivingCache(function)  # as `cache=True` does, with Numba's own class
    return cast(Function, compiled)


def jit_reordered(function: Function) -> Function:
    """`jit`, free to reorder and fuse sums so that reductions use vector instructions."""
    return jit(function, fastmath=_REORDERED)


def jit_helper(function: Function, reordered: bool = False, **options: Any) -> Function:
    """For a loop that only compiled code calls. Without an entry for Python it compiles in half the time."""
    if not IS_COMPILING:
        return function
    options |= {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
        "fastmath": reordered and _REORDERED,
    }
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def read_only(array: Array) -> Array:
    """A read-only view: Numba would otherwise compile writable and mapped inputs apart."""
    view = array.view()
    view.flags.writeable = False
    return view


@cache
def _sources_behind(path: Path) -> list[bytes]:
    """Digests of a module and of all that it imports from its package, directly or not."""
    paths = [path]
    for known in paths:
        paths += [imported for imported in _read_module(known)[1] if imported not in paths]
    return [_read_module(known)[0] for known in paths]


@cache
def _read_module(path: Path) -> tuple[bytes, list[Path]]:
    """Its digest, and the files of its relative imports. Parsing it in full would slow down every start."""
    source, targets = path.read_bytes(), []
    for dots, module, names in _RELATIVE_IMPORT.findall(source.decode(errors="replace")):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        if base.is_dir():  # the names may be modules
            targets += [base / name for name in ("__init__", *re.findall(r"\w+", names))]
        else:
            targets.append(base)
    files = [target.with_suffix(".py") for target in targets]
    return hashlib.sha256(source).digest(), [file for file in files if file.is_file()]


class _ForgivingCache(FunctionCache):
    """A damaged file or a full disk costs a compilation. Numba's cache would raise from the caller."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Callees and constants are compiled in, yet Numba watches only the function's own file.
        sources = _sources_behind(Path(function.__code__.co_filename))
        self._cache_file._source_stamp = self._cache_file._source_stamp, sources

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling damaged bytes can raise nearly anything
            self._forget()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            self._forget()  # the index is written first, and may now name a file from older source

    def _forget(self) -> None:
        """Remove the index, which works on a full disk too. The next save begins a new one."""
        with suppress(OSError):
            os.remove(self._cache_file._index_path)
