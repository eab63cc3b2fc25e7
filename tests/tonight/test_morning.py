import asyncio
import logging
from types import SimpleNamespace

import pytest
from live_runs import eeg
from stored_nights import store_night

from streamsleep.offline.stored import load_night
from streamsleep.tonight.morning import Morning


@pytest.fixture
def morning(tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "streamsleep")
    monkeypatch.setattr("streamsleep.offline.report.page.render_report", lambda night: f"night {night.number}")
    store_night(tmp_path, eeg(24)[None])
    morning = Morning(tmp_path, tmp_path / "reports")
    morning.update(SimpleNamespace(night=SimpleNamespace(device="band", session=load_night(1, tmp_path).session)))
    return morning


def test_a_night_that_ends_by_itself_is_greeted_at_once_and_only_once(morning, tmp_path, caplog):
    async def band_falls_silent():
        greeting = asyncio.create_task(morning.greet_as_nights_end())
        morning.forget("band")
        while "streamsleep view" not in caplog.text and "no report" not in caplog.text and not greeting.done():
            await asyncio.sleep(0.01)

    asyncio.run(band_falls_silent())
    (report,) = (tmp_path / "reports").iterdir()
    morning.greet_the_rest()
    assert report.read_text() == "night 1" and str(report) in caplog.text
    assert caplog.text.count("of 12 min in bed") == 1 and "You fell asleep after" in caplog.text
    assert f"streamsleep view --store {tmp_path}" in caplog.text


def test_the_summary_is_printed_even_if_the_report_cannot_be_written(morning, tmp_path, caplog):
    (tmp_path / "reports").write_text("in the way")
    morning.greet_the_rest()
    assert "Night 1" in caplog.text and "no report was written" in caplog.text
