"""Writing a file so that an interruption leaves the old one whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamsleep.errors import StreamsleepError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a scratch file that takes the place of `path` once it is complete."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch.open("wb") as file:
            yield file
        scratch.replace(path)
    except OSError as error:
        raise StreamsleepError(f"cannot write {path}: {error.strerror}. Choose another --out.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def require_writable(path: Path) -> None:
    """Refuse before hours of work, not after them."""
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if path.is_dir():
        raise StreamsleepError(f"{path} is a folder. Give --out the name of a file.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise StreamsleepError(f"cannot write {path} in {folder}. Choose another --out.")
