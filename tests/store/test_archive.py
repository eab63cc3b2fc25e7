"""Stored nights in the morning, the same in SQLite and in PostgreSQL."""

import math
import time
from contextlib import closing
from dataclasses import asdict, replace

import numpy as np
import pytest
from engines import cue, detection, write_records
from live_runs import EPOCH, RATE, eeg, final_stages
from stored_nights import MUSE, muse, store_night

from streamsleep import Stage, StreamsleepError, load_night
from streamsleep.offline.exports import encode
from streamsleep.offline.report.page import render_report
from streamsleep.offline.stored import list_nights, rescore
from streamsleep.scoring.model import shared_model
from streamsleep.sleep.events.event import Event
from streamsleep.store.archive import open_archive
from streamsleep.store.merging import merge

BEDTIME = 1.7e9
SPINDLE = Event("spindle", 40.0, 1.0, 30.0, 13.0, Stage.N2)


@pytest.fixture(params=["sqlite", "postgresql"])
def store(request, tmp_path):
    return tmp_path if request.param == "sqlite" else request.getfixturevalue("postgres_url")


def join(store, *numbers):
    with open_archive(store) as archive:
        return merge(archive, [archive.find(number) for number in numbers])


def test_two_windows_review_one_night_and_the_models_labels_stay(store):
    store_night(store, eeg(6))
    one, other = load_night(1, store), load_night(1, store)
    labels = one.labels
    one.correct(0, "REM")
    other.correct(1, Stage.N3)
    one.set_lights(30, 150)
    other.correct(2, "N3")
    other.correct(2, None)
    for night in (load_night(1, store), load_night(rescore(one, store, shared_model(None, "cpu")), store)):
        assert (night.corrections, night.lights_off_s, night.lights_on_s) == ({0: "REM", 1: "N3"}, 30, 150)
        assert (night.stages[:3], night.labels) == (["REM", "N3", labels[2].stage], labels)
        assert (night.summary.time_in_bed_min, night.summary.stage_min["REM"]) == (2, 0)
    assert dict(night.summary).items() <= list_nights(store)[0].items()


def test_an_epochs_samples_are_those_of_the_pair_that_was_scored(store):
    samples = muse(8)
    samples[1, 3 * EPOCH :] = 0
    samples[:, EPOCH + RATE : EPOCH + 3 * RATE] = np.nan
    store_night(store, samples, channels=MUSE)
    night = load_night("last", store)
    np.testing.assert_array_equal(night.samples, samples)
    np.testing.assert_array_equal(night.epoch_samples(1), (samples[1] - samples[0])[EPOCH : 2 * EPOCH])
    np.testing.assert_array_equal(night.epoch_samples(7), (samples[2] - samples[3])[7 * EPOCH :])


def test_merging_keeps_every_sample_label_and_mark_at_its_time(store):
    first, second = eeg(4)[: 3 * EPOCH + 10 * RATE], eeg(5, seed=1)
    after = store_night(store, second, session="b", start=BEDTIME + 220)
    before, journal = store_night(store, first, session="a", start=BEDTIME, finish=False)
    journal.close()
    write_records(store, cue("b", 65.0, sham=True), detection("a", SPINDLE), detection("b", SPINDLE))
    load_night("a", store).set_lights(30, 90)
    load_night("b", store).set_lights(30, 120)
    load_night("b", store).correct(1, "REM")

    assert join(store, 1, 2) == 2
    night = load_night("last", store)
    assert [(row["night"], row["state"]) for row in list_nights(store)] == [(2, "finished")]
    kept = [label.stage for label in {label.epoch: label for label in before}.values()]
    assert [label.stage for label in night.labels] == kept + [Stage.UNS] * 4 + final_stages(after)
    assert {label.status for label in night.labels} == {"final"}
    np.testing.assert_array_equal(night.samples[0, : 3 * EPOCH], first[: 3 * EPOCH])
    np.testing.assert_array_equal(night.samples[0, 7 * EPOCH :], second)
    assert (night.corrections, night.lights_off_s, night.lights_on_s) == ({8: "REM"}, 30, 330)
    assert [(trigger["onset_s"], trigger["sham"]) for trigger in night.triggers] == [(275, True)]
    assert night.live_events == [asdict(SPINDLE), asdict(SPINDLE) | {"onset_s": 250}]
    with open_archive(store) as archive:
        assert archive.find(2).night.time_of(7 * 30) == pytest.approx(BEDTIME + 220)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"start": BEDTIME + 10}, "overlap"),
        ({"start": BEDTIME + 86_400}, "24.0 hours apart"),
        ({"device": "other"}, "different devices"),
        ({"rate": 250}, "different sampling rates"),
        ({"channels": ("AF8",)}, "different channels"),
    ],
)
def test_nights_that_are_not_one_are_refused_and_nothing_changes(tmp_path, second, cause):
    store_night(tmp_path, eeg(2), session="a", start=BEDTIME - 100)
    store_night(tmp_path, eeg(2), session="b", start=BEDTIME)
    store_night(tmp_path, eeg(2), session="c", **{"start": BEDTIME + 100} | second)
    before = list_nights(tmp_path)
    with pytest.raises(StreamsleepError, match=cause):
        join(tmp_path, 1, 2, 3)
    assert list_nights(tmp_path) == before


