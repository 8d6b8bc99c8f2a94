"""Writing a file so that it is either whole or as it was before.

The bytes go to a draft, `.<name>.<process id>-<random digits>.partial`, which then replaces the file.
"""

import os
import re
import secrets
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import psutil

from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import FilePath

# With the rest of a draft's name, under the 143 bytes that the strictest common file system allows.
_LONGEST_STEM_BYTES = 100


class WriteError(InputError, OSError):
    """A file could not be written. What was there before is unchanged."""


def write_error(path: FilePath, cause: OSError) -> WriteError:
    error = WriteError(f"cannot write {os.fspath(path)}: {cause.strerror or cause}")
    error.errno = cause.errno
    return error


def output_path(path: FilePath) -> Path:
    """Links are followed, so that writing replaces the file and not the link."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"expected the path of a file, not {path!r}")
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextmanager
def atomic_write(path: FilePath) -> Iterator[IO[bytes]]:
    with _draft(path) as (draft, target):
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(draft, target)


def check_writable(path: FilePath) -> None:
    """Fail now, rather than after the work."""
    with _draft(path) as (draft, _):
        draft.touch(exist_ok=False)


def _remove_drafts(target: Path) -> None:
    """Remove what killed writers of `target` have left, where that is allowed."""
    pattern = re.compile(rf"\.{re.escape(_draft_stem(target))}\.([0-9]{{1,9}})-[0-9a-f]{{8}}\.partial")
    with suppress(OSError):
        for name in os.listdir(target.parent):
            match = pattern.fullmatch(name)
            if match and not _is_being_written(target.parent / name, int(match[1])):
                os.remove(target.parent / name)


def _is_being_written(draft: Path, process_id: int) -> bool:
    """A process that began after the draft's last change has only inherited the id of its writer."""
    try:
        return bool(psutil.Process(process_id).create_time() < draft.stat().st_mtime)
    except psutil.Error:
        return False


def _draft_stem(target: Path) -> str:
    """The target's name, or a checksum of a long one: a draft's name must be legal if the target's is."""
    name = os.fsencode(target.name)
    return target.name if len(name) <= _LONGEST_STEM_BYTES else f"{zlib.crc32(name):08x}"


@contextmanager
def _draft(path: FilePath) -> Iterator[tuple[Path, Path]]:
    """The paths of a draft, which is removed on leaving, and of the file that it may replace."""
    target = output_path(path)
    draft = target.parent / f".{_draft_stem(target)}.{os.getpid()}-{secrets.token_hex(4)}.partial"
    try:
        if not target.parent.is_dir():
            raise OSError(f"the folder {target.parent} does not exist")
        if target.exists() and not target.is_file():
            raise OSError("it is a folder" if target.is_dir() else "it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        _remove_drafts(target)
        yield draft, target
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()
