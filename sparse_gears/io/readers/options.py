"""What the caller of `load` says about the files."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...runtime.errors import InputError, InputTypeError

IF_RECTANGULAR = "if that is meant, pass rectangular=True (--rectangular)"


class ReadOptions(NamedTuple):
    variables: list[str] | None
    decimal: str | None
    symmetry: str | None
    """What `mirror` says of a file that declares none: "symmetric", "skew-symmetric" or "general"."""
    rectangular: bool

    @property
    def mirrors(self) -> bool:
        return self.symmetry not in (None, "general")


def checked_read_options(
    variables: Any = None, decimal: Any = None, mirror: Any = None, rectangular: Any = False
) -> ReadOptions:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    if not isinstance(rectangular, bool | np.bool_):
        raise InputTypeError(f"rectangular must be True or False, not {rectangular!r}")
    names = None if variables is None else _checked_names(variables)
    symmetry = None if mirror is None else _checked_symmetry(mirror)
    return ReadOptions(names, decimal, symmetry, bool(rectangular))


def _checked_names(variables: Any) -> list[str]:
    names = variables.split(",") if isinstance(variables, str) else variables
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputTypeError(f"variables must be names, such as 'K,C,M' or ['A', '-B'], not {variables!r}")
    names = [name.strip() for name in names]
    if not all(names) or set(names) <= {"0"}:
        raise InputError(f"variables must name a matrix for each power, such as 'K,C,M', not {variables!r}")
    return names


def _checked_symmetry(mirror: Any) -> str:
    if isinstance(mirror, bool | np.bool_):
        return "symmetric" if mirror else "general"
    if isinstance(mirror, str) and mirror == "skew":
        return "skew-symmetric"
    raise InputError(f"mirror must be True, 'skew' or False, not {mirror!r}")
