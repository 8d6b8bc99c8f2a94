"""A user's file: opening it through any compression, and naming it in messages."""

import bz2
import gzip
import lzma
import os
import stat
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ...runtime.errors import InputError, MemoryLimitError, warn
from ...runtime.types import FilePath

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
HEAD_BYTES = 1 << 16  # enough to tell the format, also after a long title
PIECE_BYTES = 1 << 18  # read at a time, since a decompressor makes a copy of whatever it is asked for
_BEST_DEFLATE_RATIO = 1032  # the most that gzip and zip can shrink anything
_FREE_SURPLUS_BYTES = 1 << 24  # bzip2 and xz shrink an archive's padding further than that
_TAR_HEADER_BYTES = 512


class InputFile:
    """A file, or the one that it holds packed. `head` is the start of the unpacked content."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(os.path.expanduser(path))
        self.name = os.fspath(path)
        self.is_packed = False
        if "\0" in self.name:
            raise self.error("no such file")
        with self._explaining_failures():
            status = self.path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise self.error("not a regular file; save what a pipe or device gives to a file first")
        self.stored_bytes = status.st_size
        with self._explaining_failures(), ExitStack() as stack:
            self.head = self._layers(stack)[-1].read(HEAD_BYTES)
        if not self.head:
            raise self.error("the file is empty")

    @property
    def suffixes(self) -> set[str]:
        return {suffix.lower() for suffix in self.path.suffixes}

    @property
    def is_named_as_market(self) -> bool:
        return bool(self.suffixes & {".mtx", ".mm"})

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked content. Leaving without an error verifies the checksums of the packing.

        Within the block, a reader reports damage by any exception, its own or a library's.
        """
        with self._explaining_failures(), ExitStack() as stack:
            layers = self._layers(stack)
            yield layers[-1]
            for layer in reversed(layers[1:]):
                self._read_to_end(layer)

    def place(self, line: int | None = None) -> str:
        return self.name if line is None else f"{self.name}, line {line}"

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.place(line)}: {cause}")

    def warn(self, doubt: str, line: int | None = None) -> None:
        warn(f"{self.place(line)}: {doubt}")

    def _layers(self, stack: ExitStack) -> list[IO[bytes]]:
        """The file itself, then what it decompresses to, then the member of an archive."""
        layers: list[IO[bytes]] = [stack.enter_context(self.path.open("rb"))]
        start = _peek(layers[-1])
        for magic, decompress in _DECOMPRESSORS.items():
            if start.startswith(magic):
                layers.append(stack.enter_context(decompress(layers[-1])))
        start = _peek(layers[-1])
        if start[257:263] in (b"ustar\0", b"ustar "):
            layers.append(stack.enter_context(self._tar_member(layers[-1])))
        elif start.startswith(ZIP_MAGIC):
            archive = stack.enter_context(zipfile.ZipFile(layers[-1]))
            names = [name for name in archive.namelist() if not name.endswith("/")]
            if "[Content_Types].xml" in names or "mimetype" in names:
                raise self.error("a spreadsheet or office document; save the sheet as CSV")
            if any(name.endswith(".npy") for name in names):
                layers[-1].seek(0)
            else:
                layers.append(stack.enter_context(archive.open(self._main_member(names))))
        self.is_packed = len(layers) > 1
        return layers

    def _tar_member(self, stream: IO[bytes]) -> IO[bytes]:
        archive, members = tarfile.TarFile(fileobj=stream), {}
        for member in archive:
            if member.size < 0:  # `tarfile` would go round in a circle.
                raise ValueError("a member has a negative size")
            if member.isfile():
                members[member.name] = member
                if _is_suitesparse_matrix(member.name):
                    break
        content = archive.extractfile(members[self._main_member(list(members))])
        assert content is not None
        return content

    def _main_member(self, names: list[str]) -> str:
        visible = [name for name in names if not PurePosixPath(name).name.startswith(".")]
        main = [name for name in visible if _is_suitesparse_matrix(name)] or visible
        if len(main) != 1:
            raise self.error(
                f"the archive holds {len(main)} files; unpack it and give the coefficients' files in order"
            )
        return main[0]

    def _read_to_end(self, stream: IO[bytes]) -> None:
        for _ in range((_FREE_SURPLUS_BYTES + _BEST_DEFLATE_RATIO * self.stored_bytes) // PIECE_BYTES):
            if not stream.read(PIECE_BYTES):
                return
        raise self.error("the file goes on unpacking long after its data has ended")

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        """Turn failures of the system, the decompressors and the readers into errors that name the file."""
        try:
            yield
        except InputError:
            raise
        except MemoryError:
            raise MemoryLimitError(f"{self.name}: memory ran out while reading it") from None
        except FileNotFoundError:
            raise self.error("no such file") from None
        except Exception as error:  # On damaged data, h5py alone raises a dozen kinds.
            if reason := getattr(error, "strerror", None):
                raise self.error(f"cannot be read ({reason})") from None
            raise self.error(f"cannot be read, and may be damaged or cut short: {error!s:.200}") from error


def _peek(stream: IO[bytes]) -> bytes:
    start = stream.read(_TAR_HEADER_BYTES)
    stream.seek(0)
    return start


def _is_suitesparse_matrix(name: str) -> bool:
    """The collection's archives hold NAME/NAME.mtx beside right-hand sides and the like."""
    path = PurePosixPath(name)
    return path.name == f"{path.parent.name}.mtx"
