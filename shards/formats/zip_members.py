"""Opening zip archives, which workbooks and NumPy's archives also are."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile

_ENCRYPTED = 0x1


def is_zip(file: InputFile) -> bool:
    return file.head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def member_names(file: InputFile) -> list[str]:
    """Empty, if it is no zip archive."""
    if not is_zip(file):
        return []
    with open_zip(file) as archive:
        return archive.namelist()


@contextmanager
def open_zip(file: InputFile) -> Iterator[zipfile.ZipFile]:
    """Python unpacks no more of a member than its stated size, so the limit is checked at once."""
    with file.unpacked() as path:
        try:
            with zipfile.ZipFile(path) as archive:
                file.check_unpacked_size(sum(member.file_size for member in archive.infolist()))
                if any(member.flag_bits & _ENCRYPTED for member in archive.infolist()):
                    raise InputError(f"{file.name} is protected by a password. Unpack it first.")
                yield archive
        except InputError:
            raise
        except NotImplementedError:
            raise InputError(
                f"{file.name} is packed by a method that anylag does not read. Unpack it first."
            ) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
            EOFError,
            OSError,
            ValueError,
        ) as error:
            raise file.damaged(error) from None
