"""A zip archive that holds one table: a file in another format, or a folder of Parquet parts."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile, scratch_folder
from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.shards.formats.zip_members import open_zip

_CLUTTER = re.compile(r"(.*/)?(__MACOSX/.*|\.[^/]*|_SUCCESS|_\w*metadata|Thumbs\.db|desktop\.ini)")
_COMPANION = re.compile(r"(?i)(.*/)?((readme|licen[cs]e)[^/]*|.*\.(md|pdf|docx?|html|sas7bcat))")
_OTHER_FORMATS = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "a Numbers or Pages document",
    "META-INF/manifest.xml": "an OpenDocument file, but no spreadsheet",
}


@contextmanager
def extracted(file: InputFile) -> Iterator[InputFile]:
    if file.origin:
        raise InputError(f"{file.name} is an archive inside an archive. Unpack them first.")
    with scratch_folder(file.name) as folder:
        with open_zip(file) as archive:
            members = [m for m in archive.infolist() if not m.is_dir()]
            names = [m.filename for m in members if not _CLUTTER.fullmatch(m.filename)]
            tables = [name for name in names if not _COMPANION.fullmatch(name)] or names
            _check_members(archive, tables, file.name)
            catalogues = [name for name in names if name.endswith(".sas7bcat")]
            paths = [Path(archive.extract(name, folder)) for name in tables + catalogues]
        if len(tables) > 1:
            yield InputFile(folder, file.name, file)
        else:
            yield InputFile(paths[0], f"{file.name}/{paths[0].name}", file)


def _check_members(archive: zipfile.ZipFile, tables: list[str], name: str) -> None:
    def is_parquet(member: str) -> bool:
        with archive.open(member) as stream:
            return stream.read(4) == b"PAR1"

    for member, what in _OTHER_FORMATS.items():
        if member in tables:
            raise InputError(f"{name} is {what}. Export its table as CSV or as a workbook.")
    if not tables:
        raise InputError(f"{name} is an empty zip archive. Check that it is the right file.")
    if len(tables) > 1 and not all(map(is_parquet, tables)):
        raise InputError(
            f"{name} is a zip archive of {len(tables):,} files: "
            f"{list_names([quote(table) for table in tables])}. Unpack it, and name the table."
        )
