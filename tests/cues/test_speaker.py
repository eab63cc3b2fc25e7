"""Through PortAudio into an ALSA device that writes a file. No loudspeaker takes part."""

import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from sound_files import alsa_into, write_wav

from streamsleep import StreamsleepError
from streamsleep.cues.audio.sounds import RATE_HZ, pink_noise, read_sound
from streamsleep.cues.audio.speaker import Speaker

SCRIPT = """
import sys, time
import numpy as np
from streamsleep import StreamsleepError
from streamsleep.cues.audio.speaker import Speaker, play_test_sound

try:
    Speaker("no such thing")
except StreamsleepError as error:
    print(error)
print(play_test_sound(), round(float(abs(np.fromfile(sys.argv[1], "<f4")).max()), 3))
speaker, flat = Speaker(latest_s=50), np.ones(4800, "f4")  # The machine may be busy.
speaker.play(flat, 0.9, "late", time.time() - 100)
speaker.play(flat, 0.8, hushed := object(), time.time() + 30)
speaker.hush(hushed)
first = time.time() + 0.2
speaker.play(flat, 0.25, "cue", first)
while speaker.is_busy:
    time.sleep(0.05)
speaker.play(flat, 0.5, "cue", first + 0.4)
while speaker.is_busy:
    time.sleep(0.05)
time.sleep(0.2)
speaker.close()
"""


def test_sounds_reach_the_device_whole_at_their_volumes_and_none_that_is_late_or_hushed(tmp_path):
    variables = alsa_into(recording := tmp_path / "played.raw")
    command = [sys.executable, "-c", SCRIPT, recording]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    refusal, test_sound = done.stdout.splitlines()
    assert test_sound == "default 0.1" and '"default" with --speaker' in refusal
    played = np.fromfile(recording, "<f4")[::2]
    assert dict(zip(*np.unique(played[played != 0], return_counts=True), strict=True)) == {0.25: 4800, 0.5: 4800}


def test_a_sound_starts_on_the_sample_at_which_it_is_due_on_the_audio_clock(monkeypatch):
    stream = SimpleNamespace(active=True, time=100.0, latency=0.04, start=lambda: None)

    def open_stream(*_, callback, **__):
        stream.callback = callback
        return stream

    sound_card = SimpleNamespace(OutputStream=open_stream, check_output_settings=lambda **_: None)
    sound_card.query_devices = lambda *_: {"name": "card", "max_output_channels": 1}
    monkeypatch.setitem(sys.modules, "sounddevice", sound_card)
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: 5000.0)
        Speaker().play(pink_noise(), 1, "cue", 5000 + 1234 / RATE_HZ)
    blocks = np.ones((8, 512, 1), "f4")
    for number, block in enumerate(blocks):
        stream.callback(block, 512, SimpleNamespace(outputBufferDacTime=100 + number * 512 / RATE_HZ), None)
    assert blocks.ravel().tolist() == np.pad(pink_noise(), (1234, 4096 - 1234 - 2400)).tolist()


def test_pink_noise_has_the_same_power_in_each_octave_and_starts_without_a_click():
    power = abs(np.fft.rfft(noise := pink_noise(1))) ** 2
    octaves = np.array([power[low : 2 * low].sum() for low in (100, 400, 1600, 6400)])
    assert octaves == pytest.approx(octaves.mean(), rel=0.1)
    assert (noise[0], noise[-1], abs(noise).max()) == (0, 0, 1)


def test_a_wav_file_keeps_its_pitch_and_length_and_is_scaled_so_that_the_ceiling_holds(tmp_path):
    pytest.importorskip("soundfile")
    sound = read_sound(write_wav(tmp_path / "a.wav", 900 * np.sin(2 * np.pi * 440 * np.arange(22_050) / 22_050)))
    assert (len(sound), abs(np.fft.rfft(sound)).argmax(), abs(sound).max()) == (RATE_HZ, 440, 1)


def test_a_sound_file_that_is_missing_silent_too_long_or_no_sound_is_refused(tmp_path):
    pytest.importorskip("soundfile")
    (tmp_path / "text.wav").write_text("hello")
    for path, words in [
        (tmp_path / "gone.wav", "no sound file"),
        (tmp_path / "text.wav", "cannot read"),
        (write_wav(tmp_path / "silent.wav", np.zeros(100)), "silent"),
        (write_wav(tmp_path / "long.wav", np.arange(61_000) % 99, 1000), "over 60 s"),
    ]:
        with pytest.raises(StreamsleepError, match=words):
            read_sound(path)
