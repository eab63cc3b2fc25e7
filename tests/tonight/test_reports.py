import logging

from live_runs import eeg
from stored_nights import store_night

from streamsleep.messages.events import NightInfo, SessionEnded
from streamsleep.tonight.reports import MorningReports


def test_the_summary_is_printed_even_if_the_report_cannot_be_written(tmp_path, caplog):
    caplog.set_level(logging.INFO, "streamsleep")
    store_night(tmp_path, eeg(24)[None])
    (tmp_path / "reports").write_text("in the way")
    reports = MorningReports("band", tmp_path, tmp_path / "reports")
    for device in ("band", "somebody else's"):
        reports.handle(SessionEnded(NightInfo(device, "tonight", 0.0, 256.0, ("AF7",), "")))
    reports.report_the_rest()
    assert caplog.text.count("of 12 min in bed") == 1 and "You fell asleep after" in caplog.text
    assert "no report was written" in caplog.text
