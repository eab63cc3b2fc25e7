"""The trigger sink, on a clock that the test moves."""

import math
from datetime import datetime, time

from streamsleep import Label, Stage
from streamsleep.cues.firing import TriggerSink
from streamsleep.cues.rules import Rule
from streamsleep.messages.news import NightInfo, State, Status, Update
from streamsleep.store.firings import FiringLog

LIGHT = frozenset([Stage.N1, Stage.N2])
MORNING = Rule(name="morning", stages=LIGHT, alarm=True, opens=time(6, 30), closes=time(7))
NAP = Rule(name="nap", stages=LIGHT, alarm=True, after_s=1200, before_s=1800)
CUE = Rule(name="cue", stages=frozenset([Stage.N3]), max_count=2)


class Bedroom:
    def __init__(self, *rules, store=None, at="10 23:00"):
        self.now, self.fired, self.alarms = self._moment(at), [], {}
        self.sink = TriggerSink(
            rules,
            FiringLog(store),
            lambda message: self.fired.append(message),
            lambda message: self.alarms.update({message["device"]: message["alarms"]}),
            lambda: self.now,
        )

    @staticmethod
    def _moment(text):
        return datetime.strptime(f"2026-01-{text}", "%Y-%m-%d %H:%M").timestamp()

    def wait(self, until):
        while self.now < self._moment(until):
            self.now += 60
            self.sink.tick()

    def sleep_machine(self, until):
        self.now = self._moment(until)
        self.sink.tick()

    def begin(self, session="one", device="band"):
        self.night = NightInfo(device, session, self.now, 256, ("AF7",), "model")
        self.sink.status(Status(device, State.SCORING, self.night))

    def score(self, *stages, status="provisional", late_s=0.0):
        """The epochs that end now."""
        first = round((self.now - self.night.start) / 30) - len(stages)
        labels = [Label(first + n, Stage(stage), status, 0, 0.9, {}, "ok") for n, stage in enumerate(stages)]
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
