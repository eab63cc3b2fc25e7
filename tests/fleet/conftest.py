import pytest
from clusters import Headbands
from live_runs import Client

from streamsleep.fleet import bucket_connection, database, outbox


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    """For shards in this process, on a broker of one node."""
    monkeypatch.setattr(bucket_connection, "_SETTLE_S", 0.001)
    monkeypatch.setattr(database, "_RETRY_S", 0.05)
    monkeypatch.setattr(outbox, "_GATHER_S", 0.01)
    monkeypatch.setattr(outbox, "_DOUBT_S", 0.001)


@pytest.fixture
def phone(mosquitto):
    with Client(mosquitto.port) as client:
        yield client


@pytest.fixture
def band(mosquitto):
    with Headbands(mosquitto.port) as headbands:
        yield headbands
