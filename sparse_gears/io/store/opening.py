"""Opening a store."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from ...polynomials.labels import Labelled, Labels
from ...polynomials.stored import StoredMatrix
from ...runtime.errors import InputTypeError
from ...runtime.types import FilePath
from .manifest import read_manifest


class Store(Labelled):
    """The coefficients P₀, …, P_d in a folder, each a `LinearOperator` with `tocsr()` and `toarray()`."""

    def __init__(self, folder: Path, matrices: Sequence[StoredMatrix], labels: Labels) -> None:
        super().__init__(matrices, labels)
        self.folder = folder

    def __repr__(self) -> str:
        (p, q), grade, entries = self[0].shape, len(self) - 1, sum(matrix.nnz for matrix in self)
        return f"<{p}×{q} polynomial of grade {grade} with {entries} entries, in {self.folder}>"


def open_store(folder: FilePath) -> Store:
    """Open a store without reading it in. Its blocks are checked against their checksums when first used."""
    path = folder_path(folder)
    return Store(path, *read_manifest(path))


def folder_path(folder: FilePath) -> Path:
    """Absolute, so that it still holds after a change of directory and on a worker."""
    if not isinstance(folder, str | PathLike):
        raise InputTypeError(f"folder must be a path, not {type(folder).__name__}")
    return Path(folder).expanduser().absolute()
