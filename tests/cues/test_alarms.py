"""The trigger sink, on a clock that the test moves."""

import json
import math
from dataclasses import replace
from datetime import datetime, time

import pytest

from streamsleep import Label, Stage, StreamsleepError
from streamsleep.cues.firing import TriggerSink
from streamsleep.cues.rules import Rule, own_alarm
from streamsleep.cues.times import parse_window
from streamsleep.messages.news import NightInfo, State, Status, Update
from streamsleep.store.firings import FiringLog

LIGHT = frozenset([Stage.N1, Stage.N2])
MORNING = Rule(name="morning", stages=LIGHT, alarm=True, opens=time(6, 30), closes=time(7))
NAP = Rule(name="nap", stages=LIGHT, alarm=True, after_s=1200, before_s=1800)
CUE = Rule(name="cue", stages=frozenset([Stage.N3]), max_count=2)


class Bedroom:
    def __init__(self, *rules, store=None, at="10 23:00", stand_in=True):
        self.now, self.fired, self.alarms = self.moment(at), [], {}
        self.sink = TriggerSink(
            rules,
            FiringLog(store),
            lambda message: self.fired.append(message),
            lambda message: self.alarms.update({message["device"]: message["alarms"]}),
            lambda: self.now,
            stand_in=stand_in,
        )

    @staticmethod
    def moment(text):
        return datetime.strptime(f"2026-01-{text}", "%Y-%m-%d %H:%M").timestamp()

    def wait(self, until):
        while self.now < self.moment(until):
            self.now += 60
            self.sink.tick()

    def sleep_machine(self, until):
        self.now = self.moment(until)
        self.sink.tick()

    def begin(self, session="one", device="band"):
        self.night = NightInfo(device, session, self.now, 256, ("AF7",), "model")
        self.sink.status(Status(device, State.SCORING, self.night))

    def score(self, *stages, status="provisional", late_s=0.0, quality="ok"):
        """The epochs that end now."""
        first = round((self.now - self.night.start) / 30) - len(stages)
        labels = [Label(first + n, Stage(stage), status, 0, 0.9, {}, quality) for n, stage in enumerate(stages)]
        self.sink.update(Update(self.night, labels, "", 0, [], 0, late_s))

    @property
    def rings(self):
        when = (datetime.fromisoformat(message["time"]).astimezone() for message in self.fired)
        return [(f"{moment:%d %H:%M}", m["device"], m["reason"]) for moment, m in zip(when, self.fired, strict=True)]


def test_an_alarm_rings_once_in_light_sleep_within_its_window():
    room = Bedroom(MORNING)
    room.begin()
    for until, stage in [("11 06:29", "N2"), ("11 06:35", "N3"), ("11 06:40", "N1"), ("11 06:45", "N2")]:
        room.wait(until)
        room.score(stage)
    room.wait("11 07:05")
    assert room.rings == [("11 06:40", "band", "stage")]
    assert [(alarm["id"], alarm["rang"]) for alarm in room.alarms["band"]] == [
        (room.fired[0]["id"], room.fired[0]["time"])
    ]


def test_an_alarm_rings_every_morning_though_no_sample_ever_comes():
    room = Bedroom(MORNING)
    room.wait("12 08:00")
    assert room.rings == [("11 07:00", "scorer", "deadline"), ("12 07:00", "scorer", "deadline")]


def test_an_alarm_outlives_its_night():
    room = Bedroom(MORNING)
    room.begin()
    room.wait("11 03:00")
    room.sink.forget("band")
    room.wait("12 08:00")
    assert room.rings == [("11 07:00", "band", "deadline"), ("12 07:00", "scorer", "deadline")]


def test_a_machine_that_slept_through_the_deadline_rings_late_but_not_hours_late():
    room = Bedroom(MORNING)
    room.sleep_machine("11 07:20")
    room.wait("11 23:00")
    room.sleep_machine("12 15:00")
    room.wait("13 07:00")
    assert [when for when, _, _ in room.rings] == ["11 07:20", "13 07:00"]


