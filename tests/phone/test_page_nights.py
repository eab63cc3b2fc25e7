"""The list of nights and the trends, in real Chromium."""

import re
from datetime import datetime

import pytest
from audience import Servers
from engines import write_records
from page_visits import expect, fits_the_screen, visit

from streamsleep import Label, Stage
from streamsleep.messages.events import NightInfo
from streamsleep.phone.library import Library
from streamsleep.stages import SCORED_STAGES
from streamsleep.store.records import SavedSession

NIGHTS = [
    ("anna", "2025-03-18T23:00", {"N2": 5, "N3": 1}),
    ("anna", "2025-03-19T14:00", {"N2": 0.5}),
    ("anna", "2025-03-21T00:30", {"W": 0.25, "N2": 3, "N3": 1}),
    ("ben", "2025-03-22T23:00", {"REM": 1}),
]


@pytest.fixture
def servers(tmp_path):
    for device, start, hours in NIGHTS:
        stages = [Stage(name) for name, length in hours.items() for _ in range(round(120 * length))]
        labels = [Label(n, x, "final", 1, 1.0, dict.fromkeys(SCORED_STAGES, 0.2), "ok") for n, x in enumerate(stages)]
        night = NightInfo(device, start, datetime.fromisoformat(start).timestamp(), 256.0, ("AF7",), "model")
        write_records(tmp_path, SavedSession(night, {}, True, labels))
    with Servers(library=Library(tmp_path), live=False) as running:
        yield running


def test_a_phone_in_another_zone_shows_the_scorers_dates_and_every_value_without_hover(page, servers):
    visit(page, servers)
    headline = page.locator("#charts figcaption b").first
    expect(headline).to_have_text("only naps")
    page.select_option("#nights-device", "anna")
    page.reload()
    newest = page.locator("#night-list li").first
    expect(newest).to_contain_text(re.compile("Thu,? 20 Mar 2025"))
    expect(newest.locator(".legend span")).to_have_text(["Deep sleep 1 h 00", "Light sleep 3 h 00", "Awake 15 min"])
    expect(headline).to_have_text("5 h 00 on average")

    page.locator("#charts rect").first.click()
    expect(headline).to_have_text("18 Mar: 6 h 00")
    expect(page.locator("#charts figcaption b").last).to_have_text(re.compile("23:00 – 0?5:00"))
    page.keyboard.press("ArrowRight")
    expect(headline).to_have_text("19 Mar: 30 min")
    assert fits_the_screen(page)

    page.click("#night-mode")
    expect(newest.locator("a")).to_have_attribute("href", re.compile("#night$"))
