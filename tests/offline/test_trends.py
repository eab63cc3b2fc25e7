import time
from datetime import datetime

import pytest
from engines import write_records

from streamsleep import Label, Stage, load_night
from streamsleep.messages.events import NightInfo
from streamsleep.offline.trends import trends
from streamsleep.stages import SCORED_STAGES
from streamsleep.store.archive import open_archive
from streamsleep.store.records import SavedSession


@pytest.fixture(autouse=True)
def _far_from_utc(monkeypatch):
    monkeypatch.setenv("TZ", "NZST-12")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def sleep(store, start, device="band", **hours):
    """A night with so many hours of each stage, in the order given."""
    stages = [Stage(name) for name, length in hours.items() for _ in range(round(120 * length))]
    labels = [Label(n, x, "final", 1, 1.0, dict.fromkeys(SCORED_STAGES, 0.2), "ok") for n, x in enumerate(stages)]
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
    with open_archive(tmp_path) as archive:
        copy = archive.add_rescored(archive.find(2), "better", archive.labels(archive.find(2)))
    load_night(copy, tmp_path).set_lights(3600)
    [day] = trends(tmp_path)["days"]
    assert (day["nights"], day["total_sleep_min"], day["efficiency_percent"]) == ([1, copy], 420, 87.5)
    assert trends(tmp_path, "other")["days"][0]["total_sleep_min"] == 240
