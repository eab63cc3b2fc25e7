import logging

import pytest

from streamsleep.live.awake import staying_awake


@pytest.mark.parametrize(
    ("outcome", "level"), [("WAKEPY_FAKE_SUCCESS", logging.INFO), ("WAKEPY_FORCE_FAILURE", logging.WARNING)]
)
def test_the_user_hears_whether_the_machine_stays_awake_and_always_of_the_lid(outcome, level, monkeypatch, caplog):
    monkeypatch.delenv("WAKEPY_FAKE_SUCCESS", raising=False)
    monkeypatch.setenv(outcome, "yes")
    with caplog.at_level(logging.INFO, "streamsleep"), staying_awake():
        (notice,) = (record for record in caplog.records if record.name.startswith("streamsleep"))
    assert notice.levelno == level and "lid" in notice.message
