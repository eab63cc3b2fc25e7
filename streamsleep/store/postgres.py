"""The store in PostgreSQL, which many machines can write to. No message from here holds the password."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from streamsleep.errors import StreamsleepError, install_advice
from streamsleep.store import schema
from streamsleep.store.connection import Connection, StoreError, StoreFull

try:
    import psycopg
    from psycopg.conninfo import conninfo_to_dict
except ImportError as error:
    raise StreamsleepError(f"PostgreSQL needs psycopg. {install_advice('fleet')}") from error

# Without these, a server that vanishes from the network holds a call for many minutes. The address can override them.
_DEFAULTS: dict[str, Any] = {
    "application_name": "streamsleep",
    "connect_timeout": 10,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 25_000,
}
# libpq takes a password's own @ or / for the end of it, and would quote the rest as a host or a database.
_WELL_FORMED = re.compile(r"postgres(ql)?://([^@/]*@)?[^@]*")
# What PostgreSQL says while it starts or stops, and PgBouncer while it cannot reach PostgreSQL.
_AWAY = re.compile("database system|server login has been failing|cannot connect to server|_timeout")
_MAY_UPGRADE = (
    "SELECT pg_has_role(relowner, 'USAGE') AND current_setting('transaction_read_only') = 'off' "
    "FROM pg_class WHERE oid = 'nights'::regclass"
)


class ServerAway(StoreError):
    """The server does not answer, or is starting or stopping."""


class RowsRefused(StoreError):
    """The database will never take these values, however often they are offered."""


def _read_address(url: str) -> tuple[dict[str, Any], str]:
    """libpq's parameters, and the address without user or password."""
    try:
        parameters = conninfo_to_dict(url) if _WELL_FORMED.fullmatch(url) else None
    except (psycopg.Error, ValueError):
        parameters = None
    if parameters is None or not re.fullmatch(r"[\d,]*", str(parameters.get("port", ""))):
        raise StreamsleepError(
            "the store's address is not valid. Write it as postgresql://user:password@host:port/database, "
            "with @ / ? % and spaces in a password percent-encoded."
        )
    host, port, database = (parameters.get(name, "") for name in ("host", "port", "dbname"))
    return parameters, f"postgresql://{host}{f':{port}' if port else ''}/{database}"


