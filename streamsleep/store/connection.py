"""What the store asks of a database. All of its SQL has `?` placeholders, and is valid in SQLite and PostgreSQL."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from streamsleep.errors import StreamsleepError


class StoreError(StreamsleepError):
    """Any fault of the database. `cause` is that alone, without the store's name or a next step."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause or message


class StoreFull(StoreError):
    """The store's disk is full or failing."""


class StoreDamaged(StoreError):
    """The file is no whole database."""


class StoreBusy(StoreError):
    """Another process is writing, and did not finish in time."""


class Connection(ABC):
    """An open store."""

    location: str
    """The folder or the address, for messages. It holds no password."""

    damaged_rows = 0
    """How many rows could not be read through this connection."""

    is_version_2 = False
    """Whether the store was left at that version, since it may only be read."""

    @abstractmethod
    def query(self, sql: str, values: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        """Runs any statement, which outside a transaction is committed at once."""

    @abstractmethod
    def write_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None: ...

    @abstractmethod
    def insert(self, sql: str, values: Sequence[Any]) -> int:
        """Returns the new row's `id`."""

    @abstractmethod
    def transaction(self) -> AbstractContextManager[Any]:
        """Commits at its end, or rolls back."""

    @abstractmethod
    def hold(self, scorer: str) -> None:
        """Makes `is_alive(scorer)` true for everyone, until this connection closes or its process dies."""

    @abstractmethod
    def is_alive(self, scorer: str) -> bool: ...

    @abstractmethod
    def close(self) -> None: ...

    def reclaim_space(self) -> None:  # noqa: B027
        """Called after nights were deleted."""
