import csv
import time
from datetime import datetime

import pytest
from engines import write_records

from streamsleep import Label, Stage, load_night
from streamsleep.messages.events import NightInfo
from streamsleep.offline.report.page import render_report
from streamsleep.offline.stored import list_nights
from streamsleep.offline.trends import trends, trends_of
from streamsleep.stages import SCORED_STAGES
from streamsleep.store.archive import missing_label, open_archive
from streamsleep.store.records import SavedSession


@pytest.fixture(autouse=True)
def _far_from_utc(monkeypatch):
    monkeypatch.setenv("TZ", "NZST-12")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def sleep(store, start, runs=(), device="band", **hours):
    """A night with so many hours of each stage, in the order given."""
    stages = [Stage(name) for name, length in runs or hours.items() for _ in range(round(120 * length))]
    labels = [Label(n, x, "final", 1, 1.0, dict.fromkeys(SCORED_STAGES, 0.2), "ok") for n, x in enumerate(stages)]
    labels = [missing_label(label.epoch) if label.stage is Stage.UNS else label for label in labels]
    night = NightInfo(device, start, datetime.fromisoformat(f"2026-03-{start}").timestamp(), 256.0, ("AF7",), "model")
    write_records(store, SavedSession(night, {}, True, labels))


def test_no_store_has_no_trends(tmp_path):
    assert (trends(tmp_path)["days"], trends(tmp_path)["regularity"]) == ([], None)


def test_regularity_is_the_share_of_the_day_spent_as_the_day_before(tmp_path):
    sleep(tmp_path, "01T23:00", N2=8)
    sleep(tmp_path, "02T22:00", W=1, N3=6, REM=2)
    sleep(tmp_path, "04T02:00", N2=8)
    sleep(tmp_path, "09T23:00", N2=8)
    result = trends(tmp_path)
    days = [(day["date"][-2:], day["regularity"], day["deep_min"], day["rem_min"]) for day in result["days"]]
    # Three hours later differs in 6 of 24, and a day without a recording is no sleepless one.
    assert days == [("01", None, 0, 0), ("02", 100, 360, 120), ("03", 50, 0, 0), ("09", None, 0, 0)]
    assert (result["regularity"], result["midpoint_sd_min"]) == (75, 90)
    assert result["days"][1]["sleep_onset"] == "2026-03-02T23:00:00+12:00"
    assert [day["date"][-2:] for day in trends(tmp_path, days=7)["days"]] == ["03", "09"]


def test_a_day_adds_up_its_nap_counts_a_rescored_night_once_and_keeps_sleepers_apart(tmp_path):
    sleep(tmp_path, "01T14:00", N2=1)
    sleep(tmp_path, "01T23:00", W=2, N2=6)
    sleep(tmp_path, "01T21:00", device="other", N2=4)
    copy = rescored(tmp_path, 2)
    load_night(copy, tmp_path).set_lights(3600)
    [day] = trends(tmp_path)["days"]
    assert (day["nights"], day["total_sleep_min"], day["efficiency_percent"]) == ([1, copy], 420, 87.5)
    assert trends(tmp_path, "other")["days"][0]["total_sleep_min"] == 240


def rescored(store, number):
    with open_archive(store) as archive:
        return archive.add_rescored(archive.find(number), "better", archive.labels(archive.find(number)))


def test_a_night_begun_after_midnight_has_one_date_everywhere(tmp_path):
    sleep(tmp_path, "21T00:30", N2=0.1)
    night = load_night(1, tmp_path)
    assert {str(night.date), night.file_stem[:10], list_nights(tmp_path)[0]["date"]} == {"2026-03-20"}
    assert trends(tmp_path)["days"][0]["date"] == "2026-03-20"
    assert "Friday 20 March 2026</span>, from 00:30 on Saturday morning" in render_report(night)


def test_the_epochs_after_the_headband_stopped_are_not_in_bed_in_the_csv(tmp_path):
    sleep(tmp_path, "01T23:00", W=0.1, N2=0.1, UNS=0.1)
    (night := load_night(1, tmp_path)).set_lights(60)
    night.export(tmp_path / "night.csv")
    rows = list(csv.DictReader((tmp_path / "night.csv").read_text().splitlines()))
    assert (len(rows), sum(int(row["in_bed"]) for row in rows) / 2, night.summary.time_in_bed_min) == (36, 11, 11)


def test_lights_marked_on_the_original_count_for_its_rescored_copy_and_a_clash_is_told(tmp_path):
    sleep(tmp_path, "01T22:00", W=2, N2=6)
    copy = rescored(tmp_path, 1)
    load_night(1, tmp_path).set_lights(7200)
    result = trends(tmp_path)
    assert [(day["nights"], day["efficiency_percent"]) for day in result["days"]] == [([copy], 100)]
    assert result["notes"] == ["Night 2 counts with the lights that were marked on night 1."]
    load_night(copy, tmp_path).set_lights(0)
    result = trends(tmp_path)
    assert result["days"][0]["efficiency_percent"] == 75
    assert result["notes"] == ["Night 2 counts in place of night 1, whose lights differ."]


@pytest.mark.parametrize(("rule", "hours"), [("M10.5.0,M3.2.0/3", 9), ("M3.2.0,M10.5.0/3", 7)])
def test_a_night_in_which_the_clocks_change_ends_when_the_clock_says(tmp_path, monkeypatch, rule, hours):
    monkeypatch.setenv("TZ", f"AAA-1BBB,{rule}")  # They change early on 8 March.
    time.tzset()
    for start, length in (("06T23:00", 8), ("07T23:00", hours), ("08T23:00", 8)):
        sleep(tmp_path, start, N2=length)
    result = trends(tmp_path)
    assert [day["sleep_end"][11:16] for day in result["days"]] == ["07:00"] * 3
    assert (result["days"][1]["total_sleep_min"], result["regularity"], result["midpoint_sd_min"]) == (
        60 * hours,
        100,
        0,
    )


def test_a_day_with_only_a_nap_is_shown_but_not_averaged(tmp_path):
    sleep(tmp_path, "01T14:00", W=0.5, N2=0.5)
    assert set(trends(tmp_path)["averages"].values()) == {None}
    sleep(tmp_path, "02T23:00", N2=6, REM=2)
    result = trends(tmp_path)
    assert [day["nap_only"] for day in result["days"]] == [True, False]
    assert result["averages"] == {"total_sleep_min": 480, "efficiency_percent": 100, "deep_min": 0, "rem_min": 120}


def test_a_stream_of_four_days_gives_a_point_for_each(tmp_path):
    sleep(tmp_path, "01T10:00", [("W", 13), *[("N2", 8), ("W", 16)] * 3, ("N2", 8), ("W", 7), ("N2", 0.5), ("W", 4)])
    result = trends(tmp_path)
    days = [(day["date"][-2:], day["total_sleep_min"], day["nap_only"]) for day in result["days"]]
    assert days == [("01", 480, False), ("02", 480, False), ("03", 480, False), ("04", 480, False), ("05", 30, True)]
    assert (result["regularity"], len(result["notes"])) == (100, 1)


def test_the_participants_who_wore_one_device_are_not_averaged_together(tmp_path):
    for start, hours in (("01T23:00", 4), ("02T23:00", 5), ("03T23:00", 6)):
        sleep(tmp_path, start, N2=hours)
    rows = [row | {"participant": name} for row, name in zip(list_nights(tmp_path), ("P2", "P1", "P2"), strict=True)]
    result = trends_of(rows, None, None)
    assert [day["total_sleep_min"] for day in result["days"]] == [240, 360] and "P2" in result["notes"][0]
