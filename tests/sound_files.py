"""Folders of words, and a sound card that writes a file."""

import os
import sys
import wave

import numpy as np
import pytest

WORDS = ("apple", "bridge", "candle", "door", "eagle", "forest")
_ALSA = 'pcm.!default {{ type file; slave.pcm {{ type null }}; file "{}"; format raw }}\n'


def write_wav(path, samples, rate_hz=22_050):
    with wave.open(str(path), "wb") as file:
        file.setparams((2, 2, rate_hz, 0, "NONE", ""))
        file.writeframes(np.repeat(samples, 2).astype("<i2").tobytes())
    return path


def write_words(folder, words=WORDS):
    """A fifth of a second each, at a pitch of its own."""
    folder.mkdir()
    for number, word in enumerate(words, 1):
        write_wav(folder / f"{word}.wav", 9000 * np.sin(2 * np.pi * 200 * number * np.arange(4410) / 22_050))
    return folder


def alsa_into(recording):
    """The variables for a process of its own, since PortAudio reads ALSA's settings once."""
    try:
        import sounddevice  # noqa: F401
    except (ImportError, OSError):
        if os.environ.get("CI"):
            raise
        pytest.skip("needs the extra `sound`, and PortAudio")
    if sys.platform != "linux":
        pytest.skip("needs ALSA")
    (settings := recording.with_suffix(".conf")).write_text(_ALSA.format(recording))
    return os.environ | {"ALSA_CONFIG_PATH": str(settings)}


def sounds_in(recording):
    """Each sound that was played, without the silence between."""
    played = np.fromfile(recording, "<f4")[::2]
    heard = np.flatnonzero(played)
    return [
        played[run[0] : run[-1] + 1] for run in np.split(heard, np.flatnonzero(np.diff(heard) > 480) + 1) if len(run)
    ]
