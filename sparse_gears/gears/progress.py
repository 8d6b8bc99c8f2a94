"""All that a search knows beside its factors and histories, so that it can resume on the very same path.

Each part of a search gives its share with `progress()` and takes it back with `resume()`. A checkpoint can
do without it: its runs then go on from their factors alone, with empty memories.
"""

from typing import Any, TypeAlias

import numpy as np

from ..runtime.types import Array

Progress: TypeAlias = dict[str, Any]
"""Values are arrays, further such dictionaries, or whatever JSON can hold."""

VERSION = 1
"""To be raised when any part changes what it saves, or what that means."""


def flattened(progress: Progress, arrays: dict[str, Array], name: str) -> Progress:
    """For JSON: each array is moved to `arrays`, under `name` and the keys that lead to it."""
    fields = {}
    for key, value in progress.items():
        if isinstance(value, np.ndarray):
            arrays[f"{name}_{key}"], value = value, {"array": f"{name}_{key}"}
        elif isinstance(value, dict):
            value = flattened(value, arrays, f"{name}_{key}")
        fields[key] = value
    return fields


def unflattened(fields: Progress, arrays: dict[str, Array]) -> Any:
    """The inverse of `flattened`."""
    if "array" in fields:
        return arrays[fields["array"]]
    return {key: unflattened(x, arrays) if isinstance(x, dict) else x for key, x in fields.items()}


def shaped_like(saved: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """A saved array, checked before compiled code sees it."""
    if saved.shape != shape:
        raise ValueError(f"a saved array has shape {saved.shape}, not {shape}")
    return np.ascontiguousarray(saved, dtype)
