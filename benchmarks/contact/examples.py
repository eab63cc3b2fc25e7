"""Draws the examples that the weights are fitted to: real EEG and noise, each through any amplifier."""

from pathlib import Path

import numpy as np

from benchmarks.contact import noises, recordings
from benchmarks.contact.amplifiers import any_amplifier, log_uniform
from benchmarks.contact.recordings import LABORATORY_RATE_HZ, MUSE_RATE_HZ
from streamsleep.dsp.quality import NO_CONTACT, NOISY, OK
from streamsleep.sources.simulator import simulated_epoch
from streamsleep.stages import EPOCH_S, SCORED_STAGES
from streamsleep.train.augmentation.amplifiers import CENTRES_HZ, WIDTHS_HZ, FittedNight

_RATE_HZ = LABORATORY_RATE_HZ
_TIME_S = np.arange(int(EPOCH_S * _RATE_HZ)) / _RATE_HZ
_LOG_HZ = np.log(np.maximum(np.fft.rfftfreq(len(_TIME_S), 1 / _RATE_HZ), 0.1))
_MUSE_DERIVATIONS = ((0,), (1,), (2,), (3,), (1, 0), (2, 3), (1, 3), (2, 0), (1, 2))
# Nobody marked the Muse's loose electrodes. Amplitude, which the detector never sees, sorts out the clear cases.
_SOUND_UV, _LOOSE_UV = 12.0, 35.0
_STEADY_SHARE = 0.2
_KINDS = {
    "laboratory": 0.17,
    "sleep_edf": 0.20,
    "muse": 0.13,
    "simulated": 0.02,
    "noise": 0.41,
    "open_input": 0.03,
    "drowned": 0.04,
}


