import pytest
from clusters import Headbands
from live_runs import Client


@pytest.fixture
def phone(mosquitto):
    with Client(mosquitto.port) as client:
        yield client


@pytest.fixture
def band(mosquitto):
    with Headbands(mosquitto.port) as headbands:
        yield headbands
