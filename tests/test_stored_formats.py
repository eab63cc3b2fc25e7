"""Files of every released format open for ever. Never make these fixtures again."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from engines import open_store
from filelock import FileLock
from stored_nights import MUSE, store_night

from streamsleep import StreamsleepError, load_night
from streamsleep.offline.stored import list_nights, rescore
from streamsleep.scoring.model import Model
from streamsleep.store import schema
from streamsleep.store.database import connect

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