def fast_rms_uv(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """From 8 to 30 Hz, in the median second of [..., n]."""
    seconds = samples.reshape(*samples.shape[:-1], -1, int(rate_hz))
    spectra = np.fft.rfft((seconds - seconds.mean(axis=-1, keepdims=True)) * np.hanning(int(rate_hz)))[..., 8:31]
    return np.asarray(np.sqrt(np.median((np.abs(spectra) ** 2).sum(axis=-1), axis=-1) * 16 / 3) / rate_hz)


class Examples:
    def __init__(self, data: Path, rng: np.random.Generator) -> None:
        self._rng = rng
        self._laboratory = np.concatenate([r.epochs[:, 0] for r in recordings.wake_and_deep(data, left_out=False)])
        self._open = np.concatenate([r.epochs[:, 0] for r in recordings.open_inputs(data, left_out=False)])
        self._open = self._open[self._open.std(axis=1) > 1]
        electrodes = np.concatenate([r.epochs for r in recordings.muse(data, left_out=False)])
        muse = np.concatenate(
            [electrodes[:, rows[0]] - (electrodes[:, rows[1]] if rows[1:] else 0) for rows in _MUSE_DERIVATIONS]
        )
        level_uv = fast_rms_uv(muse, MUSE_RATE_HZ)
        self._muse, self._loose = muse[(level_uv > 0.5) & (level_uv < _SOUND_UV)], muse[level_uv > _LOOSE_UV]
        features, stages = recordings.sleep_edf_descriptors(data, left_out=False)
        # N1 and REM look most like coloured noise, so they get the most examples.
        chosen = np.concatenate(
            [
                rng.choice(np.flatnonzero(stages == code), count)
                for code, count in enumerate((3, 5, 6, 4, 8) * np.array(800))
            ]
        )
        self._densities = np.log(FittedNight.fit(features[chosen]).spectrum / WIDTHS_HZ)

    def draw(self) -> tuple[np.ndarray, float, str, str]:
        """30 s of samples, their rate, the right verdict and the kind of example."""
        rng = self._rng
        kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
        if kind == "noise":
            samples, rate_hz, verdict = noises.any_noise(rng, _TIME_S), _RATE_HZ, NO_CONTACT
        elif kind == "open_input":
            samples, rate_hz, verdict = self._one_of(self._open), MUSE_RATE_HZ, NO_CONTACT
        elif kind == "drowned":
            samples, rate_hz, verdict = *self._drowned(), NOISY
        else:
            samples, rate_hz, verdict = *self._eeg(kind), OK
        if rng.random() < (0.55 if verdict == OK else 0.45):
            amplifier = any_amplifier(rng, float(samples.std()), 0.4 if verdict == OK else 0.05)
            samples, rate_hz = amplifier.record(samples, rate_hz, rng), amplifier.rate_hz
        return samples, rate_hz, verdict, kind

    def _one_of(self, rows: np.ndarray) -> np.ndarray:
        row = rows[self._rng.integers(len(rows))]
        return np.asarray(row - row.mean())

    def _eeg(self, kind: str) -> tuple[np.ndarray, float]:
        rng = self._rng
        if kind == "muse":
            return self._one_of(self._muse), MUSE_RATE_HZ
        if kind == "simulated":
            return simulated_epoch(SCORED_STAGES[rng.integers(5)], rng, _RATE_HZ), _RATE_HZ
        samples = noises.unit(self._one_of(self._laboratory) if kind == "laboratory" else self._sleep_edf())
        if rng.random() < 0.08:
            samples += log_uniform(rng, 0.1, 0.6) * noises.heartbeat(rng, _TIME_S)
        if rng.random() < 0.08:
            samples += log_uniform(rng, 0.1, 0.7) * noises.muscle(rng, _TIME_S)
        if rng.random() < 0.08:  # Sweat and breathing.
            samples += log_uniform(rng, 0.3, 3) * np.sin(2 * np.pi * rng.uniform(0.03, 0.35) * _TIME_S)
        if rng.random() < 0.06:  # A narrow range cuts the tops off slow waves.
            samples = np.clip(
                samples, *np.quantile(samples, [log_uniform(rng, 0.002, 0.08), 1 - log_uniform(rng, 0.002, 0.08)])
            )
        return samples, _RATE_HZ

    def _sleep_edf(self) -> np.ndarray:
        """Sleep-EDF is at hand only as descriptors: a real epoch of another laboratory gets one's spectrum.

        Some of the time plain noise gets it, which stands for a person whose EEG is steadier than any that we have.
        """
        rng = self._rng
        density = self._densities[rng.integers(len(self._densities))]
        if rng.random() < _STEADY_SHARE:
            return noises.shaped(rng, _TIME_S, lambda _: np.exp(np.interp(_LOG_HZ, np.log(CENTRES_HZ), density) / 2))
        carrier = self._one_of(self._laboratory)
        spectrum = np.fft.rfft(carrier - np.linspace(carrier[0], carrier[-1], len(carrier)))
        edges = np.round((CENTRES_HZ - WIDTHS_HZ / 2) * EPOCH_S).astype(int)
        own = np.add.reduceat(np.abs(spectrum[: 50 * EPOCH_S]) ** 2, edges) / WIDTHS_HZ
        change = density - np.log(own + 1e-9)
        change[-3:] = change[-4]  # The carrier has a notch there.
        return np.fft.irfft(spectrum * np.exp(np.interp(_LOG_HZ, np.log(CENTRES_HZ), change) / 2))

    def _drowned(self) -> tuple[np.ndarray, float]:
        rng = self._rng
        if rng.random() < 0.15:
            return self._one_of(self._loose), MUSE_RATE_HZ
        eeg = noises.unit(self._one_of(self._laboratory) if rng.random() < 0.5 else self._sleep_edf())
        if rng.random() < 0.12:
            return np.clip(eeg, *np.quantile(eeg, [rng.uniform(0.18, 0.3), rng.uniform(0.7, 0.82)])), _RATE_HZ
        if rng.random() < 0.7:
            return eeg + log_uniform(rng, 1.5, 5) * rng.normal(size=len(eeg)), _RATE_HZ
        return eeg + log_uniform(rng, 5, 30) * np.sin(2 * np.pi * log_uniform(rng, 2, 30) * _TIME_S), _RATE_HZ
