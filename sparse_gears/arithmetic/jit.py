"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from ..runtime.types import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function, **options: Any) -> Function:
    """Compile on first use, without the GIL, cached on disk where some cache folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


def jit_reordered(function: Function) -> Function:
    """`jit`, free to reorder and fuse sums so that reductions use vector instructions."""
    return jit(function, fastmath={"reassoc", "contract"})


def read_only(array: Array) -> Array:
    """A read-only view: Numba would otherwise compile writable and mapped inputs apart."""
    view = array.view()
    view.flags.writeable = False
    return view
