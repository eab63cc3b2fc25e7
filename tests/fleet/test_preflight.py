"""What a fleet refuses or warns of before the night, since nobody is awake to see it later."""

import time
from datetime import time as time_of_day
from types import SimpleNamespace

import pytest
from postgres_server import PASSWORD
from servers import wait_until
from shard_owners import Owner
from typer.testing import CliRunner

from streamsleep.cli.main import build_app
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import own_alarm
from streamsleep.errors import StreamsleepError
from streamsleep.fleet.rules import utc_offsets_s
from streamsleep.live.config import LiveConfig
from streamsleep.transport.address import BrokerAddress, parse_broker

pytest.importorskip("psycopg")
pytest.importorskip("distributed")

from streamsleep.fleet.database import StoreSettings
from streamsleep.fleet.preflight import check_store
from streamsleep.fleet.worker import FleetPlugin, Setup


def refusal(*arguments):
    result = CliRunner().invoke(build_app("fleet"), ["fleet", "--broker", "127.0.0.1:1", *map(str, arguments)])
    assert result.exit_code
    return " ".join(f"{result.output} {result.exception}".replace("│", " ").split())


@pytest.mark.parametrize(
    "arguments", [["--store", "nights"], ["--store", f"mysql://u:{PASSWORD}@127.0.0.1/x"], ["--store-samples"]]
)
def test_a_store_that_is_not_postgresql_is_refused_and_not_quoted(arguments):
    assert "only in PostgreSQL" in (message := refusal(*arguments))
    assert PASSWORD not in message


def test_a_rule_with_a_sound_is_refused(tmp_path):
    (rules := tmp_path / "rules.toml").write_text('[[rule]]\nname = "x"\nstage = "N3"\nsound = "pink"')
    assert "no speaker" in refusal("--rules", rules)


def test_a_database_that_is_away_stops_a_first_start_and_no_restart(mosquitto, postgres, free_port, caplog):
    away, broker = f"postgresql://sleep:{PASSWORD}@127.0.0.1:{free_port}/x", parse_broker(mosquitto.url)
    with pytest.raises(StreamsleepError, match="Connection refused"):
        check_store(away, broker)
    with Owner(mosquitto):
        check_store(away, broker)
        assert "Scoring starts anyway" in caplog.text
        with pytest.raises(StreamsleepError, match="authentication failed"):
            check_store(postgres.url().replace(PASSWORD, "wrong"), broker)
    assert PASSWORD not in caplog.text


def test_a_worker_in_another_time_zone_is_refused_and_one_with_little_memory_is_reported():
    rules, now = [own_alarm(time_of_day(6), time_of_day(7))], time.time()
    elsewhere = tuple(offset_s + 3600 for offset_s in utc_offsets_s(rules, now))
    store = StoreSettings(f"postgresql://sleep:{PASSWORD}@127.0.0.1:1/x")
    setup = Setup(
        None, "cpu", LiveConfig(broker=BrokerAddress(), cues=CueOptions(rules=tuple(rules))), store, (now, elsewhere)
    )
    assert PASSWORD not in repr(setup)  # Dask logs the arguments of a call that fails.
    (host := FleetPlugin(setup)).setup(SimpleNamespace(memory_manager=SimpleNamespace(memory_limit=256 << 20)))
    assert "the same TZ" in wait_until(lambda: host.report.fault)
    assert "--memory-limit 0" in host.notices[0]
