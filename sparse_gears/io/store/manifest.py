"""The file that describes a store. Replacing it is the one step that makes a conversion visible.

Version 2 of the format, which later releases must go on reading:

    sparse-gears-store.json
    blocks-<16 hex digits>/
        K0.indptr  K0.indices  K0.data      the skew part of coefficient 0
        P0.indptr  P0.indices  P0.data      coefficient 0 itself, unless it equals K0
        K1.indptr  …

A rectangular store has no skew parts. It holds each coefficient as P0.…, and its transpose as T0.….

Each triple is a CSR matrix with sorted rows and no duplicates or zeros, as little-endian arrays without
headers: int64, int32, and float64 or complex128. The manifest's keys are:

    version        2; version 1 is the same without `labels`
    finished       false during a folder's first conversion; then only `version` and `checksum` are there too
    size, folder   m, and the name of the folder of arrays
    coefficients   for each power: `dtype`, `skew_norm` (‖Kₖ‖), `symmetric_norm` (‖Pₖ − Kₖ‖), `K` and `P`
    K, P           [end row, end entry, CRC-32] for each block of rows, ends exclusive; P is null if Pₖ = Kₖ
    labels         [of the rows, of the columns], each a list of strings or null
    checksum       CRC-32 of the rest, as json.dumps(…, sort_keys=True, separators=(",", ":")) writes them

A rectangular store has `shape` in place of `size`, and for each power `dtype`, `norm` (‖Pₖ‖), `P` and `T`.

A block's CRC-32 covers its row pointers (both ends), its indices and its values, in that order.
"""

import json
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...polynomials.checks import LARGEST_SIZE
from ...polynomials.labels import Labels
from ...polynomials.stored import Block, CsrFiles, RectangularStoredMatrix, SquareStoredMatrix, StoredMatrix
from ...runtime.errors import InputError

MANIFEST = "sparse-gears-store.json"
_VERSION = 2
_DATA_FOLDER = re.compile(r"blocks-[0-9a-f]{16}")


@dataclass
class NewStore:
    data: Path
    """The folder to write the arrays in."""
    matrices: list[StoredMatrix] = field(default_factory=list)
    labels: Labels = None, None


def read_manifest(folder: Path) -> tuple[list[StoredMatrix], Labels]:
    """The coefficients and labels of a finished store whose files all have the right lengths."""
    if not folder.exists():
        raise InputError(f"{folder} does not exist")
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a store: it holds no {MANIFEST}")
    try:
        matrices, labels = _parse(folder, json.loads((folder / MANIFEST).read_bytes()))
    except InputError:
        raise
    except (ValueError, TypeError, LookupError):
        raise InputError(
            f"the store {folder} is damaged: {MANIFEST} has been cut or changed; convert the input again"
        ) from None
    return matrices, labels


@contextmanager
def new_store(folder: Path, overwrite: bool) -> Iterator[NewStore]:
    """A store for the caller to fill. Leaving the block commits it.

    Until then an earlier store stays whole. Only files that a conversion made are ever deleted.
    """
    was_store = (folder / MANIFEST).is_file()
    if was_store and not overwrite:
        raise InputError(f"{folder} already holds a store; pass overwrite=True (--overwrite) to replace it")
    existed = folder.exists()
    if existed and not was_store and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not a store; name a new or empty folder")
    data = folder / f"blocks-{secrets.token_hex(8)}"
    store = NewStore(data)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not was_store:
            _write(folder / MANIFEST, {"finished": False})
        data.mkdir()
        yield store
        _write(data / MANIFEST, _describe(store))
        _sync_folder(data)
    except BaseException:
        shutil.rmtree(data, ignore_errors=True)
        with suppress(OSError):
            if not was_store:
                (folder / MANIFEST).unlink(missing_ok=True)
            if not existed:
                folder.rmdir()
        raise
    os.replace(data / MANIFEST, folder / MANIFEST)
    _sync_folder(folder)
    for earlier in folder.iterdir():
        if earlier != data and _DATA_FOLDER.fullmatch(earlier.name):
            shutil.rmtree(earlier, ignore_errors=True)


