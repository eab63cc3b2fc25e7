"""Tells the phone page what a scorer would, and visits it."""

import json
import re
import time

import pytest
from audience import TOKENS, Peer

from streamsleep import Label, Stage
from streamsleep.messages.events import DeviceStatus, Labels, NightInfo, State
from streamsleep.messages.payloads import hypnogram_json, iso_time, label_json, status_json, summary_json
from streamsleep.messages.topics import topic

expect = pytest.importorskip("playwright.sync_api").expect

SHARES = {"W": 0.01, "N1": 0.03, "N2": 0.91, "N3": 0.04, "REM": 0.01}


def tell(servers, device, **messages):
    with Peer(servers.port) as scorer:
        for leaf, message in messages.items():
            scorer.publish(topic(device, leaf), json.dumps(message), retain=leaf not in ("trigger", "contact"))


def tell_night(
    servers, stages="WW1222332222", device="band", session="one", state=State.SCORING, age_s=0, quality="ok"
):
    """Its last three epochs are open, and the first of those was revised."""
    night = NightInfo(device, session, time.time() - 30 * len(stages), 256, ("AF7",), "model")
    label = Label(len(stages) - 1, Stage.N2 if quality == "ok" else Stage.UNS, "provisional", 0, 0.91, SHARES, quality)
    labels = Labels(night, [label], stages, len(stages) - 3, [1, 0, 0], len(stages))
    status = status_json(DeviceStatus(device, state, time.time() - age_s, night))
    hypnogram, summary = hypnogram_json(labels), summary_json(labels)
    tell(servers, device, stage=label_json(night, label), hypnogram=hypnogram, summary=summary, status=status)
    return night


def tell_alarm(servers, device, *, in_s, rang=None):
    alarm = {"id": f"for {device}", "rule": "wake up", "deadline": iso_time(time.time() + in_s), "rang": rang}
    tell(servers, device, alarm={"device": device, "alarms": [alarm]})


def visit(page, servers, token=TOKENS.viewer, path=""):
    page.goto(f"{servers.site}{path}#token={token}")


def review(page, servers, epoch=0, night=1):
    visit(page, servers, TOKENS.control, f"review.html?night={night}&epoch={epoch}")
    expect(page.locator("#wave")).to_have_attribute("aria-label", re.compile(f"EEG of epoch {epoch}"))


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def shows_epochs(page, count):
    expect(page.locator("#hypnogram")).to_have_attribute("aria-label", f"Hypnogram of {count} epochs")
