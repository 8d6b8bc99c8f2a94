"""Modelled seconds on one core of a desktop processor.

Budgets and choices rest on this model and never on a clock, so that no answer depends on speed or load.
It need only be right within a small factor. Waiting for a disk or a cluster is `Coefficients.latency`.
"""

import numpy as np

LARGEST_DENSE = 300
"""Rows, up to which a dense decomposition takes no longer than setting up LOBPCG's preconditioner."""

CALL_SECONDS = 1e-4
"""Python's share of one operation on blocks: a pass, or a few calls of LAPACK on small matrices."""

_FLOPS = 2.5e10  # a second, in products of dense matrices
_ENTRY_SECONDS = 6e-10  # to read an entry of K and its index
_ENTRY_COLUMN_SECONDS = 6e-11  # to multiply it by one more column
_NUMBER_SECONDS = 9e-9  # to take a number of a tall block through the few passes over memory that follow


def flop_seconds(flops: float, dtype: np.dtype) -> float:
    """Dense algebra of that many operations in `dtype`; a complex one takes four real ones."""
    return flops * (4 if dtype.kind == "c" else 1) / _FLOPS


def pass_seconds(entry_count: int, columns: float, dtype: np.dtype) -> float:
    """Products of matrices that have that many entries in all, each with that many columns of `dtype`."""
    per_entry = _ENTRY_SECONDS + _ENTRY_COLUMN_SECONDS * columns
    return CALL_SECONDS + entry_count * per_entry * _doubles(dtype)


def streaming_seconds(numbers: float, dtype: np.dtype) -> float:
    """Work on tall blocks of that many numbers in all that waits on memory rather than on arithmetic."""
    return numbers * _NUMBER_SECONDS * _doubles(dtype)


def _doubles(dtype: np.dtype) -> int:
    return 2 if dtype.kind == "c" else 1
