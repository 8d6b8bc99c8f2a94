"""The one way that loops are compiled."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from ..runtime.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])

IS_COMPILING = not numba.config.DISABLE_JIT
"""False under NUMBA_DISABLE_JIT=1, where the loops run as plain Python and intrinsics do not exist."""


def jit(function: Function, **options: Any) -> Function:
    """Compile on first use, without the GIL, cached on disk where some cache folder is writable."""
    if not IS_COMPILING:
        return function
    compiled = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
    with suppress(RuntimeError, OSError):  # no folder is writable
        compiled._cache = _ForgivingCache(function)  # as `cache=True` does, with Numba's own class
    return cast(Function, compiled)


def jit_reordered(function: Function) -> Function:
    """`jit`, free to reorder and fuse sums so that reductions use vector instructions."""
    return jit(function, fastmath={"reassoc", "contract"})


def read_only(array: Array) -> Array:
    """A read-only view: Numba would otherwise compile writable and mapped inputs apart."""
    view = array.view()
    view.flags.writeable = False
    return view


class _ForgivingCache(FunctionCache):
    """A damaged file or a full disk costs a compilation. Numba's cache would raise from the caller."""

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