def test_a_night_is_merged_neither_with_itself_nor_its_copy_nor_while_it_is_recorded(store):
    store_night(store, eeg(1), session="a", start=BEDTIME)
    rescore(load_night(1, store), store, shared_model(None, "cpu"))
    with closing(store_night(store, eeg(1), session="b", start=BEDTIME + 60, finish=False)[1]):
        for numbers, cause in [((1, 1), "itself"), ((1, 2), "overlap"), ((1, 3), "being recorded")]:
            with pytest.raises(StreamsleepError, match=cause):
                join(store, *numbers)


def test_a_night_whose_device_went_on_counting_merges_without_its_empty_start(tmp_path):
    store_night(tmp_path, eeg(2), session="a", start=BEDTIME)
    store_night(tmp_path, eeg(2), session="b", start=BEDTIME + 90, first=100 * EPOCH)
    night = load_night(join(tmp_path, 1, 2), tmp_path)
    assert [label.quality for label in night.labels] == ["ok", "ok", "missing", "ok", "ok"]
    np.testing.assert_array_equal(night.epoch_samples(3), eeg(2)[:EPOCH])


@pytest.mark.parametrize(
    ("ended_s_ago", "within_s", "epochs"), [(300, 900, [14]), (1200, 900, [2, 2]), (300, 0, [2, 2])]
)
def test_a_night_that_ended_minutes_ago_is_reopened_only_when_asked(tmp_path, ended_s_ago, within_s, epochs):
    now = time.time()
    stood = final_stages(store_night(tmp_path, eeg(2), session=None, start=now - ended_s_ago - 60))
    store_night(tmp_path, eeg(2), session=None, start=now, reopen_within_s=within_s)
    assert [row["epochs"] for row in list_nights(tmp_path)] == epochs
    assert load_night(1, tmp_path).stages[:2] == stood


def test_a_night_without_samples_has_statistics_and_a_report_and_refuses_the_rest(postgres_url):
    stages = final_stages(store_night(postgres_url, eeg(4)))
    with open_archive(postgres_url) as archive:
        archive.connection.query("DELETE FROM samples")
    night = load_night("last", postgres_url)
    assert encode(night, "yasa")[0].decode().split() == stages
    assert "without its samples" in render_report(night)
    for refused in (lambda: encode(night, "edf"), lambda: rescore(night, postgres_url, shared_model(None, "cpu"))):
        with pytest.raises(StreamsleepError, match="--store-samples"):
            refused()


@pytest.mark.parametrize("rate", [256, 250.0371])
def test_a_single_sample_of_an_open_epoch_is_not_merged_over(tmp_path, rate):
    first = eeg(3)[: math.ceil(60 * rate) + 1]
    store_night(tmp_path, first, session="a", rate=rate)
    store_night(tmp_path, eeg(2), session="b", rate=rate, start=time.time() + 1)
    samples = load_night(join(tmp_path, 1, 2), tmp_path).samples[0]
    np.testing.assert_array_equal(samples[np.isfinite(samples)], np.r_[first, eeg(2)])


def test_the_live_events_of_one_part_do_not_pass_for_those_of_a_merged_night(tmp_path):
    store_night(tmp_path, eeg(1), session="a", start=BEDTIME)
    store_night(tmp_path, eeg(1), session="b", start=BEDTIME + 60)
    write_records(tmp_path, detection("a", replace(SPINDLE, onset_s=1.0)))
    night = load_night(join(tmp_path, 1, 2), tmp_path)
    assert night.events == night.detect_events()
