"""What is particular to PostgreSQL. A fleet's nights are read back in tests/fleet."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from postgres_server import PASSWORD
from servers import wait_until

from streamsleep.errors import StreamsleepError
from streamsleep.store.database import connect

pytest.importorskip("psycopg")


def refusal(url):
    with pytest.raises(StreamsleepError) as caught:
        connect(url).close()
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_workers_that_start_together_make_one_store(postgres_url):
    def store_ids(_):
        with closing(connect(postgres_url)) as connection:
            return tuple(connection.query("SELECT id FROM store"))

    with ThreadPoolExecutor(4) as pool:
        (ids,) = set(pool.map(store_ids, range(4)))
    assert len(ids) == 1


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("postgresql://sleep:Top5ecret@127.0.0.1:{port}/postgres", "password authentication failed"),
        ("postgres://127.0.0.1:{port}/postgres?user=sleep&password=Top5ecret", "password authentication failed"),
        ("postgresql://sleep:Top5ecret@127.0.0.1:{closed}/postgres", "Connection refused"),
        ("postgresql://sleep:{right}@127.0.0.1:{port}/elsewhere", '"elsewhere" does not exist'),
        ("postgresql://sleep:Top@5ecret@127.0.0.1:{port}/postgres", "percent-encoded"),
        ("postgresql://sleep:Top/5ecret@127.0.0.1:{port}/postgres", "percent-encoded"),
        ("postgresql://sleep:Top%zz5ecret@127.0.0.1:{port}/postgres", "percent-encoded"),
        ("postgresql://127.0.0.1:{port}/postgres?password=Top&5ecret", "percent-encoded"),
        ("postgresql://127.0.0.1:Top5ecret", "not valid"),
    ],
)
def test_a_refusal_names_its_cause_and_no_part_of_the_password(postgres, free_port, form, cause):
    message = refusal(form.format(port=postgres.port, closed=free_port, right=PASSWORD))
    assert cause in message
    assert not any(secret in message for secret in ("Top", "5ecret", PASSWORD))


def test_a_newer_store_and_another_programs_tables_are_left_alone(postgres, postgres_url):
    postgres.execute("CREATE TABLE labels (sticker TEXT)", postgres_url)
    assert "a database of its own" in refusal(postgres_url)
    postgres.execute("DROP TABLE labels", postgres_url)
    connect(postgres_url).close()
    postgres.execute("UPDATE store SET version = version + 1", postgres_url)
    assert "Upgrade" in refusal(postgres_url)


def test_a_scorer_is_alive_for_as_long_as_its_connection(postgres_url):
    with closing(connect(postgres_url)) as reader:
        with closing(connect(postgres_url)) as writer:
            writer.hold("anna")
            assert (reader.is_alive("anna"), reader.is_alive("ben")) == (True, False)
        wait_until(lambda: not reader.is_alive("anna"))
