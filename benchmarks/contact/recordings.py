"""The real signals, in epochs. Every third person is left out of fitting, and so is the one whole night."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import edfio
import numpy as np

from streamsleep.dsp.quality import OK, judge_samples
from streamsleep.stages import EPOCH_S

MUSE_RATE_HZ, LABORATORY_RATE_HZ, THINNED_RATE_HZ = 256.0, 128.0, 20.0


@dataclass(frozen=True)
class Recording:
    """`epochs` are [epochs, channels, n] in µV, and `stages` the expert's, where there was one."""

    name: str
    epochs: np.ndarray
    stages: np.ndarray


def in_epochs(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """[channels, n] to [epochs, channels, n]."""
    size = int(EPOCH_S * rate_hz)
    whole = samples[:, : samples.shape[1] // size * size].astype(np.float32)
    return np.ascontiguousarray(whole.reshape(len(samples), -1, size).swapaxes(0, 1))


def _without_the_line(epochs: np.ndarray) -> np.ndarray:
    """Every UCDDB recording has interference at 22 Hz, by which a detector could know it. Its neighbours replace it."""
    trend = np.linspace(epochs[..., 0], epochs[..., -1], epochs.shape[-1], axis=-1)
    spectra = np.fft.rfft(epochs - trend)
    low, middle, high = (int(hz * EPOCH_S) for hz in (21.1, 22.1, 23.1))
    spectra[..., low:middle] = spectra[..., 2 * low - middle : low] * 0.95
    spectra[..., middle:high] = spectra[..., high : 2 * high - middle] * 1.05
    return np.asarray(np.fft.irfft(spectra) + trend, np.float32)


def _read(path: Path) -> Recording:
    signals = edfio.read_edf(path).signals
    epochs = in_epochs(np.array([signal.data for signal in signals]), signals[0].sampling_frequency)
    if not path.name.startswith("ucddb"):
        return Recording(path.stem, epochs, np.full(len(epochs), "W"))
    stages = np.loadtxt(path.with_suffix(".csv"), str, delimiter=",", skiprows=1, usecols=1)[: len(epochs)]
    # Some wake epochs are flat, because the patient was unplugged. They never reach the detector.
    kept = [n for n, stage in enumerate(stages) if stage != "UNS" and judge_samples(epochs[n, 0], 128) == OK]
    return Recording(path.stem, _without_the_line(epochs[kept]), stages[kept])


def _side(paths: Iterable[Path], person_letters: int, left_out: bool) -> list[Path]:
    paths = sorted(paths)
    people = sorted({path.name[:person_letters] for path in paths})
    return [path for path in paths if (people.index(path.name[:person_letters]) % 3 == 1) == left_out]


def muse(data: Path, *, left_out: bool) -> list[Recording]:
    return [_read(path) for path in _side(data.glob("awake_muse/*.edf"), 6, left_out)]


def open_inputs(data: Path, *, left_out: bool) -> list[Recording]:
    people = {path.name[:6] for path in _side(data.glob("awake_muse/*.edf"), 6, left_out)}
    return [_read(path) for path in sorted(data.glob("open_input/*.edf")) if path.stem in people]


def wake_and_deep(data: Path, *, left_out: bool) -> list[Recording]:
    return [_read(path) for path in _side(data.glob("ucddb/wake_and_deep/*.edf"), 8, left_out)]


def whole_night(data: Path) -> Recording:
    return _read(data / "ucddb/nights/ucddb022.edf")


def sleep_edf_descriptors(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """The `bands` descriptors [n, 20] and the stage codes [n] of the scored epochs."""
    nights = [np.load(path) for path in sorted(data.glob("bands/*/*.npz"))]
    features, stages = (np.concatenate([night[key] for night in nights]) for key in ("features", "stages"))
    return features[stages >= 0], stages[stages >= 0]


def sleep_edf_thinned(data: Path) -> np.ndarray:
    """[epochs, n] at THINNED_RATE_HZ, of both EEG channels. Above some 5 Hz they are aliased."""
    nights = (edfio.read_edf(path) for path in sorted(data.glob("thinned/*PSG.edf")))
    signals = [signal.data for night in nights for signal in night.signals[:2]]
    epochs = np.concatenate([in_epochs(signal[None], THINNED_RATE_HZ)[:, 0] for signal in signals])
    return epochs[epochs.std(axis=1) > 2]
