"""The order of a rule's sounds and the experimenter's commands, also over a restart."""

import json
from dataclasses import replace
from datetime import time
from itertools import pairwise

import jsonschema
import pytest
from bedroom import Bedroom
from live_runs import SCHEMAS
from sound_files import WORDS, write_words
from wave_runs import FakePlayer

from streamsleep import Stage, StreamsleepError
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import Rule
from streamsleep.cues.waiting import why_waiting
from streamsleep.messages.commands import Control, StaleCommandError
from streamsleep.messages.cue_events import Action, trigger_or_marker
from streamsleep.phone.control_room import ControlRoom

FILES = sorted(f"{word}.wav" for word in WORDS)


class Nap(Bedroom):
    """With `after`, a scorer that was started again: in the same session, unless it names a `session`."""

    def __init__(self, *rules, after=None, session=None, away_s=0, participant="P01", speaker=None):
        self.player, self.stored = FakePlayer(), after.records if after else []
        options = CueOptions(rules=rules, participant=participant, speaker=speaker)
        at = after.now + away_s if after else "10 13:00"
        super().__init__(options=options, at=at, player=self.player, earlier=self.stored)
        self.begin(session or "one", night=after.night if after and session is None else None)

    @property
    def records(self):
        messages = [record.to_json() for record in self.fired + self.markers]
        return self.stored + [trigger_or_marker(json.loads(json.dumps(message))) for message in messages]

    @property
    def heard(self):
        return [trigger.sound for trigger in self.fired if trigger.played]

    def sleep(self, epochs, stage="N2"):
        self.live_through(*[stage] * epochs)
        return self

    def press(self, action, **fields):
        self.now += 1
        self.engine.execute(Control(Action(action), **fields))
        return self


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    folder = write_words(tmp_path_factory.mktemp("study") / "words")
    return Rule(name="words", stages=frozenset([Stage.N2]), sound=folder, seed=1, backoff_s=0)


@pytest.mark.parametrize("sham", [None, 0.5])
def test_each_sound_is_heard_once_before_any_repeats_and_never_twice_in_a_row(words, sham):
    heard = Nap(replace(words, sham=sham, block_cues=2)).sleep(120).heard
    rounds = [tuple(heard[start : start + 6]) for start in range(0, 60, 6)]
    assert all(sorted(each) == FILES for each in rounds) and len(set(rounds)) > 8
    assert all(one != other for one, other in pairwise(heard))


@pytest.mark.parametrize("session", [None, "two"])
def test_the_order_goes_on_after_a_restart(words, session):
    before = Nap(words).sleep(8)
    assert before.heard + Nap(words, after=before, session=session).sleep(7).heard == Nap(words).sleep(15).heard


def test_the_next_sleep_and_the_next_participant_begin_a_whole_round(words):
    before = Nap(words).sleep(4)
    assert sorted(Nap(words, after=before, session="two", away_s=7200).sleep(6).heard) == FILES
    assert sorted(Nap(words, after=before, session="two", participant="P02").sleep(6).heard) == FILES


def test_a_cue_that_never_sounded_is_recorded_so_and_its_sound_keeps_its_turn(words):
    nap = Nap(words).sleep(3)
    nap.player.dropped.append(nap.player.owners[-1])
    nap.tick()
    assert [(marker.action, marker.cue) for marker in nap.markers] == [("cue_dropped", nap.fired[2].id)]
    assert Nap(words, after=nap).sleep(1).heard == nap.sleep(1).heard[3:] == [nap.fired[2].sound]


def test_a_pause_hushes_the_sound_and_holds_over_restarts_until_it_is_resumed(words):
    nap = Nap(words).sleep(1).press("pause").sleep(2)
    assert len(nap.fired) == 1 and nap.fired[0].id in nap.player.hushed
    assert not Nap(words, after=nap, session="two").sleep(2).fired
    assert not Nap(words, after=nap, away_s=13 * 3600).sleep(2).fired
    resumed = Nap(words, after=nap).sleep(2).press("resume")
    assert not resumed.fired and Nap(words, after=resumed).sleep(2).fired


def test_a_forgotten_pause_silences_neither_the_next_day_nor_the_next_participant(words):
    nap = Nap(words).press("pause")
    assert Nap(words, after=nap, session="two", away_s=13 * 3600).sleep(1).fired
    assert Nap(words, after=nap, session="two", participant="P02").sleep(1).fired


def test_one_rule_can_be_paused_alone_and_rules_without_a_sound_do_not_wait_for_each_other(words):
    lamp = Rule(name="lamp", stages=words.stages)
    nap = Nap(words, lamp, replace(lamp, name="fan")).press("pause", rule="fan").sleep(1)
    assert [trigger.rule for trigger in nap.fired] == ["words", "lamp"]


