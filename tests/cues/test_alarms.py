"""Alarms and stage rules in the rule engine."""

import json
import math
from dataclasses import replace
from datetime import time

import pytest
from bedroom import Bedroom, moment

from streamsleep import Label, Stage, StreamsleepError
from streamsleep.cues.rules import Rule, own_alarm
from streamsleep.cues.times import parse_window
from streamsleep.messages.commands import CancelAlarm, SnoozeAlarm, StaleCommandError
from streamsleep.messages.events import DeviceGone, Labels

LIGHT = frozenset([Stage.N1, Stage.N2])
MORNING = Rule(name="morning", stages=LIGHT, alarm=True, opens=time(6, 30), closes=time(7))
NAP = Rule(name="nap", stages=LIGHT, alarm=True, after_s=1200, before_s=1800)
CUE = Rule(name="cue", stages=frozenset([Stage.N3]), max_count=2)


def test_an_alarm_rings_once_in_light_sleep_within_its_window():
    room = Bedroom(MORNING)
    room.begin()
    for until, stage in [("11 06:29", "N2"), ("11 06:35", "N3"), ("11 06:40", "N1"), ("11 06:45", "N2")]:
        room.wait(until)
        room.score(stage)
    room.wait("11 07:05")
    assert room.rings == [("11 06:40", "band", "stage")]
    assert [(alarm.id, alarm.rang) for alarm in room.alarms["band"]] == [(room.fired[0].id, room.fired[0].time)]


def test_an_alarm_rings_every_morning_though_no_sample_ever_comes():
    room = Bedroom(MORNING)
    room.wait("12 08:00")
    assert room.rings == [("11 07:00", "scorer", "deadline"), ("12 07:00", "scorer", "deadline")]


