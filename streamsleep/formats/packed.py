"""Opens a file whose content may be packed with gzip or zip, without unpacking it onto the disk."""

import errno
import gzip
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import cast

from streamsleep.errors import StreamsleepError
from streamsleep.formats.limits import check_unpacked_size

GZIP_MARK, ZIP_MARK = b"\x1f\x8b", b"PK\x03\x04"
_TABLES = (".csv", ".tsv", ".txt")


@contextmanager
def unpacked(path: Path) -> Iterator[BufferedIOBase]:
    """The file's bytes; or those that it packs, which in a zip archive must be one table."""
    with path.open("rb") as file, explaining_damage(path):
        mark = file.peek(4)
        if mark.startswith(GZIP_MARK):
            with gzip.GzipFile(fileobj=file) as content:
                yield content
        elif mark.startswith(ZIP_MARK):
            with zipfile.ZipFile(file) as archive, archive.open(_only_table(path, archive)) as member:
                yield cast(BufferedIOBase, member)
        else:
            yield file


@contextmanager
def explaining_damage(path: Path) -> Iterator[None]:
    try:
        try:
            yield
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise zipfile.BadZipFile("it points outside itself") from error
    except (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile, NotImplementedError, UnicodeError) as error:
        raise StreamsleepError(f"{path} is a damaged archive ({error}). Copy it again, or unpack it first.") from error


def _only_table(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise StreamsleepError(f"{path} is a spreadsheet or a document. Save it as CSV.")
    # macOS adds a hidden twin of each file.
    files = [
        m
        for m in archive.infolist()
        if not m.filename.endswith("/") and not PurePosixPath(m.filename).name.startswith(".")
    ]
    for suffixes in (_TABLES[:2], _TABLES):
        files = [member for member in files if member.filename.lower().endswith(suffixes)] or files
    if len(files) != 1:
        names = ", ".join(member.filename for member in files[:5])
        raise StreamsleepError(f"{path} is a zip archive of {len(files)} files ({names}). Unpack it, and name one.")
    check_member(path, files[0])
    return files[0]


def check_member(path: Path, member: zipfile.ZipInfo) -> None:
    if member.flag_bits & 1:
        raise StreamsleepError(f"{path} is locked with a password. Unpack it first.")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise StreamsleepError(f"{path} is a zip archive of an unusual kind. Unpack it first.")
    check_unpacked_size(path, member.file_size)