def test_a_volume_set_by_hand_stops_rising_stays_under_the_ceiling_and_survives_a_restart(words):
    nap = Nap(words).press("quieter").sleep(3)
    assert [trigger.volume for trigger in nap.fired + Nap(words, after=nap).sleep(1).fired] == [0.0708] * 4
    for _ in range(5):
        nap.press("louder")
    with pytest.raises(StreamsleepError, match="already at max_volume"):
        nap.press("louder")
    assert nap.sleep(1).fired[-1].volume == 0.3


def test_a_cue_by_hand_comes_in_any_stage_but_not_on_top_of_another(words):
    nap = Nap(words).sleep(2, "W").press("pause").press("cue")
    assert [(trigger.reason, trigger.played, trigger.at_s) for trigger in nap.fired] == [("manual", True, 62.05)]
    with pytest.raises(StreamsleepError, match="still playing"):
        nap.engine.execute(Control(Action.CUE))
    assert not Nap(replace(words, sham=1)).press("cue").player.played


def test_each_command_is_a_marker_with_its_place_and_is_carried_out_once(words):
    nap, actions = Nap(words).sleep(1), ["pause", "resume", "louder", "quieter", "cue", "lights_off", "lights_on"]
    for action in actions:
        nap.press(action, id=action)
    nap.press("note", text=" =1+1\n<b>", at_s=12).press("louder", id="louder")
    assert [(m.action, m.at_s) for m in nap.markers] == [*zip(actions, range(31, 38), strict=True), ("note", 12)]
    assert (nap.markers[-1].text, nap.markers[-1].participant) == ("=1+1 <b>", "P01")
    assert not Nap(words, after=nap).press("louder", id="louder").markers
    for record in nap.markers + nap.fired:
        schema = "marker" if record.kind == "marker" else "trigger"
        jsonschema.validate(record.to_json(), json.loads((SCHEMAS / f"{schema}.schema.json").read_text()))


def test_a_command_that_saw_an_older_state_is_refused(words):
    nap = Nap(words).press("pause", seen="")
    with pytest.raises(StaleCommandError):
        nap.press("resume", seen="")
    assert nap.press("resume", seen=nap.markers[0].id).sleep(1).fired


@pytest.mark.parametrize(
    ("action", "fields", "refusal"),
    [
        ("pause", {"rule": "wrods"}, "There is: words"),
        ("pause", {"device": "other"}, "band"),
        ("pause", {"at_s": 0}, "acts at once"),
        ("note", {"text": " "}, "1 to 250"),
        ("note", {"text": "x" * 251}, "1 to 250"),
        ("note", {"text": "later", "at_s": 500}, "at_s must be"),
    ],
)
def test_a_bad_command_is_refused_and_leaves_no_marker(words, action, fields, refusal):
    with pytest.raises(StreamsleepError, match=refusal):
        (nap := Nap(words)).press(action, **fields)
    assert not nap.markers


@pytest.mark.parametrize(
    ("settings", "stages", "reason"),
    [
        ({}, [], "no stage yet"),
        ({"stages": frozenset([Stage.N3, Stage.N2])}, ["REM"], "not N2 or N3"),
        ({"min_confidence": 0.95}, ["N2"], "confidence 90%, needs 95%"),
        ({"held_s": 120}, ["N2", "N2"], "N2 for only 60 of 120 s"),
        ({"cooldown_s": 100}, ["N2", "N2"], "cooldown, 70 s left"),
        ({"max_count": 2}, ["N2", "N2"], "all 2 cues given"),
        ({"after_s": 600}, ["N2"], "not before minute 10"),
        ({"opens": time(1), "closes": time(5)}, ["N2"], "only from 01:00 to 05:00"),
    ],
)
def test_a_rule_says_why_it_waits(words, settings, stages, reason):
    (nap := Nap(replace(words, **settings))).live_through(*stages)
    session = nap.engine.session_of("band")
    assert why_waiting(session.cues[0], session) == reason


def test_the_control_room_looks_the_same_whichever_blocks_are_sham_until_it_is_asked(words):
    def views(seed, *, unblinded):
        nap = Nap(replace(words, sham=0.5, block_cues=1, seed=seed))
        room, shown = ControlRoom(nap.engine), []
        for _ in range(10):
            room.handle(nap.sleep(1).fired[-1])
            shown.append(room.view("band", 0, unblinded=unblinded))
        return shown

    assert views(1, unblinded=False) == views(2, unblinded=False)
    one, other = ([view["rules"][0]["last"]["sham"] for view in views(seed, unblinded=True)] for seed in (1, 2))
    assert one != other and sum(one) == sum(other) == 5


def test_without_rules_nothing_asks_for_samples_until_the_control_room_is_opened():
    room = ControlRoom((nap := Nap()).engine)
    assert not room.wants_samples("band") and not nap.engine.wants_samples("band")
    assert room.view(None, 0, unblinded=False)["rules"] == [] and room.wants_samples("band")
    assert nap.press("lights_off").markers[0].at_s == 1