class PostgresConnection(Connection):
    """A connection to PostgreSQL, direct or through a pooler that gives each transaction another session."""

    def __init__(self, url: str) -> None:
        parameters, self.location = _read_address(url)
        self._parameters: dict[str, Any] = _DEFAULTS | parameters | {"client_encoding": "UTF8"}
        self._server = self._connect()
        self._lock_holder: psycopg.Connection[Any] | None = None
        try:
            # A pooler makes up the process number that it tells its clients.
            self._is_pooled = self.query("SELECT pg_backend_pid()")[0][0] != self._server.info.backend_pid
            if self._is_pooled:
                self._server.prepare_threshold = None
            self._prepare()
        except BaseException:
            self.close()
            raise

    def query(self, sql: str, values: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        with self._faults():
            cursor = self._server.execute(sql.replace("?", "%s"), values, binary=True)
            return cursor.fetchall() if cursor.description else []

    def write_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        if rows := list(rows):
            with self._faults():
                self._server.cursor().executemany(sql.replace("?", "%s"), rows)

    def insert(self, sql: str, values: Sequence[Any]) -> int:
        return self.query(f"{sql} RETURNING id", values)[0][0]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if self._lock_holder is not None:
            with self._faults():  # Behind a pooler, only this one breaks when the server restarts.
                self._lock_holder.execute("SELECT 1")
        with self._faults(), self._server.transaction():
            # A writer that freezes must not keep its locks from the one that takes over.
            self._server.execute("SET LOCAL idle_in_transaction_session_timeout = '20s'")
            yield

    def take_turn(self, name: str) -> None:
        """Wait until no other transaction has taken a turn of that name. Ours lasts until we commit."""
        self.query("SELECT pg_advisory_xact_lock(?)", [_lock_number(name)])

    def hold(self, scorer: str) -> None:
        # Shared, since the server may not have noticed yet that the scorer's previous connection is dead.
        if not self._is_pooled:
            self.query("SELECT pg_advisory_lock_shared(?)", [_lock_number(scorer)])
            return
        # A pooled session outlives us, and its locks with it. Only a transaction that stays open is ours alone.
        with self._faults():
            if self._lock_holder is None:
                self._lock_holder = self._connect(prepare_threshold=None)
                self._lock_holder.execute("BEGIN ISOLATION LEVEL READ COMMITTED")
                self._lock_holder.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
            # With a parameter, the statement would keep its snapshot, and so hold back VACUUM.
            self._lock_holder.execute(f"SELECT pg_advisory_xact_lock_shared({_lock_number(scorer)})")

    def is_alive(self, scorer: str) -> bool:
        held = "SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND (classid::bigint << 32 | objid::bigint) = ?"
        return bool(self.query(held, [_lock_number(scorer)]))

    def close(self) -> None:
        self._server.close()
        if self._lock_holder is not None:
            self._lock_holder.close()

    def _connect(self, **options: Any) -> psycopg.Connection[Any]:
        with self._faults("open", "Check that the server runs, and the address, user and password in --store"):
            return psycopg.connect(**self._parameters, **options, autocommit=True)

    def _prepare(self) -> None:
        if (encoding := self._server.info.parameter_status("server_encoding")) not in ("UTF8", "SQL_ASCII"):
            raise StreamsleepError(
                f"the database {self.location} is in {encoding}, which cannot hold every device's name. "
                "Create one with: createdb --encoding UTF8 --template template0"
            )
        with self.transaction():  # Even if there is nothing to create, so that a pooler that allows none says so now.
            if not self._has_tables():
                self.take_turn("schema")
                if not self._has_tables():
                    schema.create(self, key="BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY", blob="BYTEA")
            if self._version() < schema.VERSION:
                self.is_version_2 = not self.query(_MAY_UPGRADE)[0][0]
                if not self.is_version_2:
                    self.take_turn("schema")
                    schema.upgrade(self, self._version())  # Another process may have been quicker.

    def _version(self) -> int:
        [(version,)] = self.query("SELECT version FROM store")
        schema.refuse_newer(version, self.location)
        return version

    def _has_tables(self) -> bool:
        # Not to_regclass, whose cache would miss the tables of a transaction that we have just waited for.
        tables = self.query("SELECT tablename FROM pg_tables WHERE schemaname = ANY (current_schemas(false))")
        return {("store",), ("nights",)} <= set(tables)

    @contextmanager
    def _faults(self, action: str = "use", remedy: str = "Check the server, and try again") -> Iterator[None]:
        try:
            yield
        except (psycopg.Error, UnicodeError) as error:
            kind, text = StoreError, str(error).partition("\n")[0]
            if isinstance(error, psycopg.errors.DiskFull):
                kind, remedy = StoreFull, "Free some space on its server"
            elif "statement pooling" in text:
                remedy = "Set PgBouncer's pool_mode to transaction or session"
            elif isinstance(error, psycopg.OperationalError) and ("FATAL" not in text or _AWAY.search(text)):
                kind = ServerAway  # libpq gives no code for a failure to connect.
            elif isinstance(error, psycopg.DataError | UnicodeError):
                kind = RowsRefused
            elif isinstance(error, psycopg.ProgrammingError):
                remedy = "Give streamsleep a database of its own, and a user who owns it"
            cause = re.sub(r"^.*(failed|FATAL):\s+", "", text).rstrip(".")
            raise kind(f"cannot {action} the night store {self.location}: {cause}. {remedy}.", cause) from None


def _lock_number(name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"streamsleep {name}".encode()).digest()[:7])
