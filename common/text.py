"""Users' text: encodings and line ends, decided in one place."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from anylag.common.errors import InputError
from anylag.common.input_files import BLOCK_BYTES, InputFile
from anylag.common.notes import Doubt, Note

_SAMPLE_BYTES = 1 << 16
_SAMPLE_LINES = 20
_ROW_START = re.compile(rb"^[^\S\n]*[^\s#]", re.MULTILINE)
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")


def tidy(text: str) -> str:
    """Remove the differences that nobody can see: outer spaces, and how accents are composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\xa0", " ")
    return text.strip()


def quote(text: str) -> str:
    """A piece of a user's file, short and printable enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


class TextFile:
    """A text file in any encoding, read as UTF-8 with Unix line ends."""

    def __init__(
        self,
        file: InputFile | Path,
        encoding: str | None = None,
        remedy: str = "name it with --encoding",
    ) -> None:
        self._file = InputFile.at(file) if isinstance(file, Path) else file
        self.name = self._file.name
        self.notes: tuple[Note, ...] = ()
        self._encoding = encoding
        self._remedy = remedy
        if encoding is not None:
            try:
                "a".encode(encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"{self.name}: {quote(encoding)} is not a text encoding. "
                    "Use a name such as utf-8, utf-16 or cp1252."
                ) from None

    def read(self) -> str:
        return b"".join(block for _, block in self.blocks()).decode()

    @cached_property
    def sample(self) -> str:
        """Its first lines: enough to tell how it is written."""
        sample, lines = bytearray(), 0
        with closing(self.blocks(_SAMPLE_BYTES)) as blocks:
            for _, block in blocks:
                sample += block
                lines += len(_ROW_START.findall(block))
                if len(sample) > _SAMPLE_BYTES // 2 and lines >= _SAMPLE_LINES:
                    break
        if not sample.strip():
            raise InputError(f"{self.name} is empty. Check that it is the right file.")
        return sample.decode()

    def blocks(self, size: int = BLOCK_BYTES) -> Generator[tuple[int, bytes], None, None]:
        """Blocks of whole lines, each ending in a newline, and the number of each first line."""
        line = 1
        rest: list[bytes] = []
        try:
            for piece in self._decoded(size):
                # A final carriage return may be half of a Windows line end.
                end = piece.rfind(b"\n") + 1 or piece.rstrip(b"\r").rfind(b"\r") + 1
                if end:
                    block = self._finished(b"".join([*rest, piece[:end]]), line)
                    yield line, block
                    line += _count_lines(block)
                    rest = []
                rest.append(piece[end:])
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object.count(b"\n", 0, error.start)
            raise InputError(
                f"{self.name}, line {line}: these bytes are not text in the encoding that was "
                f"assumed. If this is a text file, but in another encoding, {self._remedy}."
            ) from None
        if last := b"".join(rest).rstrip(b"\x1a"):  # DOS programs end a file with Ctrl-Z
            yield line, self._finished(last + b"\n", line)

    def _finished(self, block: bytes, line: int) -> bytes:
        if b"\r" in block:
            block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in block:
            line += block.count(b"\n", 0, block.index(b"\0"))
            raise InputError(
                f"{self.name}, line {line}: this is binary data, in no format that anylag reads. "
                f"Export the file as text; if it is text already, in a rare encoding, "
                f"{self._remedy}."
            )
        return block

    def _decoded(self, size: int) -> Iterator[bytes]:
        with self._file.open() as stream:
            piece = stream.read(size)
            marked = (name for mark, name in _BYTE_ORDER_MARKS if piece.startswith(mark))
            encoding = next(marked, None) or self._encoding or _wide_encoding(piece)
            decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
            undecided = encoding is None
            while piece:
                following = stream.read(size)
                if undecided and piece.isascii():
                    yield piece
                else:
                    if undecided and not _is_utf8(piece, final=not following):
                        decoder = codecs.getincrementaldecoder("cp1252")()
                        text = (
                            f"{self.name} is not UTF-8, so it was read as Windows-1252. "
                            f"If it has another encoding, {self._remedy}."
                        )
                        self.notes = (Note(Doubt.ENCODING, text),)
                    undecided = False
                    # Files that were joined end to end have byte-order marks in the middle too.
                    yield decoder.decode(piece, not following).replace("\ufeff", "").encode()
                piece = following


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _count_lines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))  # faster than count


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 without a mark shows in its digits and separators: every other byte is zero."""
    head = head[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(piece: bytes, *, final: bool) -> bool:
    """A code page seldom forms UTF-8 characters by chance: with many of them, a fault is damage."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(piece, final)
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    faults = text.count("\ufffd") - piece.count("\ufffd".encode())
    return 2 * faults <= beyond_ascii
