"""Decodes text in whichever encoding it was saved. Every text reader starts here."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from io import BufferedIOBase, TextIOWrapper
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.limits import check_unpacked_size
from streamsleep.formats.packed import unpacked

_BLOCK_CHARACTERS = 2**20
_BLOCK_BYTES = 2**21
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
    with unpacked(path) as raw, _decoded(raw) as file:
        while text := file.read(_BLOCK_CHARACTERS):
            yield text


def line_blocks(path: Path, max_line_characters: int) -> Iterator[list[str]]:
    """Yield all of a file's lines, without their endings, about a megabyte at a time."""
    size = 0
    with unpacked(path) as raw, _decoded(raw) as file:
        while text := file.read(_BLOCK_CHARACTERS):
            text += file.readline(max_line_characters + 1)
            check_unpacked_size(path, size := size + len(text))
            lines = plain(text).removesuffix("\n").split("\n")
            if max(map(len, lines)) > max_line_characters:
                raise _long_line(path, max_line_characters)
            yield lines


def byte_blocks(path: Path, max_line_characters: int) -> Iterator[memoryview]:
    """Yield whole lines as UTF-8, or as whatever single bytes they were saved in. Each block overwrites the last."""
    buffer, rest, size = bytearray(_BLOCK_BYTES), 0, 0
    with unpacked(path) as raw:
        encoding = _encoding(raw.peek(256)[:256])  # type: ignore[attr-defined]
        recoder = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)(_FALLBACK)
        while True:
            if recoder is None:
                count = raw.readinto(memoryview(buffer)[rest:])
            else:
                count = len(data := recoder.decode(raw.read(_BLOCK_BYTES // 8)).encode(errors="replace"))
                buffer[rest : rest + count] = data
            if not count:
                break
            check_unpacked_size(path, size := size + (count if recoder is None else count // 2))
            end = rest + count
            whole = buffer.rfind(b"\n", 0, end) + 1 or buffer.rfind(b"\r", 0, end) + 1
            if whole:
                yield memoryview(buffer)[:whole]
            tail = buffer[whole:end].rstrip(b"\0")  # A crash can leave any number of zeros.
            if (rest := len(tail)) > max_line_characters:
                raise _long_line(path, max_line_characters)
            buffer[:rest] = tail
    if rest:
        yield memoryview(buffer)[:rest]


def plain(text: str) -> str:
    if text.isascii() and not any(padding in text for padding in _ASCII_PADDING):
        return text
    return unicodedata.normalize("NFKC", text.translate(_PLAIN))


def decode_line(data: bytes) -> str:
    """One line of a block from `byte_blocks`."""
    return plain(data.decode("utf-8", _FALLBACK))


def _long_line(path: Path, max_line_characters: int) -> StreamsleepError:
    return StreamsleepError(
        f"{path} has a line of more than {max_line_characters:,} characters. "
        "Save it with one sample or one stage on each line."
    )


def _decoded(raw: BufferedIOBase) -> TextIOWrapper:
    return TextIOWrapper(raw, _encoding(raw.peek(256)[:256]), _FALLBACK)  # type: ignore[attr-defined, arg-type]
