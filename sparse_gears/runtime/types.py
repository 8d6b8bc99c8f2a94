"""Type aliases."""

from os import PathLike
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array or a SciPy sparse array; SciPy ships no types.
Matrix: TypeAlias = Any
FilePath: TypeAlias = str | PathLike[str]
