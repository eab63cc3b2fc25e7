"""Opens a store, wherever it is."""

import importlib
import re
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.store.connection import Connection
from streamsleep.store.sqlite import FILE_NAME, SqliteConnection

__all__ = ["FILE_NAME", "connect", "folder_of"]

_SCHEME = re.compile(r"([A-Za-z][\w+.-]+)://")


def folder_of(location: Path | str) -> Path | None:
    """The folder of an SQLite store, which may be named by its file. None for an address."""
    if isinstance(location, str) and _SCHEME.match(location):
        return None
    path = Path(location).expanduser()
    return path.parent if path.name == FILE_NAME and path.is_file() else path


def connect(location: Path | str) -> Connection:
    """Opens or creates the store in a folder, or at a postgresql:// address."""
    if (folder := folder_of(location)) is not None:
        return SqliteConnection(folder)
    if not str(location).startswith(("postgresql://", "postgres://")):
        scheme = str(location).partition("://")[0]  # The rest may hold a password.
        raise StreamsleepError(f"a store cannot be at {scheme}://. Give a folder, or a postgresql:// address.")
    return importlib.import_module("streamsleep.store.postgres").PostgresConnection(str(location))