def test_a_band_that_first_shows_up_at_the_deadline_does_not_put_it_off():
    room = Bedroom(MORNING)
    room.wait("11 06:59")
    room.now += 60
    room.begin()
    room.sink.tick()
    assert room.rings == [("11 07:00", "band", "deadline")]


def test_a_nap_counts_from_the_first_sample_and_a_restarting_band_does_not_prolong_it():
    room = Bedroom(NAP)
    room.wait("10 23:10")
    room.begin()
    room.wait("10 23:25")
    room.begin("two")
    room.wait("11 01:00")
    assert room.rings == [("10 23:40", "band", "deadline")]


def test_each_sleeper_has_their_own_alarm_unless_the_rule_names_one():
    room = Bedroom(MORNING, Rule(**vars(MORNING) | {"name": "early", "closes": time(6, 45), "device": "Ann"}))
    room.begin(device="ann")
    room.begin(device="bob")
    room.wait("11 08:00")
    assert sorted((message["device"], message["rule"]) for message in room.fired) == [
        ("ann", "early"),
        ("ann", "morning"),
        ("bob", "morning"),
    ]


def test_no_cue_fires_on_a_revision_a_backlog_or_a_label_that_is_history_already():
    room = Bedroom(CUE)
    room.begin()
    for minute, stages, options in [
        (1, ["N3"], {"status": "revised"}),
        (2, ["N3"], {"late_s": 60}),
        (3, ["N3"], {"late_s": math.inf}),
        (4, ["N3", "W"], {}),
        (5, ["N3"], {}),
    ]:
        room.wait(f"10 23:0{minute}")
        room.score(*stages, **options)
    assert room.rings == [("10 23:05", "band", "stage")]


def test_a_restart_repeats_neither_cues_nor_an_alarm(tmp_path):
    before = Bedroom(CUE, MORNING, store=tmp_path)
    before.begin()
    for until, stage in [("11 01:00", "N3"), ("11 06:40", "N2")]:
        before.wait(until)
        before.score(stage)
    after = Bedroom(CUE, MORNING, store=tmp_path, at="11 06:41")
    after.night = before.night
    for until, stage in [("11 06:42", "N2"), ("11 06:43", "N3"), ("11 06:44", "N3"), ("11 07:30", "W")]:
        after.wait(until)
        after.score(stage)
    assert [(message["rule"], message["count"]) for message in before.fired + after.fired] == [
        ("cue", 1),
        ("morning", 1),
        ("cue", 2),
    ]


def set_by_hand(room, opens, deadline, device=None):
    room.sink.set_alarm(device, room.moment(opens), room.moment(deadline))


def test_an_alarm_set_with_no_rules_rings_once_in_light_sleep_and_is_not_back_the_next_day():
    room = Bedroom()
    set_by_hand(room, "11 06:30", "11 07:00")
    room.begin()
    for until, stage in [("11 06:20", "N2"), ("11 06:35", "N3"), ("11 06:40", "N2")]:
        room.wait(until)
        room.score(stage, stage)
    room.wait("12 08:00")
    assert room.rings == [("11 06:40", "band", "stage")]
    assert room.fired[0]["session"] == "one"


@pytest.mark.parametrize("moved_to", ["11 05:00", "11 08:00"])
def test_a_daily_alarm_that_is_moved_rings_once_that_morning_and_as_usual_the_next(moved_to):
    room = Bedroom(own_alarm(*parse_window("06:30-07:00")))
    room.begin()
    set_by_hand(room, moved_to, moved_to, "band")
    room.wait("12 09:00")
    assert [when for when, _, _ in room.rings] == [moved_to, "12 07:00"]


