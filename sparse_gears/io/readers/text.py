"""Text in any encoding and with any line ends, as blocks of whole lines."""

import io
import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import IO, NamedTuple

import charset_normalizer
import numpy as np

from ...runtime.memory import format_bytes
from .input_file import HEAD_BYTES, InputFile

# Numbers are ASCII in every code page, so Latin-1 stands for them all. Given the others too, the library
# takes UTF-8 for one of them in many tables, which have too few letters to tell by.
_ENCODINGS = ["utf_8", "latin_1", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_JUDGED_CHARACTERS = 2048  # in one piece; the library's five short ones can misjudge a line of labels
# Invisible characters that copying and joining files leave behind, and the DOS end-of-file mark.
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
# Far more comment and blank space than any writer leaves, and still read in a second.
_FREE_FILLER_BYTES = 1 << 24
_BYTES_PER_ENTRY = 1 << 10
_LONGEST_QUOTE = 60  # so that a message fits a line or two


class TextBlock(NamedTuple):
    """Whole lines, each ending in a line feed, in UTF-8."""

    content: bytes
    first_line: int
    line_count: int

    @property
    def last_line(self) -> int:
        return self.first_line + self.line_count - 1

    def lines(self) -> Iterator[tuple[int, str]]:
        """The numbered lines that are not blank."""
        return _numbered(_visible(self.content.decode()).split("\n"), self.first_line)


def head_text(file: InputFile) -> str:
    """The start of the file, decoded, for telling its format."""
    return _visible(_as_text(file, io.BytesIO(file.head)).read())


def head_lines(file: InputFile) -> list[tuple[int, str]]:
    """The numbered lines at the start of the file that are whole and not blank."""
    lines = head_text(file).split("\n")
    return list(_numbered(lines[:-1] if len(file.head) == HEAD_BYTES else lines, 1))


def read_blocks(
    file: InputFile, block_bytes: int, longest_line: int, first_line: int = 1
) -> Iterator[TextBlock]:
    with file.open() as stream:
        text, line = _as_text(file, stream), 1
        while start := text.read(block_bytes):
            rest = text.readline(longest_line)
            if len(rest) == longest_line:
                cause = f"the line has not ended after {format_bytes(longest_line)}"
                raise file.error(cause, line + start.count("\n"))
            content = (start + rest).encode()
            if not content.endswith(b"\n"):
                content += b"\n"
            count = int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
            skipped = max(0, first_line - line)
            if skipped < count:
                yield TextBlock(content.split(b"\n", skipped)[-1], line + skipped, count - skipped)
            line += count


def refuse_endless_filler(file: InputFile, bytes_read: int, entries: int, line: int) -> None:
    """Stop a file that unpacks to ever more comments or blanks, which no memory limit would."""
    if bytes_read > _FREE_FILLER_BYTES + _BYTES_PER_ENTRY * entries:
        raise file.error(
            f"{format_bytes(bytes_read)} of text hold only {entries} entries, over the limit for comments "
            "and blank space; the file is damaged or unpacks without end",
            line,
        )


def quoted(text: str) -> str:
    """A piece of a file, short and printable enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


@lru_cache(maxsize=1)
def _encoding(head: bytes) -> str:
    if len(head) == HEAD_BYTES:  # It may end inside a character of UTF-8.
        head = head.rstrip(bytes(range(0x80, 0x100)))
    # Numbers look like noise to the library, so it gets no limit on how much noise text may hold.
    match = charset_normalizer.from_bytes(
        head, steps=1, chunk_size=_JUDGED_CHARACTERS, threshold=math.inf, cp_isolation=_ENCODINGS
    ).best()
    assert match is not None  # Any bytes are Latin-1.
    return match.encoding.replace("latin_1", "cp1252")  # which adds the dashes and quotes of Windows


def _as_text(file: InputFile, stream: IO[bytes]) -> IO[str]:
    """With a line feed for any kind of line end."""
    return io.TextIOWrapper(stream, _encoding(file.head), "replace")


def _visible(text: str) -> str:
    return _INVISIBLE.sub("", text.removeprefix("ï»¿"))  # UTF-8's byte order mark, read in a code page


def _numbered(lines: list[str], first: int) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in enumerate(lines, first) if line and not line.isspace())
