"""Cues that follow the waveform."""

import json
from datetime import datetime
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from scipy import signal
from wave_runs import START, FakePlayer, WaveRun, circular_mean_and_deviation_deg, phase_errors, wave_rule

from streamsleep import Stage
from streamsleep.cues.cue import is_sham
from streamsleep.cues.rules_file import read_rules
from streamsleep.cues.waiting import why_waiting
from streamsleep.sleep.events.detector import find_events
from streamsleep.sleep.events.event import COLUMNS
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.stream.chunk import Chunk

RATE = 128
SCHEMAS = Path(__file__).parents[2] / "docs" / "schemas"
EXAMPLES = Path(__file__).parents[2] / "examples"


def steady_sleep(seconds, rate_hz=RATE):
    """One epoch over and over, since the simulator's jumps between epochs can look like arousals."""
    return signal.resample(np.tile(simulated_eeg(30, RATE, Stage.N3), seconds // 30), seconds * rate_hz)


DEEP = steady_sleep(240)


@pytest.fixture(scope="module")
def real_deep_sleep(shared_data):
    """Of a subject on whom nothing was tuned."""
    import edfio

    path = shared_data / "ucddb" / "wake_and_deep" / "ucddb015.edf"
    stages = np.loadtxt(path.with_suffix(".csv"), str, delimiter=",", skiprows=1)[:, 1]
    return edfio.read_edf(path).signals[0].data.reshape(-1, 30 * RATE)[stages == "N3"][:30].ravel()


def test_cues_land_on_the_asked_phase_of_real_slow_waves(real_deep_sleep):
    rules = [
        wave_rule(name="crest"),
        wave_rule(name="rise", phase_deg=-60, latency_s=0.08),
        wave_rule(name="trough", invert=True),
    ]
    run = WaveRun(RATE, *rules).play(real_deep_sleep, "N3")
    for name, phase_deg in [("crest", 0), ("rise", -60), ("trough", 180)]:
        landings_s = [trigger["at_s"] for trigger in run.triggers if trigger["rule"] == name]
        mean, deviation = circular_mean_and_deviation_deg(phase_errors(real_deep_sleep, RATE, landings_s, phase_deg))
        assert len(landings_s) > 40 and abs(mean) < 15 and deviation < 50


@pytest.mark.parametrize(("rate_hz", "gain", "late_s"), [(100, 1, 0.001), (250, 0.01, 0.001), (500, 30, 0)])
def test_the_phase_is_right_at_any_rate_and_gain_live_and_in_a_replay(rate_hz, gain, late_s):
    samples = steady_sleep(180, rate_hz) * gain + 400
    run = WaveRun(rate_hz, wave_rule(phase_deg=90)).play(samples, "N3", chunk_s=0.05 if late_s else 7, late_s=late_s)
    mean, deviation = circular_mean_and_deviation_deg(phase_errors(samples, rate_hz, run.landings_s, 90))
    assert len(run.triggers) > 8 and abs(mean) < 20 and deviation < 50


def test_a_trigger_is_sent_before_it_is_due_and_is_due_early_by_the_latency():
    run = WaveRun(RATE, wave_rule(latency_s=0.06)).play(DEEP, "N3", late_s=0.03)
    assert run.triggers and np.diff(run.landings_s).min() >= 2.499
    for trigger in run.triggers:
        jsonschema.validate(trigger, json.loads((SCHEMAS / "trigger.schema.json").read_text()))
        sent, due = (datetime.fromisoformat(trigger[key]).timestamp() for key in ("time", "due"))
        assert 0.018 < due - sent < 0.1
        assert due - START == pytest.approx(trigger["at_s"] - 0.06, abs=0.003)


def test_samples_that_waited_in_the_scorer_do_not_shift_a_cue():
    run = WaveRun(RATE, wave_rule()).play(DEEP, "N3", held_s=0.1)
    dues_s = [datetime.fromisoformat(trigger["due"]).timestamp() - START for trigger in run.triggers]
    assert dues_s and dues_s == pytest.approx(run.landings_s, abs=0.003)


def test_invert_flips_the_signal_for_events_and_cues_alike():
    plain, flipped = (WaveRun(RATE, wave_rule(), invert=sign < 0).play(sign * DEEP, "N3") for sign in (1, -1))
    assert plain.events == flipped.events != []
    assert plain.landings_s.tolist() == flipped.landings_s.tolist() != []
    assert (plain.triggers[0].get("inverted"), flipped.triggers[0]["inverted"]) == (None, True)


def test_the_threshold_for_slow_waves_reaches_the_detector():
    usual, high = (WaveRun(RATE, slow_wave_threshold=uv).play(DEEP, "N3").complete("slow_wave") for uv in (75, 1000))
    assert usual and not high


def test_no_cue_comes_from_samples_that_were_held_up():
    assert not WaveRun(RATE, wave_rule(), wave_rule("spindle")).play(DEEP, "N3", late_s=0.4).triggers


@pytest.mark.parametrize("stage", ["W", "N1", "REM", "UNS"])
def test_cues_stop_when_the_stage_changes_and_wait_after_wake_or_bad_signal(stage):
    run = WaveRun(RATE, wave_rule(backoff_s=50)).play(DEEP, ["N3"] * 4 + [stage] + ["N3"] * 3)
    assert run.landings_s.min() < 150
    assert not any((run.landings_s > 150.2) & (run.landings_s < (180 if stage in ("N1", "REM") else 200)))
    assert run.landings_s.max() > 200


def spoiled(kind):
    samples, rng, times_s = DEEP.copy(), np.random.default_rng(0), np.arange(5 * RATE) / RATE
    part = samples[130 * RATE : 135 * RATE]
    part += {
        "muscle": rng.normal(0, 15, len(part)),
        "alpha": 40 * np.sin(2 * np.pi * 9 * times_s),
        "movement": 3000 * np.sin(2 * np.pi * times_s),
        "flat": -part,
        "missing": np.nan,
    }[kind]
    return samples


@pytest.mark.parametrize("kind", ["muscle", "alpha", "movement", "flat", "missing"])
def test_cues_stop_within_the_epoch_at_an_arousal_or_bad_signal_and_come_back_softly(kind):
    player = FakePlayer()
    run = WaveRun(RATE, wave_rule(sound="pink", cooldown_s=0.5), player=player).play(spoiled(kind), "N3")
    assert not any((run.landings_s > (133 if kind == "alpha" else 130.4)) & (run.landings_s < 164))
    before, after = ([t["volume"] for t in run.triggers if (t["at_s"] > 135) == side] for side in (False, True))
    assert before[0] == after[0] == 0.1 < before[-1]


def test_cues_stop_within_seconds_when_the_electrode_picks_up_noise_as_large_as_the_eeg():
    frequencies_hz = np.fft.rfftfreq(120 * RATE, 1 / RATE)
    noise = np.fft.irfft(np.fft.rfft(np.random.default_rng(0).normal(size=120 * RATE)) / (frequencies_hz + 0.5))
    samples = np.concatenate([DEEP[: 120 * RATE], noise * DEEP.std() / noise.std()])
    run = WaveRun(RATE, wave_rule()).play(samples, "N3")
    assert run.landings_s.min() < 120 and run.landings_s.max() < 135


def test_the_volume_starts_low_and_never_passes_its_ceiling():
    player = FakePlayer()
    run = WaveRun(RATE, wave_rule(sound="pink", volume=0.05, max_volume=0.08), player=player).play(DEEP, "N3")
    volumes, dues = np.array(player.played).T
    assert (volumes[0], volumes.max()) == (0.05, 0.08)
    assert dues - START == pytest.approx(run.landings_s, abs=0.002)


def test_sham_cues_are_timed_like_real_ones_and_logged_but_not_played():
    player = FakePlayer()
    real = WaveRun(RATE, wave_rule(sound="pink"), player=FakePlayer()).play(DEEP, "N3")
    run = WaveRun(RATE, wave_rule(sound="pink", sham=0.5, block_cues=2), player=player).play(DEEP, "N3")
    assert run.landings_s.tolist() == real.landings_s.tolist()
    shams = [trigger["sham"] for trigger in run.triggers]
    assert shams == [is_sham(0.5, trigger["seed"], number // 2) for number, trigger in enumerate(run.triggers)]
    assert shams == [not trigger["played"] for trigger in run.triggers]
    assert 0 < len(player.played) == shams.count(False) < len(shams)


def test_a_seed_always_gives_the_same_blocks_and_the_share_is_kept_in_every_ten():
    assert "".join("RS"[is_sham(0.5, 1, block)] for block in range(10)) == "SRRRSSRSSR"
    for share in (0, 0.3, 0.5, 1):
        assert {sum(is_sham(share, seed, block) for block in range(10, 20)) for seed in range(20)} == {10 * share}


@pytest.mark.parametrize(("after_end", "delay_s"), [(False, 0), (False, 1.5), (True, 0.5)])
def test_a_spindle_cue_comes_its_delay_after_the_detection_or_the_end(after_end, delay_s):
    rule = wave_rule("spindle", delay_s=delay_s, after_end=after_end)
    run = WaveRun(RATE, rule).play(simulated_eeg(300, RATE, Stage.N2), "N2")
    found_s = [float(event["id"].split("-")[1]) for event in run.events if event["status"] == "ongoing"]
    ends_s = [event["onset_s"] + event["duration_s"] for event in run.complete("spindle")]
    assert len(run.triggers) > 5
    for landing_s in run.landings_s:
        assert min(abs(landing_s - delay_s - np.array(ends_s if after_end else found_s))) < (0.002 if delay_s else 0.07)


def test_a_restart_goes_on_counting():
    rule = wave_rule(max_count=5)
    earlier = WaveRun(RATE, rule).play(DEEP[: 120 * RATE], "N3").triggers
    after = WaveRun(RATE, rule, earlier=earlier).play(DEEP, "N3", first_epoch=4)
    assert earlier and [trigger["count"] for trigger in earlier + after.triggers] == list(range(1, 6))


@pytest.mark.parametrize(("chunk_s", "late_s"), [(1 / RATE, 0.001), (0.37, 0.001), (30, 0)])
def test_live_events_are_those_of_the_file_whatever_the_chunks(chunk_s, late_s):
    samples, stages = spoiled("missing")[: 180 * RATE], [Stage(s) for s in ("N3", "N2", "W", "N3", "N3", "N3")]
    run = WaveRun(RATE, wave_rule()).play(samples, stages, chunk_s=chunk_s, late_s=late_s)
    live = sorted(run.complete("spindle") + run.complete("slow_wave"), key=lambda event: event["onset_s"])
    pieces = [Chunk(samples[None, : 130 * RATE], RATE, 0), Chunk(samples[None, 135 * RATE :], RATE, 135 * RATE)]
    offline = find_events(pieces, stages)
    assert [[event[key] for key in COLUMNS] for event in live] == [
        [getattr(e, key) for key in COLUMNS] for e in offline
    ]
    assert {event.kind for event in offline} == {"spindle", "slow_wave"}


def test_every_spindle_is_announced_while_it_goes_on_and_again_at_its_end():
    run = WaveRun(RATE).play(simulated_eeg(300, RATE, Stage.N2), "N2")
    spindles = [event for event in run.events if event["kind"] == "spindle"]
    assert [event["id"] for event in spindles[::2]] == [event["id"] for event in spindles[1::2]]
    assert {event["status"] for event in spindles[::2]} == {"ongoing"}
    left_s = [e["onset_s"] + e["duration_s"] - float(e["id"].split("-")[1]) for e in run.complete("spindle")]
    assert np.median(left_s) > 0.2
    for event in run.events:
        jsonschema.validate(event, json.loads((SCHEMAS / "event.schema.json").read_text()))


@pytest.mark.parametrize(
    ("example", "stage", "first_epoch"),
    [("slow-waves", Stage.N3, 0), ("memory-cues", Stage.N2, 0), ("lucid-dreams", Stage.REM, 540)],
)
def test_each_example_plays_its_cue_in_its_stage_and_never_in_wake(example, stage, first_epoch):
    [rule] = read_rules(EXAMPLES / f"{example}.toml")
    samples = np.pad(steady_sleep(420), (first_epoch * 30 * RATE, 0))
    for scored in (stage, Stage.W):
        player = FakePlayer()
        WaveRun(RATE, rule, player=player).play(samples, scored, chunk_s=0.1, first_epoch=first_epoch)
        assert bool(player.played) == (scored is stage)


def test_twenty_rules_take_turns_and_no_two_sounds_overlap():
    rules = [wave_rule(name=f"rule {number}", sound="pink", sham=0.5) for number in range(20)]
    run = WaveRun(RATE, *rules, player=FakePlayer(length_s=1.5)).play(DEEP[: 150 * RATE], "N3", chunk_s=0.1)
    assert len(run.triggers) > 4 and np.diff(run.landings_s).min() > 1.5
    assert [trigger["rule"] for trigger in run.triggers[:20]] == [rule.name for rule in rules][: len(run.triggers)]


@pytest.mark.parametrize(("kind", "words"), [("muscle", "arousal 15 s ago"), ("missing", "bad signal 1")])
def test_a_rule_says_what_disturbed_the_sleep_and_when(kind, words):
    session = WaveRun(RATE, wave_rule()).play(spoiled(kind)[: 150 * RATE], "N3", chunk_s=1).engine.session_of("band")
    assert why_waiting(session.cues[0], session).startswith(words)


def test_a_rule_says_how_long_ago_the_sleeper_was_awake():
    run = WaveRun(RATE, wave_rule(backoff_s=90)).play(DEEP[: 120 * RATE], ["N3", "N3", "W", "N3"], chunk_s=1)
    session = run.engine.session_of("band")
    assert why_waiting(session.cues[0], session) == "awake 30 s ago"
