"""Decodes text in whichever encoding it was saved. Every text reader starts here."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from streamsleep.errors import StreamsleepError

_BLOCK_CHARACTERS = 2**20
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Marks left by joining files, padding left by a crash, and the typography of word processors.
_PLAIN = str.maketrans(
    {"\ufeff": None, "\u200b": None, "\0": None, "\x1a": None}
    | {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"'}
)
_ASCII_PADDING = ("\0", "\x1a")
_UTF16_ASCII = re.compile(rb"[\t\n\r -~]\0")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Numbers and stage words are ASCII in every code page, so a wrong guess can only misspell a label.
_FALLBACK = "streamsleep-windows-1252"
codecs.register_error(_FALLBACK, _as_windows_1252)


def _encoding(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if len(_UTF16_ASCII.findall(head)) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def decode_text(data: bytes) -> str:
    return data.decode(_encoding(data[:256]), _FALLBACK).lstrip("\ufeff")


def decode_field(data: bytes) -> str:
    """Decode a short header field that should be ASCII but is often UTF-8 or Latin-1."""
    return data.decode("utf-8", _FALLBACK).replace("\0", " ").strip()


def text_blocks(path: Path) -> Iterator[str]:
    """Yield all of a file's text as it stands, about a megabyte at a time."""
    with path.open("rb") as raw:
        encoding = _encoding(raw.read(256))
    with path.open(encoding=encoding, errors=_FALLBACK) as file:
        while text := file.read(_BLOCK_CHARACTERS):
            yield text


def line_blocks(path: Path, max_line_characters: int) -> Iterator[list[str]]:
    """Yield all of a file's lines, without their endings, about a megabyte at a time."""
    with path.open("rb") as raw:
        encoding = _encoding(raw.read(256))
    with path.open(encoding=encoding, errors=_FALLBACK) as file:
        while text := file.read(_BLOCK_CHARACTERS):
            text += file.readline(max_line_characters + 1)
            if not text.isascii() or any(padding in text for padding in _ASCII_PADDING):
                text = unicodedata.normalize("NFKC", text.translate(_PLAIN))
            lines = text.removesuffix("\n").split("\n")
            if max(map(len, lines)) > max_line_characters:
                raise StreamsleepError(
                    f"{path} has a line of more than {max_line_characters:,} characters. "
                    "Save it with one sample or one stage on each line."
                )
            yield lines
