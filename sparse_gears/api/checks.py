"""Checks of the arguments that the public functions share."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Array


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}")
    number = float(value)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {value}")
    if number < least:
        raise InputError(
            f"{name} must {f'be at least {least}' if least else 'not be negative'}; it is {value}"
        )
    return int(number)


def non_negative(name: str, value: Any, below: float | None = None) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if math.isnan(number) or number < 0 or (below is not None and number >= below):
        raise InputError(
            f"{name} must be at least 0{f' and below {below:g}' if below else ''}; it is {value}"
        )
    return number


def one_of(name: str, value: Any, choices: Collection[str], also: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}{also}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def even_rank(rank: Any) -> int:
    """The rank of a skew-symmetric matrix is even, so "at most 5" means "at most 4"."""
    return whole_number("rank", rank, 0) // 2 * 2


def random_generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {rng!r}"
        ) from None


def factor_array(name: str, value: Any) -> Array:
    """A polynomial matrix as a finite array `(n, m, r)`; a plain matrix counts as a constant one."""
    try:
        stack = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be an array (n, m, r); its coefficients differ in shape") from None
    if stack.dtype.kind not in "biufc":
        raise InputTypeError(
            f"{name} must be a dense array of numbers, not {type(value).__name__} of {stack.dtype}"
        )
    if stack.ndim not in (2, 3) or not stack.size:
        raise InputError(f"{name} must be a non-empty array (n, m, r); its shape is {stack.shape}")
    if not np.isfinite(stack).all():
        raise InputError(f"{name} has NaN or infinity among its entries")
    return stack.reshape(-1, *stack.shape[-2:]).astype(
        complex if stack.dtype.kind == "c" else float, copy=False
    )
