"""The store behind PgBouncer, where one client's transactions run in sessions that others use too."""

from contextlib import closing

import pytest
from servers import wait_until

from streamsleep.errors import StreamsleepError

pytest.importorskip("psycopg")

from streamsleep.store.postgres import PostgresConnection, ServerAway


@pytest.fixture
def pooled_url(postgres, postgres_url):
    with postgres.pgbouncer(postgres_url) as url:
        yield url


def test_writers_that_take_turns_in_one_session_lose_no_row(postgres, postgres_url, pooled_url):
    with closing(PostgresConnection(pooled_url)) as anna, closing(PostgresConnection(pooled_url)) as ben:
        postgres.execute("CREATE TABLE numbers (number INTEGER)", postgres_url)
        for number, writer in enumerate([anna, ben] * 10):
            with writer.transaction():
                writer.write_many("INSERT INTO numbers VALUES (?)", [[number], [number]])
        assert anna.query("SELECT count(*) FROM numbers") == [(40,)]
        assert anna.query("SHOW idle_in_transaction_session_timeout") == [("0",)], "other programs share the session"


def test_a_scorer_is_alive_as_long_as_its_connection_and_holds_back_no_vacuum(pooled_url):
    with closing(PostgresConnection(pooled_url)) as reader:
        with closing(PostgresConnection(pooled_url)) as writer:
            writer.hold("anna")
            assert (reader.is_alive("anna"), reader.is_alive("ben")) == (True, False)
            idle = "SELECT backend_xmin FROM pg_stat_activity WHERE state = 'idle in transaction' AND datname = ?"
            assert reader.query(idle, [pooled_url.rpartition("/")[2]]) == [(None,)]
        wait_until(lambda: not reader.is_alive("anna"), 20)


def test_a_writer_learns_that_the_server_has_dropped_its_lock(postgres, pooled_url):
    with closing(PostgresConnection(pooled_url)) as writer:
        writer.hold("anna")
        postgres.execute("SELECT pg_terminate_backend(pid, 20000) FROM pg_locks WHERE locktype = 'advisory'")
        with pytest.raises(ServerAway), writer.transaction():
            pass


def test_statement_pooling_is_refused_at_the_start(postgres, postgres_url):
    PostgresConnection(postgres_url).close()
    with postgres.pgbouncer(postgres_url, "statement") as url, pytest.raises(StreamsleepError, match="pool_mode"):
        PostgresConnection(url)
