"""Writes a file whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that only its owner can read, and that takes the place of `path` once it is complete."""
    if path.exists() and (not path.is_file() or path.parent == Path("/dev")):  # Such as /dev/stdout.
        with path.open("ab") as stream:
            yield stream
        return
    target = path.resolve()
    try:
        descriptor, unfinished = tempfile.mkstemp(prefix=".streamsleep-", dir=target.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                yield file
            Path(unfinished).replace(target)
        finally:
            Path(unfinished).unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
