"""`streamsleep sounds`. The latency is measured through a simulated loop: no cable or amplifier takes part."""

import re
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from live_runs import Command, unique_name
from sound_files import alsa_into, sounds_in, write_words

from streamsleep import StreamsleepError
from streamsleep.cli.main import build_command
from streamsleep.cues.audio.sounds import RATE_HZ
from streamsleep.doctor.latency import burst, latency_of
from streamsleep.stream.chunk import Chunk

# A sound card whose output an amplifier records {delay_s} later, upside down, and sends by real LSL.
LOOP = """
import sys, threading, time, types
import numpy as np, pylsl

class Card:
    active, latency = True, 0.04
    time = property(lambda self: time.monotonic())

    def __init__(self, rate, frames, callback, **_):
        self.start = threading.Thread(target=self.loop, args=(callback,), daemon=True).start

    def close(self):
        pass

    def loop(self, callback):
        info = pylsl.StreamInfo("{name}", "EEG", 2, 250, "float32", "{name}")
        info.set_channel_labels(["Fpz", "AUX1"])
        outlet, began, rng = pylsl.StreamOutlet(info), time.monotonic(), np.random.default_rng(0)
        cable = [0.0] * round({delay_s} * 250)
        for number in range(10**6):
            block = np.zeros((1920, 1), "f4")
            callback(block, 1920, types.SimpleNamespace(outputBufferDacTime=began + number * 0.04), None)
            cable += list(block[::192, 0] * -4000)
            time.sleep(max(0, began + (number + 1) * 0.04 - time.monotonic()))
            rows = rng.normal(0, 3, (10, 2)) + np.outer(cable[:10], [0, 1])
            outlet.push_chunk(rows, 1000 + (10 * number + 9) / 250)
            del cable[:10]

card = sys.modules["sounddevice"] = types.ModuleType("sounddevice")
card.OutputStream, card.check_output_settings = Card, lambda **_: None
card.query_devices = lambda *_: dict(name="loop", max_output_channels=1)
"""


@pytest.fixture
def rules(tmp_path):
    pytest.importorskip("soundfile")
    write_words(tmp_path / "words")
    keys = 'name = "words"\nstage = "N2"\nsound = "words"\nvolume = 0.1\nmax_volume = 0.18'
    (path := tmp_path / "rules.toml").write_text(f"[[rule]]\n{keys}")
    return path


def test_play_gives_the_rules_own_sound_at_each_volume_up_to_its_ceiling(rules, cli, tmp_path):
    variables = alsa_into(recording := tmp_path / "played.raw")
    done = cli("sounds", "play", rules, "--sound", "bridge.wav", env=variables, stdin=subprocess.DEVNULL)
    assert done.stdout.splitlines() == [f"words: bridge.wav at volume {volume}" for volume in (0.1, 0.141, 0.18)]
    sounds = sounds_in(recording)
    assert [abs(sound).max() for sound in sounds] == pytest.approx([0.1, 0.1413, 0.18], abs=1e-4)
    assert {abs(np.fft.rfft(sound, RATE_HZ)).argmax() for sound in sounds} == {400}


def test_a_damaged_word_and_a_volume_over_the_ceiling_are_refused(rules):
    sounds = build_command("sounds")
    with pytest.raises(StreamsleepError, match=r"ceiling .* is 0\.18"):
        sounds(["sounds", "play", str(rules), "--volume", "0.2"], standalone_mode=False)
    (rules.parent / "words" / "memo.m4a").write_text("no sound")
    with pytest.raises(StreamsleepError, match=r"memo\.m4a"):
        sounds(["sounds", "list", str(rules)], standalone_mode=False)


def test_the_latency_of_a_simulated_loop_is_measured_through_a_scorer():
    loop = LOOP.format(name=(name := unique_name()), delay_s=0.12)
    with Command("sounds", "latency", "--lsl-stream", name, "--channel", "AUX1", "--bursts", 5, prelude=loop) as run:
        assert run.wait() == 0
    assert float(re.match(r"latency_ms = (\d+) ", run.lines[0])[1]) == pytest.approx(120, abs=10)


def recorded(dues, delay_s, rate_hz, gain):
    """With an offset, hum and noise, clipped by the amplifier."""
    times = np.arange(6 * rate_hz) / rate_hz
    loop = sum(np.interp((times - due - delay_s) * RATE_HZ, np.arange(len(burst())), burst()) for due in dues)
    samples = np.clip(gain * loop, -500, 500) + np.random.default_rng(0).normal(0, 5, len(times))
    chunk = Chunk((samples + 9000 + 20 * np.sin(2 * np.pi * 50 * times))[None], rate_hz, 0)
    return [SimpleNamespace(chunk=chunk, arrived=6.25, late_s=0.25, channel="AUX")]


@pytest.mark.parametrize(("delay_s", "rate_hz", "gain"), [(0.003, 128, 200), (0.0875, 256, -5000), (0.45, 1000, 50)])
def test_bursts_are_found_to_within_three_milliseconds_at_any_rate_gain_and_polarity(delay_s, rate_hz, gain):
    dues = [0.5, 1.71, 2.98, 4.2]
    assert latency_of(dues, recorded(dues, delay_s, rate_hz, gain)).median_s == pytest.approx(delay_s, abs=0.003)


def test_no_latency_is_made_up_when_the_cable_is_out():
    with pytest.raises(StreamsleepError, match="only 0 of 4 bursts"):
        latency_of(dues := [0.5, 1.71, 2.98, 4.2], recorded(dues, 0.1, 256, 0))
