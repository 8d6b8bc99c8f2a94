"""Text in any encoding and with any line ends, as blocks of whole lines."""

import codecs
import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import charset_normalizer
import numpy as np

from ...runtime.memory import format_bytes
from .input_file import HEAD_BYTES, InputFile

# Numbers are ASCII in every code page, so Latin-1 stands for them all. Given the others too, the library
# takes UTF-8 for one of them in many tables, which have too few letters to tell by.
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_ENCODINGS = ["utf_8", "latin_1", *_WIDE_ENCODINGS]
_JUDGED_CHARACTERS = 2048  # in one piece; the library's five short ones can misjudge a line of labels
# Invisible characters that copying and joining files leave behind, and the DOS end-of-file mark.
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
# Far more comment and blank space than any writer leaves, and still read in a second.
_FREE_FILLER_BYTES = 1 << 24
_BYTES_PER_ENTRY = 1 << 10
_LONGEST_QUOTE = 60  # so that a message fits a line or two


class Block(NamedTuple):
    """Whole lines, each ending in a line feed, in an encoding that extends ASCII."""

    content: bytes
    encoding: str
    first_line: int
    line_count: int

    @property
    def last_line(self) -> int:
        return self.first_line + self.line_count - 1

    def lines(self) -> Iterator[tuple[int, str]]:
        """The numbered lines that are not blank."""
        return _numbered(_decoded(self.content, self.encoding).split("\n"), self.first_line)


def head_text(file: InputFile) -> str:
    """The start of the file, decoded, for telling its format."""
    return _decoded(file.head, _encoding(file.head)).replace("\r\n", "\n").replace("\r", "\n")


def head_lines(file: InputFile) -> list[tuple[int, str]]:
    """The numbered lines at the start of the file that are whole and not blank."""
    lines = head_text(file).split("\n")
    return list(_numbered(lines[:-1] if len(file.head) == HEAD_BYTES else lines, 1))


def read_blocks(file: InputFile, block_bytes: int, longest_line: int, first_line: int = 1) -> Iterator[Block]:
    encoding = _encoding(file.head)
    block_encoding = "utf_8" if encoding in _WIDE_ENCODINGS else encoding
    line, rest = 1, b""
    for piece in _pieces(file, encoding, block_bytes):
        # A carriage return at the very end may be the first half of a line end.
        end = max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1)) + 1
        if not end:
            rest += piece
            if len(rest) > longest_line:
                raise file.error(f"the line has not ended after {format_bytes(longest_line)}", line)
            continue
        content, rest = rest + memoryview(piece)[:end], piece[end:]
        if b"\r" in content:
            content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        count = int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
        skipped = max(0, first_line - line)
        if skipped < count:
            yield Block(content.split(b"\n", skipped)[-1], block_encoding, line + skipped, count - skipped)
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


def _pieces(file: InputFile, encoding: str, size: int) -> Iterator[bytes]:
    """The content, with UTF-16 and UTF-32 as UTF-8, and with an end for its last line."""
    with file.open() as stream:
        pieces: Iterator[bytes] = iter(lambda: stream.read(size), b"")
        if encoding in _WIDE_ENCODINGS:
            pieces = (text.encode() for text in codecs.iterdecode(pieces, encoding, "replace"))
        piece = b""
        for piece in pieces:
            yield piece
    if not piece.endswith(b"\n"):
        yield b"\n"


def _decoded(content: bytes, encoding: str) -> str:
    return _INVISIBLE.sub("", content.removeprefix(codecs.BOM_UTF8).decode(encoding, "replace"))


def _numbered(lines: list[str], first: int) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in enumerate(lines, first) if line and not line.isspace())
