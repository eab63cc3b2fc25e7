"""A recording as cheap hardware would deliver it. Lost samples are NaN."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal

from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import Montage
from streamsleep.train.data.prepare import Preparation, unscored_night

_PACKET_SAMPLES = 12  # as a Muse sends them
_FULL_SCALE_UV = 2000
_BLINKS_PER_WAKE_EPOCH = 5
_MOVING_SHARE = 0.03
# The median power of sleep on a NeuroSky sensor, in its own units per Hz, by frequency.
_NEUROSKY = {0.1: 2, 0.5: 82, 1: 510, 2: 250, 5: 98, 10: 51, 13: 27, 20: 7.8, 40: 1.9}  # The first is extrapolated.


def variants(samples_uv: np.ndarray, rate_hz: float, stages: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Named versions of one channel. Epochs that were flat stay flat: the fault is in the recording."""
    rng = np.random.default_rng(0)
    centred = samples_uv - np.median(samples_uv)
    epoch = round(EPOCH_S * rate_hz)
    dead = np.ptp(centred[: len(centred) // epoch * epoch].reshape(-1, epoch), axis=1) < 1
    dead = np.pad(np.repeat(dead, epoch), (0, len(centred) % epoch))

    def filtered(order: int, corner_hz: float, kind: str) -> np.ndarray:
        return signal.sosfilt(signal.butter(order, corner_hz, kind, fs=rate_hz, output="sos"), centred)

    step_uv = _FULL_SCALE_UV / 2**12
    lost = np.repeat(rng.random(len(centred) // _PACKET_SAMPLES + 1) < 0.02, _PACKET_SAMPLES)[: len(centred)]
    changed = {
        "as recorded": centred,
        **{f"high-pass {corner_hz} Hz": filtered(2, corner_hz, "high") for corner_hz in (0.1, 0.5, 1, 2, 3)},
        **{f"low-pass {corner_hz} Hz": filtered(4, corner_hz, "low") for corner_hz in (35, 30)},
        "nothing above 25 Hz": signal.oaconvolve(centred, signal.firwin(257, 24, fs=rate_hz), "same"),
        "8 µV of noise": centred + rng.normal(0, 8, len(centred)),
        "12-bit steps": (np.round(centred / step_uv) * step_uv).clip(-_FULL_SCALE_UV / 2, _FULL_SCALE_UV / 2),
        "blinks and movement": centred + _artefacts(len(centred), rate_hz, stages, rng),
        "2% of packets lost": np.where(lost, np.nan, centred),
        "as from a headband": filtered(1, 0.5, "high") / 2
        + sum(noise(len(centred), rate_hz, n, rng) for n in (0, 1)) * 3,
        "a heartbeat of 150 µV": centred + 150 * _heartbeat(len(centred), rate_hz, rng),
        "as from a NeuroSky": _as_from_neurosky(centred, rate_hz, stages),
    }
    for name, samples in changed.items():
        yield name, np.where(dead, centred, samples)


def descriptors(samples_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    """[n, 20] by the live signal path; zeros where that rejects an epoch."""
    chunks = [Chunk(samples_uv[None], rate_hz, 0)]
    return unscored_night(Path("signal"), chunks, rate_hz, Montage.plain(["EEG"]), Preparation("bands")).features


def noise(length: int, rate_hz: float, exponent: float, rng: np.random.Generator) -> np.ndarray:
    """Of deviation 1, with a power that falls as the frequency to `exponent` from 0.3 Hz up."""
    hz = np.fft.rfftfreq(length, 1 / rate_hz)
    samples = np.fft.irfft(np.fft.rfft(rng.normal(size=length)) * np.maximum(hz, 0.3) ** (-exponent / 2), length)
    return samples / samples.std()


def _artefacts(length: int, rate_hz: float, stages: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Blinks of 100 to 200 µV in wake, and in any stage some seconds of swaying and muscle."""
    epoch = round(EPOCH_S * rate_hz)
    added = np.zeros(length)
    blink, burst = np.hanning(round(0.35 * rate_hz)), np.hanning(round(3 * rate_hz))
    for start in np.flatnonzero(stages == 0) * epoch:
        for onset in start + rng.integers(epoch - len(blink), size=rng.poisson(_BLINKS_PER_WAKE_EPOCH)):
            added[onset : onset + len(blink)] += rng.uniform(100, 200) * blink
    for start in np.flatnonzero(rng.random(len(stages)) < _MOVING_SHARE) * epoch:
        onset = start + rng.integers(epoch - len(burst))
        sway = 200 * np.sin(2 * np.pi * rng.uniform(0.3, 1.5) * np.arange(len(burst)) / rate_hz)
        added[onset : onset + len(burst)] += burst * (sway + rng.normal(0, 40, len(burst)))
    return added


def neurosky_density(hz: np.ndarray) -> np.ndarray:
    return np.exp(np.interp(np.log(np.maximum(hz, 0.01)), np.log(list(_NEUROSKY)), np.log(list(_NEUROSKY.values()))))


def _as_from_neurosky(samples_uv: np.ndarray, rate_hz: float, stages: np.ndarray) -> np.ndarray:
    """Through the one filter that gives the night's light sleep that sensor's spectrum."""
    epochs = samples_uv[: len(stages) * round(EPOCH_S * rate_hz)].reshape(len(stages), -1)
    hz, densities = signal.welch(epochs[np.isin(stages, (1, 2))], rate_hz, nperseg=round(2 * rate_hz))
    gain = np.sqrt(neurosky_density(hz) / np.median(densities, axis=0)) * (hz > 0) * (hz < 48)
    return signal.oaconvolve(samples_uv, signal.firwin2(round(8 * rate_hz) + 1, hz, gain, fs=rate_hz), "same")


def _heartbeat(length: int, rate_hz: float, rng: np.random.Generator) -> np.ndarray:
    """QRS spikes of height 1 with their T waves, about 63 a minute."""
    seconds = np.arange(-0.5, 0.5, 1 / rate_hz)
    beat = (1 - (seconds / 0.025) ** 2) * np.exp(-0.5 * (seconds / 0.015) ** 2)
    beat += 0.2 * np.exp(-0.5 * ((seconds - 0.25) / 0.05) ** 2)
    onsets = np.cumsum(rng.normal(0.95, 0.04, round(1.2 * length / rate_hz)) * rate_hz).astype(int)
    return signal.oaconvolve(np.bincount(onsets, minlength=length)[:length], beat, "same")
