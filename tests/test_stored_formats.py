"""Files of every released format open for ever. Never make these fixtures again."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from engines import open_store
from filelock import FileLock
from stored_nights import MUSE, PSG, store_night

from streamsleep import StreamsleepError, load_night
from streamsleep.fleet.checkpoint import Checkpoint
from streamsleep.fleet.journal import ShardJournal
from streamsleep.live.config import LiveConfig
from streamsleep.offline.stored import list_nights, rescore
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.store import reader, schema
from streamsleep.store.database import connect
from streamsleep.store.sqlite import SqliteConnection
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.montage import choose_montage

FIXTURES = Path(__file__).parent / "fixtures"
BUNDLE, RATE = FIXTURES / "bundle-v1.ssm", 64
INTERRUPTED_AT = 1.79e9 + 249


@pytest.fixture
def store(tmp_path):
    shutil.copyfile(FIXTURES / "store-v1.sqlite", tmp_path / "nights.sqlite")
    return tmp_path


@pytest.fixture
def interrupted(tmp_path):
    """fixtures/make_interrupted.py says what it holds."""
    shutil.copyfile(FIXTURES / "store-v1-interrupted.sqlite", tmp_path / "nights.sqlite")
    return tmp_path


@pytest.fixture
def released(tmp_path):
    """fixtures/make_released.py says what it holds."""
    shutil.copyfile(FIXTURES / "store-v2-muse.sqlite", tmp_path / "nights.sqlite")
    return tmp_path


def query(folder, sql):
    with closing(sqlite3.connect(folder / "nights.sqlite")) as connection:
        return connection.execute(sql).fetchall()


def contents(folder):
    return {table: query(folder, f"SELECT * FROM {table}") for table in ("store", "nights", "samples", "labels")}


def test_a_version_1_store_gives_its_labels_samples_and_triggers(store):
    night = load_night(1, store)
    assert (night.name, night.rate_hz, night.hypnogram) == ("simulated", RATE, "WR2U3R")
    assert {label.channel for label in night.labels} == {"AF7"}
    assert np.isfinite(night.samples).sum() == (180 - 25) * RATE
    assert [(trigger["onset_s"], trigger["rule"]) for trigger in night.triggers] == [(150, "cue")]


def test_a_version_2_store_gives_its_review_and_events_too(tmp_path):
    shutil.copyfile(FIXTURES / "store-v2.sqlite", tmp_path / "nights.sqlite")
    night = load_night(1, tmp_path)
    assert (night.corrections, night.lights_off_s, night.lights_on_s) == ({1: "N1"}, 30, 150)
    assert [(event.kind, event.onset_s) for event in night.events] == [("slow_wave", 130)]
    assert (len(night.labels), night.labels[0].channel, len(night.triggers)) == (6, "AF7", 1)
    assert np.isfinite(night.samples).sum() == (180 - 25) * RATE


def test_a_scorer_can_recall_a_night_from_a_version_1_store(store):
    with closing(open_store(store)) as journal:
        assert journal.recall("simulated", "tonight").final_hypnogram == "WR2U3R"


def test_a_version_1_bundle_scores_as_it_did(store):
    before = load_night(1, store)
    after = load_night(rescore(before, store, Model(BUNDLE)), store)
    assert after.model == before.model
    # Epoch 1 was simulated as coloured noise with no rhythm in it, which no longer passes for EEG.
    for epoch in (0, 2, 3, 4, 5):
        then, now = before.labels[epoch], after.labels[epoch]
        assert (now.stage, after.provisional[epoch]) == (then.stage, before.provisional[epoch])
        assert now.probabilities == pytest.approx(then.probabilities, abs=0.01)


def test_the_upgrade_keeps_every_value_and_gives_the_columns_of_a_new_store(interrupted):
    before = contents(interrupted)
    listed = [(row["state"], row["epochs"], row["rescored_from"]) for row in list_nights(interrupted)]
    assert listed == [("finished", 5, None), ("finished", 5, 1), ("interrupted", 3, None), ("interrupted", 3, None)]
    for table, rows in contents(interrupted).items():
        assert [row[: len(before[table][0])] for row in rows] == before[table]
    assert query(interrupted, "PRAGMA user_version") == [(schema.VERSION,)]
    connect(interrupted / "new").close()
    columns = "SELECT t.name, c.name FROM sqlite_master t LEFT JOIN pragma_table_info(t.name) c ORDER BY 1, c.cid"
    assert query(interrupted, columns) == query(interrupted / "new", columns)


def test_an_upgrade_that_fails_at_its_last_step_leaves_version_1_as_it_was(interrupted):
    refusal = "CREATE TRIGGER full BEFORE UPDATE ON nights WHEN old.id = 4 BEGIN SELECT raise(ABORT, 'no room'); END"
    query(interrupted, refusal)
    before = contents(interrupted), query(interrupted, "SELECT * FROM sqlite_master")
    with pytest.raises(StreamsleepError, match="no room"):
        connect(interrupted)
    assert (contents(interrupted), query(interrupted, "SELECT * FROM sqlite_master")) == before
    assert query(interrupted, "PRAGMA user_version") == [(1,)]
    query(interrupted, "DROP TRIGGER full")
    assert len(list_nights(interrupted)) == 4


def test_a_store_is_not_upgraded_under_an_older_scorer(interrupted):
    with FileLock(interrupted / "scorer-046c5d.lock"), pytest.raises(StreamsleepError, match="older streamsleep"):
        connect(interrupted)
    assert query(interrupted, "PRAGMA user_version") == [(1,)]


@pytest.mark.parametrize("channels", [("AF7",), MUSE])
def test_a_night_that_version_1_left_interrupted_goes_on_by_mqtt(interrupted, channels):
    whole = load_night(1, interrupted)
    rest = np.repeat(whole.samples[:, 99 * RATE :], len(channels), axis=0)
    stream = {"device": "counted", "rate": RATE, "channels": channels, "first": 99 * RATE}
    store_night(interrupted, rest, model=BUNDLE, start=INTERRUPTED_AT, **stream)
    resumed = load_night(3, interrupted)
    assert (len(list_nights(interrupted)), resumed.labels) == (4, whole.labels)
    np.testing.assert_array_equal(resumed.samples, whole.samples)


def test_a_night_that_version_1_left_interrupted_goes_on_by_lsl_with_the_pair_that_it_kept(interrupted):
    whole = load_night(1, interrupted)
    rest = whole.samples[:, 99 * RATE :] * np.array([[-0.5], [0.5], [2], [3]], "f4")
    stream = {"device": "stamped", "session": None, "rate": RATE, "channels": MUSE}
    store_night(interrupted, rest, model=BUNDLE, start=INTERRUPTED_AT, **stream)
    resumed = load_night(4, interrupted)
    assert (len(list_nights(interrupted)), resumed.channels, resumed.stages) == (4, ("AF7-TP9",), whole.stages)


def test_a_version_2_store_is_read_as_it_is_and_upgraded_with_every_value(released):
    before = contents(released)
    with closing(SqliteConnection(released, "read")) as connection:
        as_read = reader.read_nights(connection)
    assert query(released, "PRAGMA user_version") == [(2,)]
    night = load_night(1, released)
    assert (night.electrodes, night.kinds, night.units, night.participant) == (MUSE, ("eeg",) * 4, ("uV",) * 4, None)
    assert query(released, "PRAGMA user_version") == query(released, "SELECT version FROM store") == [(schema.VERSION,)]
    for table in ("nights", "samples", "labels"):
        assert [row[: len(before[table][0])] for row in contents(released)[table]] == before[table]
    with closing(connect(released)) as connection:
        assert reader.read_nights(connection) == as_read


def test_a_night_that_version_2_left_interrupted_goes_on_with_the_channels_that_it_kept(released, caplog):
    whole = load_night(1, released)
    rest = whole.samples[[0, 0, 1, 2, 3, 0, 0], 70 * RATE :]
    store_night(released, rest, channels=PSG, rate=RATE, model=BUNDLE, start=1.79e9 + 70, first=70 * RATE)
    resumed = load_night(2, released)
    assert (len(list_nights(released)), resumed.channels, resumed.stages) == (2, MUSE, whole.stages)
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert "began without EOG left, Chin, ACC_X" in caplog.text


def test_a_fleet_goes_on_from_a_version_2_checkpoint_with_its_open_epoch(released):
    whole, stored = load_night(1, released), []
    fleet = ShardJournal(Model(BUNDLE), LiveConfig(), Clock(), stored.append)
    fleet.take_over(Checkpoint.decode((FIXTURES / "checkpoint-v2-muse.bin").read_bytes()))
    rest = Chunk(whole.samples[:, 70 * RATE :].copy(), RATE, 70 * RATE)
    fleet.engine.accept(Delivery("band", rest, MUSE, "night", end=True, montage=choose_montage(MUSE)))
    last = [label for saved in stored for label in saved.labels][-1]
    assert last.probabilities == pytest.approx(whole.labels[2].probabilities, abs=1e-4)
    [chunk] = [chunk for saved in stored for chunk in saved.samples]
    np.testing.assert_array_equal(chunk.samples, whole.samples[:, 60 * RATE :])


def test_version_2_in_postgresql_is_read_as_it_is_by_a_reader_and_upgraded_by_its_owner(
    postgres, postgres_url, released
):
    postgres.execute((FIXTURES / "store-v2-postgres.sql").read_text(), postgres_url)
    postgres.execute("CREATE ROLE analyst LOGIN PASSWORD 'x' IN ROLE pg_read_all_data")
    first_epoch = load_night(1, released).samples[1:2, : 30 * RATE]
    for url, version in (
        (f"postgresql://analyst:x@{postgres_url.partition('@')[2]}", 2),
        (postgres_url, schema.VERSION),
    ):
        night = load_night(1, url)
        assert (night.kinds, len(night.labels)) == (("eeg",), 1)
        np.testing.assert_array_equal(night.samples, first_epoch)
        with closing(connect(url)) as connection:
            assert connection.query("SELECT version FROM store") == [(version,)]
    store_night(postgres_url, np.tile(first_epoch, (len(PSG), 1)), rate=RATE, channels=PSG, participant="P01")
    assert [(row["participant"], row["kinds"][0]) for row in list_nights(postgres_url)] == [
        (None, "eeg"),
        ("P01", "eog"),
    ]


def test_a_version_3_store_gives_every_channel_and_its_participant(tmp_path):
    shutil.copyfile(FIXTURES / "store-v3.sqlite", tmp_path / "nights.sqlite")
    night = load_night(1, tmp_path)
    assert (night.channels, night.electrodes, night.kinds[-1], night.units[-1]) == (PSG, MUSE, "motion", "")
    assert [(cue["participant"], cue["sound"]) for cue in night.cues] == [("P01", "apple.wav")]
    assert np.isfinite(night.samples).sum() == len(PSG) * 85 * RATE