def test_an_alarm_outlives_its_night():
    room = Bedroom(MORNING)
    room.begin()
    room.wait("11 03:00")
    room.engine.handle(DeviceGone("band"))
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
    room.tick()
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
    assert sorted((trigger.device, trigger.rule) for trigger in room.fired) == [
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


def test_a_restart_repeats_neither_cues_nor_an_alarm():
    before = Bedroom(CUE, MORNING)
    before.begin()
    for until, stage in [("11 01:00", "N3"), ("11 06:40", "N2")]:
        before.wait(until)
        before.score(stage)
    after = Bedroom(CUE, MORNING, earlier=before.fired, at="11 06:41")
    after.begin(night=before.night)
    for until, stage in [("11 06:42", "N2"), ("11 06:43", "N3"), ("11 06:44", "N3"), ("11 07:30", "W")]:
        after.wait(until)
        after.score(stage)
    assert [(trigger.rule, trigger.count) for trigger in before.fired + after.fired] == [
        ("cue", 1),
        ("morning", 1),
        ("cue", 2),
    ]


def test_an_alarm_set_with_no_rules_rings_once_in_light_sleep_and_is_not_back_the_next_day():
    room = Bedroom()
    room.set_alarm("11 06:30", "11 07:00")
    room.begin()
    for until, stage in [("11 06:20", "N2"), ("11 06:35", "N3"), ("11 06:40", "N2")]:
        room.wait(until)
        room.score(stage, stage)
    room.wait("12 08:00")
    assert room.rings == [("11 06:40", "band", "stage")]
    assert room.fired[0].session == "one"


@pytest.mark.parametrize("moved_to", ["11 05:00", "11 08:00"])
def test_a_daily_alarm_that_is_moved_rings_once_that_morning_and_as_usual_the_next(moved_to):
    room = Bedroom(own_alarm(*parse_window("06:30-07:00")))
    room.begin()
    room.set_alarm(moved_to, moved_to, "band")
    room.wait("12 09:00")
    assert [when for when, _, _ in room.rings] == [moved_to, "12 07:00"]


def test_a_snoozed_alarm_waits_nine_minutes_whatever_the_stage_and_has_a_new_id():
    room = Bedroom(MORNING)
    room.begin()
    room.wait("11 06:40")
    room.score("N1")
    room.tick()
    assert room.engine.ringing
    room.engine.execute(SnoozeAlarm(room.fired[0].id))
    assert not room.engine.ringing
    room.wait("11 06:45")
    room.score("N1")
    room.wait("11 06:50")
    room.engine.execute(CancelAlarm(room.fired[1].id))
    assert not room.engine.ringing
    assert [(alarm.snoozed, alarm.stopped) for alarm in room.alarms["band"]] == [(True, True)]
    room.wait("12 08:00")
    assert [when for when, _, _ in room.rings] == ["11 06:40", "11 06:49", "12 07:00"]
    assert len({trigger.id for trigger in room.fired}) == 3


def test_a_cancelled_alarm_leaves_the_page_and_stays_off_for_that_morning_even_if_the_band_comes_later():
    room = Bedroom(MORNING)
    room.tick()
    room.engine.execute(CancelAlarm(room.alarms["scorer"][0].id))
    room.begin()
    room.wait("11 06:40")
    room.score("N1")
    assert room.alarms == {"scorer": [], "band": []}
    room.wait("12 08:00")
    assert room.rings == [("12 07:00", "band", "deadline")]


def test_a_request_that_makes_no_sense_is_refused_and_changes_nothing():
    room = Bedroom(MORNING)
    room.tick()
    for request in [
        lambda: room.set_alarm("10 21:00", "10 22:00"),
        lambda: room.set_alarm("11 07:00", "11 06:30"),
        lambda: room.set_alarm(math.nan, math.nan),
        lambda: room.engine.execute(SnoozeAlarm(room.alarms["scorer"][0].id)),
        lambda: room.engine.execute(CancelAlarm("unknown")),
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
    before.engine.execute(SnoozeAlarm(before.fired[-1].id))
    after = Bedroom(CUE, MORNING, at="11 06:41", stand_in=False)
    after.night, after.hypnogram = before.night, ""
    after.engine.restore("band", after.night, json.loads(json.dumps(before.engine.snapshot("band"), allow_nan=False)))
    before.engine.release("band")
    for minute in (42, 43):
        after.wait(f"11 06:{minute}")
        after.score("N3")
    for room in (before, after):
        room.wait("11 08:00")
    assert [when for when, _, _ in before.rings + after.rings] == ["11 01:00", "11 06:40", "11 06:42", "11 06:49"]


def test_an_alarm_for_a_nap_lets_its_user_fall_asleep_though_its_window_is_open():
    room = Bedroom()
    room.begin()
    room.live_through("W", "W", "W")
    room.set_alarm("10 22:50", "10 23:20")
    room.live_through("W", "W", "N1", "W", "W", "N3", "N3", "W")
    assert not room.fired
    room.live_through("W")
    assert [(trigger.reason, trigger.stage) for trigger in room.fired] == [("stage", "W")]


def test_sleep_from_before_an_alarm_was_set_does_not_count_even_after_a_restart():
    before = Bedroom()
    before.begin()
    before.live_through("N2", "N2", "N2", "N1")
    before.set_alarm("10 22:50", "10 23:20")
    before.live_through("N1", "W", "W", "W")
    after = Bedroom(at=before.now, saved=before.saved)
    after.begin(night=before.night)
    after.hypnogram = before.hypnogram
    after.live_through(*["W"] * 40)
    assert before.rings + after.rings == [("10 23:20", "band", "deadline")]


def test_wake_counts_for_a_daily_alarm_only_after_sleep():
    room = Bedroom(own_alarm(time(22, 45), time(23, 15)))
    room.begin()
    room.live_through("W", "W", "W", "W", "N3", "N3", "W", "W")
    assert room.rings == [("10 23:04", "band", "stage")]


def test_tomorrows_alarm_does_not_ring_in_the_window_of_a_morning_whose_alarm_was_moved():
    room = Bedroom(own_alarm(time(6, 30), time(7)))
    room.begin()
    room.set_alarm("11 05:00", "11 05:00")
    room.wait("11 06:40")
    room.score("N2", "N2")
    assert room.rings == [("11 05:00", "band", "deadline")]


def test_a_band_that_connects_does_not_silence_an_alarm():
    room = Bedroom(MORNING)
    room.wait("11 07:01")
    room.begin()
    room.tick()
    assert room.engine.ringing


@pytest.mark.parametrize("device", ["Anna/Ben", "Anna%2FBen", "anna%2fben"])
def test_a_rule_finds_its_device_though_mqtt_encodes_the_name(device):
    room = Bedroom(replace(CUE, device="Anna/Ben"), replace(MORNING, device="Anna/Ben"))
    room.tick()
    room.alarms.clear()
    room.begin(device=device)
    room.live_through("N3")
    assert list(room.alarms.values())[-1], "the last message on their common topic is the one that is retained"
    room.wait("11 08:00")
    assert [(trigger.rule, trigger.device) for trigger in room.fired] == [("cue", device), ("morning", device)]


@pytest.mark.parametrize("late_s", [0, math.inf])
def test_the_end_of_an_earlier_night_does_not_disturb_the_one_that_runs(late_s):
    room = Bedroom(CUE)
    room.begin()
    room.live_through("N3")
    label = Label(900, Stage.N3, "provisional", 0, 0.9, {}, "ok")
    room.engine.handle(Labels(replace(room.night, session="earlier"), [label], "", 0, [], 0, late_s))
    room.live_through("N3", "N3")
    assert [(trigger.session, trigger.count) for trigger in room.fired] == [("one", 1), ("one", 2)]


def test_a_command_that_is_sent_again_does_nothing():
    room = Bedroom()
    room.set_alarm("11 07:00", "11 07:00", id="first", seen="")
    room.set_alarm("11 06:00", "11 06:00", id="second", seen=room.alarms["scorer"][0].id)
    room.set_alarm("11 07:00", "11 07:00", id="first", seen="")
    room.wait("11 06:00")
    snooze = SnoozeAlarm(room.fired[0].id, id="third", seen=room.fired[0].id)
    for until in ("11 06:05", "11 08:00"):
        room.engine.execute(snooze)
        room.wait(until)
    assert [when for when, _, _ in room.rings] == ["11 06:00", "11 06:09"]


def test_a_command_from_a_sender_who_missed_a_change_is_refused():
    room = Bedroom(own_alarm(None, time(7)))
    room.tick()
    seen = room.alarms["scorer"][0].id
    room.set_alarm("11 06:00", "11 06:00", seen=seen)
    for stale in (seen, ""):
        with pytest.raises(StaleCommandError):
            room.set_alarm("11 05:00", "11 05:00", id="again", seen=stale)
    room.wait("11 06:00")
    room.engine.execute(CancelAlarm(rung := room.fired[0].id))
    with pytest.raises(StaleCommandError):
        room.engine.execute(SnoozeAlarm(rung, seen=rung))
    room.wait("11 08:00")
    assert [when for when, _, _ in room.rings] == ["11 06:00"]


def test_a_snooze_that_arrives_late_counts_from_when_it_was_pressed():
    room = Bedroom(MORNING)
    room.wait("11 07:04")
    room.engine.execute(SnoozeAlarm(room.fired[0].id, moment("11 07:01")))
    room.wait("11 08:00")
    assert [when for when, _, _ in room.rings] == ["11 07:00", "11 07:10"]
