"""The sounds: pink noise, the alarm's chime, and the user's own files. All are mono, and peak at 1."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from streamsleep.cues.rules import Source
from streamsleep.cues.sound_list import Item
from streamsleep.errors import StreamsleepError, install_advice

RATE_HZ = 48_000
INSTALL = install_advice("sound")
_LONGEST_S = 60
_MOST_KEPT_MIN = 30  # 350 MB.
_RAMP_S = 0.005


def pink_noise(duration_s: float = 0.05) -> np.ndarray:
    """By default the 50 ms burst, with 5 ms ramps, of Ngo et al. 2013."""
    count = round(duration_s * RATE_HZ)
    frequencies_hz = np.fft.rfftfreq(count, 1 / RATE_HZ)
    levels = np.where(frequencies_hz >= 20, np.maximum(frequencies_hz, 20) ** -0.5, 0)
    noise = np.fft.irfft(levels * np.exp(2j * np.pi * np.random.default_rng(0).random(len(levels))), count)
    from_edge_s = np.minimum(np.arange(count), np.arange(count)[::-1]) / RATE_HZ
    return _to_full_scale(noise * np.minimum(1, from_edge_s / _RAMP_S))


def chime() -> np.ndarray:
    """Three rising notes and a pause, 1.5 s in all."""
    times_s = np.arange(round(1.5 * RATE_HZ)) / RATE_HZ
    ages_s = np.maximum(0, times_s - np.array([[0.0], [0.2], [0.4]]))
    notes = np.sin(2 * np.pi * np.array([[660], [880], [1100]]) * ages_s)
    return _to_full_scale((notes * np.minimum(1, ages_s / 0.02) * np.exp(-10 * ages_s)).sum(axis=0))


def load_sounds(items: Iterable[Item]) -> dict[Source, np.ndarray]:
    """Reads them all, so that a bad file is found with the first participant, and keeps those that are cued."""
    sounds, kept = dict[Source, np.ndarray](), 0
    for item in items:
        if item.source not in sounds:
            sound = read_sound(item.source) if isinstance(item.source, Path) else pink_noise()
            if item.cued:
                sounds[item.source], kept = sound, kept + len(sound)
        if kept > _MOST_KEPT_MIN * 60 * RATE_HZ:
            raise StreamsleepError(f"the cued sounds last over {_MOST_KEPT_MIN} minutes in all. Shorten them.")
    return sounds


def read_sound(path: Path) -> np.ndarray:
    try:
        import soundfile
    except (ImportError, OSError) as error:
        raise StreamsleepError(f"playing a sound file needs the extra `sound`. {INSTALL}") from error
    if not path.is_file():
        raise StreamsleepError(f'there is no sound file {path}. Name it from the folder of the rules, or use "pink".')
    try:
        with soundfile.SoundFile(path) as file:
            if file.frames > _LONGEST_S * min(file.samplerate, 192_000) or file.channels > 8:
                raise StreamsleepError(f"the sound {path} is over {_LONGEST_S} s long or has over 8 channels. Cut it.")
            samples, rate_hz = file.read(dtype="float32", always_2d=True).mean(axis=1), file.samplerate
    except (soundfile.SoundFileError, OSError) as error:
        raise StreamsleepError(f"cannot read the sound {path}. Save it as a WAV file.") from error
    if not np.isfinite(samples).all() or not len(samples) or np.ptp(samples) < 1e-3:
        raise StreamsleepError(f"the sound {path} is silent or damaged. Record it again.")
    return _to_full_scale(resample(samples - samples.mean(), rate_hz, RATE_HZ))


def resample(samples: np.ndarray, rate_hz: float, new_rate_hz: float) -> np.ndarray:
    if rate_hz == new_rate_hz:
        return samples
    count = max(2, round(len(samples) * new_rate_hz / rate_hz))
    return np.fft.irfft(np.fft.rfft(samples), count) * (count / len(samples))


def _to_full_scale(samples: np.ndarray) -> np.ndarray:
    return (samples / np.abs(samples).max()).astype(np.float32)
