"""Opening users' files: pipes, decompression and its limit, decided in one place."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Protocol

from anylag.common.errors import InputError

BLOCK_BYTES = 1 << 20
STANDARD_INPUT = Path("-")
MAX_UNPACKING_RATIO = 250
ALWAYS_UNPACKED_BYTES = 250_000_000
ALWAYS_UNPACKED_COLUMNS = 1_000_000_000
"""In bytes. Columns of rare flags are ordinary, and pack far better than any text."""

_HEAD_BYTES = 1024
_Decompressor = Callable[[IO[bytes]], io.BufferedIOBase]


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


@dataclass(frozen=True)
class InputFile:
    """A file, which may be compressed, or a folder."""

    path: Path
    name: str
    """What messages call it. The path may be that of a temporary copy."""
    origin: "InputFile | None" = None
    """The archive that it was taken from."""

    @classmethod
    def at(cls, path: Path) -> "InputFile":
        return cls(path, str(path))

    @cached_property
    def head(self) -> bytes:
        """The first bytes of its content. A folder has none."""
        with self._explaining():
            if self.path.is_dir():
                return b""
        with self.open() as stream:
            return stream.read(_HEAD_BYTES)

    @contextmanager
    def open(self) -> Iterator[Readable]:
        """Its content. A failure to read it becomes an InputError."""
        with self._streams() as (packed, stream):
            yield stream if stream is packed else _Watched(stream, packed, self)

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        """The path of its content, for readers that seek. It may be a temporary copy."""
        with ExitStack() as stack:
            with self.open() as stream:
                packed = isinstance(stream, _Watched)
                path = stack.enter_context(_copy_of(stream, self.name)) if packed else self.path
            yield path

    def check_unpacked_size(self, size: int, always: int | None = None) -> None:
        always = always or ALWAYS_UNPACKED_BYTES
        if self.origin:
            self.origin.check_unpacked_size(size, always)
        elif size > max(always, MAX_UNPACKING_RATIO * self._stored_size):
            raise InputError(
                f"{self.name} unpacks to over {always // 10**6:,} MB and over "
                f"{MAX_UNPACKING_RATIO} times its size, which is the limit. If you trust it, "
                "unpack it yourself, or save its table as plain CSV."
            )

    @cached_property
    def _stored_size(self) -> int:
        files = self.path.rglob("*") if self.path.is_dir() else [self.path]
        return sum(path.stat().st_size for path in files if path.is_file())

    def check_column_bytes(self, size: int) -> None:
        self.check_unpacked_size(size, ALWAYS_UNPACKED_COLUMNS)

    def check_cells(self, rows: int, columns: int, text_columns: int = 0) -> None:
        """By the least memory that such a table takes, for formats that pack each column."""
        self.check_column_bytes(rows * (8 + columns + 3 * text_columns))

    def crashed_its_reader(self) -> InputError:
        return InputError(
            f"{self.name} made its reader crash: it is damaged, or needs more memory than there "
            "is. Save it again, or save its table as CSV."
        )

    def damaged(self, cause: object) -> InputError:
        return InputError(f"{self.name} is cut short or damaged ({cause}). Copy or save it again.")

    @cached_property
    def unpacked_size(self) -> int:
        """Counted without keeping anything, and only up to the limit."""
        size = 0
        with self._streams() as (_, stream):
            while piece := stream.read(BLOCK_BYTES):
                self.check_unpacked_size(size := size + len(piece))
        return size

    @contextmanager
    def _streams(self) -> Iterator[tuple[IO[bytes], Readable]]:
        with self._explaining():
            if self.path.is_dir():
                raise InputError(f"{self.name} is a folder. Name a file inside it.")
            if self.path.exists() and not self.path.is_file():
                raise InputError(f"{self.name} is a pipe or a device. Save its content to a file.")
            packed = self.path.open("rb")
        faults: tuple[type[Exception], ...] = (EOFError, OSError)
        with packed, ExitStack() as stack:
            try:
                stream: Readable = packed
                if found := _compression(packed.peek(10)):
                    faults, stream = (*faults, found[1]), stack.enter_context(found[0](packed))
                yield packed, stream
            except faults as error:
                raise self.damaged(error) from None

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            if re.search(r"(?is):/.*@|password=", self.name):  # so it is not quoted
                words = "That is a URL, and no file. agent start, check and run read databases."
                raise InputError(words) from None
            raise InputError(f"{self.name} does not exist. Check the path.") from None
        except OSError as error:
            raise InputError(
                f"{self.name} cannot be read: {error.strerror}. Check the path and its permissions."
            ) from None


@contextmanager
def receive(path: Path) -> Iterator[InputFile]:
    """The file at `path`, or a copy of what a pipe brings, since tables are read more than once."""
    with ExitStack() as stack:
        file = InputFile.at(path)
        if path == STANDARD_INPUT:
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("'-' stands for standard input, and nothing is piped to it.")
            name = "standard input"
            file = InputFile(stack.enter_context(_copy_of(sys.stdin.buffer, name)), name)
        elif pipe := _open_pipe(path):
            with pipe:
                file = InputFile(stack.enter_context(_copy_of(pipe, file.name)), file.name)
        elif path.parts[:2] in (("/", "dev"), ("/", "proc")) and path.resolve().is_file():
            file = InputFile(path.resolve(), file.name)  # another process has other descriptors
        yield file


@contextmanager
def scratch_folder(name: str) -> Iterator[Path]:
    """A private, temporary folder for the content of the file that has this name."""
    try:
        with tempfile.TemporaryDirectory(prefix="anylag-") as folder:
            yield Path(folder)
    except OSError as error:
        raise InputError(
            f"{name} cannot be copied to a temporary folder: {error.strerror}. Set TMPDIR to one "
            "with room, or save it as a plain file."
        ) from None


@contextmanager
def _copy_of(stream: Readable, name: str) -> Iterator[Path]:
    with scratch_folder(name) as folder:
        with (path := folder / "content").open("wb") as copy:
            while piece := stream.read(BLOCK_BYTES):
                copy.write(piece)
        yield path


def _open_pipe(path: Path) -> IO[bytes] | None:
    try:
        return path.open("rb") if path.is_fifo() else None
    except OSError:  # opening it as a file will say why
        return None


class _Watched:
    """A decompressed stream. Once it swells suspiciously, its whole size is counted first."""

    def __init__(self, stream: Readable, packed: IO[bytes], file: InputFile) -> None:
        self._stream, self._packed, self._file, self._size = stream, packed, file, 0

    def read(self, size: int, /) -> bytes:
        try:
            piece = self._stream.read(size)
        except OSError as error:  # or whoever copies it would blame the disk
            raise self._file.damaged(error) from None
        self._size += len(piece)
        swollen = self._size > max(BLOCK_BYTES, MAX_UNPACKING_RATIO * self._packed.tell())
        self._file.check_unpacked_size(self._file.unpacked_size if swollen else self._size)
        return piece


def _compression(magic: bytes) -> tuple[_Decompressor, type[Exception]] | None:
    """How to unpack such a file, and what that raises on damage."""
    if magic.startswith(b"\x1f\x8b"):
        return lambda file: gzip.GzipFile(fileobj=file), zlib.error
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", magic):
        return bz2.BZ2File, OSError
    if magic.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile, lzma.LZMAError
    if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", magic):
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd
        return zstd.ZstdFile, zstd.ZstdError
    return None