def test_a_snoozed_alarm_waits_nine_minutes_whatever_the_stage_and_has_a_new_id():
    room = Bedroom(MORNING)
    room.begin()
    room.wait("11 06:40")
    room.score("N1")
    assert room.sink.ringing
    room.sink.snooze(room.fired[0]["id"])
    assert not room.sink.ringing
    room.wait("11 06:45")
    room.score("N1")
    room.wait("11 06:50")
    room.sink.cancel(room.fired[1]["id"])
    assert not room.sink.ringing
    assert [(alarm["snoozed"], alarm["stopped"]) for alarm in room.alarms["band"]] == [(True, True)]
    room.wait("12 08:00")
    assert [when for when, _, _ in room.rings] == ["11 06:40", "11 06:49", "12 07:00"]
    assert len({message["id"] for message in room.fired}) == 3


def test_a_cancelled_alarm_leaves_the_page_and_stays_off_for_that_morning_even_if_the_band_comes_later():
    room = Bedroom(MORNING)
    room.sink.tick()
    room.sink.cancel(room.alarms["scorer"][0]["id"])
    room.begin()
    room.wait("11 06:40")
    room.score("N1")
    assert room.alarms == {"scorer": [], "band": []}
    room.wait("12 08:00")
    assert room.rings == [("12 07:00", "band", "deadline")]


def test_a_request_that_makes_no_sense_is_refused_and_changes_nothing():
    room = Bedroom(MORNING)
    room.sink.tick()
    for request in [
        lambda: set_by_hand(room, "10 21:00", "10 22:00"),
        lambda: set_by_hand(room, "11 07:00", "11 06:30"),
        lambda: room.sink.set_alarm(None, math.nan, math.nan),
        lambda: room.sink.snooze(room.alarms["scorer"][0]["id"]),
        lambda: room.sink.cancel("unknown"),
    ]:
        with pytest.raises(StreamsleepError):
            request()
    room.wait("11 08:00")
    assert room.rings == [("11 07:00", "scorer", "deadline")]


@pytest.mark.parametrize("quality", ["no_contact", "noisy"])
def test_bad_signal_fires_no_cue_and_the_alarm_still_rings_at_the_end_of_its_window(quality):
    room = Bedroom(MORNING, replace(CUE, stages=frozenset(Stage)))
    room.begin()
    for minute in range(30, 60):
        room.wait(f"11 06:{minute}")
        room.score("UNS", quality=quality)
    room.wait("11 07:05")
    assert room.rings == [("11 07:00", "band", "deadline")]


def test_a_device_that_is_handed_over_keeps_its_counts_and_its_snoozed_alarm():
    before = Bedroom(CUE, MORNING)
    before.begin()
    for until, stage in [("11 01:00", "N3"), ("11 06:40", "N2")]:
        before.wait(until)
        before.score(stage)
    before.sink.snooze(before.fired[-1]["id"])
    after = Bedroom(CUE, MORNING, at="11 06:41", stand_in=False)
    after.night = before.night
    after.sink.restore("band", after.night, json.loads(json.dumps(before.sink.snapshot("band"), allow_nan=False)))
    before.sink.release("band")
    for minute in (42, 43):
        after.wait(f"11 06:{minute}")
        after.score("N3")
    for room in (before, after):
        room.wait("11 08:00")
    assert [when for when, _, _ in before.rings + after.rings] == ["11 01:00", "11 06:40", "11 06:42", "11 06:49"]


@pytest.mark.parametrize(
    ("text", "window"),
    [
        ("06:30-07:00", (time(6, 30), time(7))),
        ("6.30 – 7am", (time(6, 30), time(7))),
        ("23:45 to 0:15", (time(23, 45), time(0, 15))),
        ("7:00", (None, time(7))),
    ],
)
def test_a_window_may_be_written_as_people_write_it(text, window):
    assert parse_window(text) == window


@pytest.mark.parametrize("text", ["", "7", "06:30-", "07:00-06:30", "6:30-7:00pm", "25:00", "1:00-2:00-3:00"])
def test_a_doubtful_window_is_refused(text):
    with pytest.raises(StreamsleepError):
        parse_window(text)
