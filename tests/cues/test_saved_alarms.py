"""What a new run, or a bucket's next owner, takes over. The fixtures were written by the code of f092b6d, in UTC."""

import json
from dataclasses import replace
from datetime import time
from pathlib import Path

import pytest
from bedroom import Bedroom

from streamsleep import Stage
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import Rule, own_alarm
from streamsleep.fleet.rules import BucketRules
from streamsleep.messages.commands import CancelAlarm
from streamsleep.messages.events import NightInfo

FIXTURES = Path(__file__).parents[1] / "fixtures"
DAILY = own_alarm(time(6, 30), time(7))
NAP = Rule(name="nap", stages=frozenset([Stage.N2]), alarm=True, after_s=1200, before_s=1800)


def restart(before, end, alarm, at="10 23:30"):
    if end == "stop":
        before.engine.close()
    after = Bedroom(options=CueOptions.parse(alarm=alarm), at=at, saved=before.saved, earlier=before.fired)
    after.tick()
    return after


def with_an_alarm_from_the_page(alarm):
    room = Bedroom(options=CueOptions.parse(alarm=alarm))
    room.begin()
    room.set_alarm("11 05:30", "11 06:00")
    return room


@pytest.mark.parametrize("end", ["crash", "stop"])
@pytest.mark.parametrize("first", [None, "06:30-07:00", "off"])
@pytest.mark.parametrize("second", [None, "06:30-07:00", "08:00"])
def test_an_alarm_from_the_page_survives_a_restart_with_any_alarm_or_none_and_is_announced(end, first, second, caplog):
    caplog.set_level("INFO", "streamsleep")
    before = with_an_alarm_from_the_page(first)
    after = restart(before, end, second)
    assert after.alarms["band"] == before.alarms["band"] != []
    assert "rings by Sun 06:00, as set on the page" in caplog.text
    after.begin()
    after.wait("11 12:00")
    assert after.rings == [("11 06:00", "band", "deadline")]


@pytest.mark.parametrize(("first", "end"), [(None, "crash"), (None, "stop"), ("07:00", "stop"), ("off", "stop")])
def test_off_cancels_an_alarm_from_the_page_and_says_so(first, end, caplog):
    after = restart(with_an_alarm_from_the_page(first), end, " OFF")
    after.wait("11 12:00")
    assert (after.fired, after.alarms, after.saved) == ([], {"band": []}, None)
    assert "Sun 06:00 is cancelled by --alarm off" in caplog.text


def test_a_crash_does_not_cancel_an_alarm_that_was_set_in_spite_of_off():
    after = restart(with_an_alarm_from_the_page("off"), "crash", "off")
    after.wait("11 12:00")
    assert after.rings == [("11 06:00", "band", "deadline")]


def test_an_alarm_from_the_page_that_is_over_does_not_take_the_place_of_a_new_flag():
    (before := with_an_alarm_from_the_page(None)).wait("11 06:05")
    after = restart(before, "crash", "06:45", "11 06:06")
    after.wait("11 12:00")
    assert after.rings == [("11 06:45", "scorer", "deadline")]


def test_the_alarm_of_a_flag_that_is_left_out_after_a_crash_ends_with_a_warning(caplog):
    (before := Bedroom(DAILY)).tick()
    assert restart(before, "crash", None).alarms == {"scorer": []}
    assert "Sun 07:00 is no longer set" in caplog.text


@pytest.mark.parametrize(("end", "alarms"), [("crash", 0), ("stop", 1)])
def test_a_cancellation_survives_a_crash_but_not_a_fresh_start(end, alarms):
    (before := Bedroom(DAILY)).tick()
    before.engine.execute(CancelAlarm(before.alarms["scorer"][0].id))
    assert len(restart(before, end, "06:30-07:00").alarms["scorer"]) == alarms


@pytest.mark.parametrize(("end", "at", "rings"), [("crash", "06:20", 1), ("crash", "07:20", 0), ("stop", "06:20", 0)])
def test_a_deadline_that_passes_during_a_crash_rings_on_the_restart_or_is_told(end, at, rings, caplog):
    assert len(restart(with_an_alarm_from_the_page(None), end, None, f"11 {at}").fired) == rings
    assert ("came due while the scorer was not running" in caplog.text) == (not rings)


@pytest.mark.parametrize("damage", [3, {}, {"deadline": "soon"}, {"opens": 1e300}, {"device": 7}, {"rule": None}])
def test_damaged_alarms_cost_only_a_warning(damage, caplog):
    saved = with_an_alarm_from_the_page(None).saved
    saved["alarms"][0] = saved["alarms"][0] | damage if isinstance(damage, dict) and damage else damage
    room = Bedroom(DAILY, saved=saved)
    room.wait("11 12:00")
    assert room.rings == [("11 07:00", "scorer", "deadline")] and "cannot read the alarms" in caplog.text


@pytest.mark.parametrize("end", ["crashed", "stopped"])
@pytest.mark.parametrize("rules", [(DAILY, NAP), ()])
def test_an_alarm_file_of_version_1_rings_under_the_ids_that_pages_know(end, rules):
    saved = json.loads((FIXTURES / f"alarms-v1-{end}.json").read_text())
    room = Bedroom(*rules, at=1_768_087_860, saved=saved)
    room.wait(1_768_120_000)
    assert [(trigger.id, trigger.rule, trigger.time) for trigger in room.fired] == [
        ("ea6d4b6c61c4", "nap", 1_768_088_340),
        ("c1a89fe6f10d", "alarm", 1_768_111_200),
    ]


def test_a_checkpoint_of_version_2_gives_the_counts_of_stage_and_wave_rules_and_the_alarm():
    saved = json.loads((FIXTURES / "checkpoint-v2-rules.json").read_text())
    cue = Rule(name="cue", stages=frozenset([Stage.N3]))
    options = CueOptions(rules=(cue, replace(cue, name="slow_wave", on="slow_wave"), DAILY))
    room = Bedroom(at=1_800_000_120)
    rules = BucketRules(options, 0, room, room.emit)
    rules.take_over("band", NightInfo("band", "night", 1_800_000_000, 128, ("C3",), "model"), saved)
    waves = saved.pop("waves")["watches"]
    assert rules.snapshot("band") == saved | {"watches": saved["watches"] | waves}