def _describe(store: NewStore) -> dict[str, Any]:
    p, q = store.matrices[0].shape
    return {
        "finished": True,
        **({"size": p} if p == q else {"shape": [p, q]}),
        "folder": store.data.name,
        "coefficients": [_describe_matrix(matrix) for matrix in store.matrices],
        "labels": store.labels,
    }


def _describe_matrix(matrix: StoredMatrix) -> dict[str, Any]:
    def table(files: CsrFiles) -> list[list[int]]:
        return [[block.last_row, block.last_entry, block.checksum] for block in files.blocks]

    dtype, entries = matrix.dtype.name, table(matrix.entries)
    if isinstance(matrix, RectangularStoredMatrix):
        return {"dtype": dtype, "norm": matrix.norm, "P": entries, "T": table(matrix.transposed)}
    assert isinstance(matrix, SquareStoredMatrix)
    return {
        "dtype": dtype,
        "skew_norm": matrix.skew_norm,
        "symmetric_norm": matrix.symmetric_norm,
        "K": table(matrix.skew),
        "P": None if matrix.entries is matrix.skew else entries,
    }


def _parse(folder: Path, manifest: dict[str, Any]) -> tuple[list[StoredMatrix], Labels]:
    if manifest["version"] > _VERSION:
        raise InputError(
            f"the store {folder} has format version {manifest['version']}, and this sparse_gears reads up to "
            f"version {_VERSION}; upgrade it"
        )
    _require(manifest.pop("checksum") == _checksum(manifest))
    if not manifest["finished"]:
        raise InputError(
            f"the store {folder} is unfinished: its conversion is still running, or was killed and must be "
            "run again with overwrite=True (--overwrite)"
        )
    p, q = manifest.get("shape") or [manifest["size"]] * 2
    _require(0 < p <= LARGEST_SIZE and 0 < q <= LARGEST_SIZE)
    _require(_DATA_FOLDER.fullmatch(manifest["folder"]))
    _require(manifest["coefficients"])
    data = folder / manifest["folder"]
    matrices = [_parse_matrix(item, data, k, (p, q)) for k, item in enumerate(manifest["coefficients"])]
    row_labels, column_labels = manifest.get("labels", (None, None))
    for labels, size in (row_labels, p), (column_labels, q):
        if labels is not None:
            _require(len(labels) == size and all(isinstance(label, str) for label in labels))
    return matrices, (row_labels, column_labels)


def _parse_matrix(item: dict[str, Any], data: Path, power: int, shape: tuple[int, int]) -> StoredMatrix:
    _require(item["dtype"] in ("float64", "complex128"))

    def opened(letter: str, shape: tuple[int, int]) -> CsrFiles:
        blocks = _blocks(item[letter], shape[0])
        files = CsrFiles(data / f"{letter}{power}", shape, np.dtype(item["dtype"]), blocks)
        files.check_lengths()
        return files

    if shape[0] != shape[1]:
        return RectangularStoredMatrix(opened("P", shape), opened("T", shape[::-1]), float(item["norm"]))
    skew = opened("K", shape)
    given = skew if item["P"] is None else opened("P", shape)
    return SquareStoredMatrix(given, skew, float(item["skew_norm"]), float(item["symmetric_norm"]))


def _blocks(table: list[list[int]], size: int) -> list[Block]:
    _require(all(type(number) is int for line in table for number in line))
    blocks, first_row, first_entry = [], 0, 0
    for end_row, end_entry, checksum in table:
        _require(first_row < end_row and first_entry <= end_entry)
        blocks.append(Block(first_row, end_row, first_entry, end_entry, checksum))
        first_row, first_entry = end_row, end_entry
    _require(first_row == size)
    return blocks


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError


def _checksum(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True, separators=(",", ":")).encode())


def _write(path: Path, contents: dict[str, Any]) -> None:
    manifest = {"version": _VERSION, **contents}
    with open(path, "w", encoding="ascii") as file:
        print(json.dumps({**manifest, "checksum": _checksum(manifest)}), file=file, flush=True)
        os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
