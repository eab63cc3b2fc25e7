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
# A NeuroSky sensor's median power in naps, at these frequencies. Up to 10 Hz it falls just as pink noise does.
_NAP_HZ, _NAP_POWER = (0.1, 0.5, 1, 2, 5, 10, 13, 20, 40, 64), (3, 82, 510, 250, 98, 51, 27, 7.8, 1.9, 1)
_KINDS = {
    "laboratory": 0.17,
    "sleep_edf": 0.21,
    "muse": 0.13,
    "simulated": 0.02,
    "noise": 0.39,
    "open_input": 0.04,
    "drowned": 0.04,
}


def fast_rms_uv(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """From 8 to 30 Hz, in the median second of [..., n]."""
    seconds = samples.reshape(*samples.shape[:-1], -1, int(rate_hz))
    spectra = np.fft.rfft((seconds - seconds.mean(axis=-1, keepdims=True)) * np.hanning(int(rate_hz)))[..., 8:31]
    return np.asarray(np.sqrt(np.median((np.abs(spectra) ** 2).sum(axis=-1), axis=-1) * 16 / 3) / rate_hz)


def with_spectrum(carrier: np.ndarray, log_power: np.ndarray) -> np.ndarray:
    """An epoch whose broad spectrum has become `log_power`, with its own course in time."""
    spectrum = np.fft.rfft(carrier - np.linspace(carrier[0], carrier[-1], len(carrier)))
    edges = np.unique(np.geomspace(3, len(spectrum), 14).astype(int))
    own = np.add.reduceat(np.abs(spectrum) ** 2, edges[:-1]) / np.diff(edges)
    centres = _LOG_HZ[np.sqrt(edges[:-1] * edges[1:]).astype(int)]
    return np.fft.irfft(spectrum * np.exp((log_power - np.interp(_LOG_HZ, centres, np.log(own + 1e-9))) / 2))


class Examples:
    def __init__(self, data: Path, rng: np.random.Generator) -> None:
        self._rng = rng
        self._laboratory = np.concatenate([r.epochs[:, 0] for r in recordings.wake_and_deep(data, left_out=False)])
        self._open = np.concatenate([r.epochs[:, 0] for r in recordings.open_inputs(data, left_out=False)])
        self._open = self._open[self._open.std(axis=1) > 1]
        self._jolted = self._open[np.ptp(self._open, axis=1) > 11 * np.diff(self._open).std(axis=1)]
        electrodes = np.concatenate([r.epochs for r in recordings.muse(data, left_out=False)])
        muse = np.concatenate(
            [electrodes[:, rows[0]] - (electrodes[:, rows[1]] if rows[1:] else 0) for rows in _MUSE_DERIVATIONS]
        )
        level_uv = fast_rms_uv(muse, MUSE_RATE_HZ)
        self._muse, self._loose = muse[(level_uv > 0.5) & (level_uv < _SOUND_UV)], muse[level_uv > _LOOSE_UV]
        self._thinned = recordings.sleep_edf_thinned(data)
        features, stages = recordings.sleep_edf_descriptors(data)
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
            samples, rate_hz, verdict = self._open_input(), MUSE_RATE_HZ, NO_CONTACT
        elif kind == "drowned":
            samples, rate_hz, verdict = *self._drowned(), NOISY
        else:
            samples, rate_hz, verdict = *self._eeg(kind), OK
        if rng.random() < (0.55 if verdict == OK else 0.45):
            amplifier = any_amplifier(rng, float(samples.std()), 0.4 if verdict == OK else 0.05)
            samples, rate_hz = amplifier.record(samples, rate_hz, rng), amplifier.rate_hz
        return samples, rate_hz, verdict, kind

    def nap(self) -> tuple[np.ndarray, float, str, str]:
        """As `draw`, with about the spectrum of a cheap sensor's sleep. Half of them are as steady as noise."""
        rng = self._rng
        carrier = rng.normal(size=len(_TIME_S)) if rng.random() < 0.5 else self._one_of(self._laboratory)
        log_power = np.log(_NAP_POWER) + rng.normal(0, 0.25, len(_NAP_HZ)).cumsum()
        log_power[:2] += rng.normal(0, 0.7)
        return with_spectrum(carrier, np.interp(_LOG_HZ, np.log(_NAP_HZ), log_power)), _RATE_HZ, OK, "nap"

    def _one_of(self, rows: np.ndarray) -> np.ndarray:
        row = rows[self._rng.integers(len(rows))]
        return np.asarray(row - row.mean())

    def _open_input(self) -> np.ndarray:
        """Often with the jolts of a moving head, which an open input picks up too."""
        samples = self._one_of(self._open)
        if self._rng.random() < 0.4:
            jolts = self._one_of(self._jolted)
            return np.asarray(samples + self._rng.uniform(-1.5, 1.5) * np.roll(jolts, self._rng.integers(len(jolts))))
        return samples

    def _eeg(self, kind: str) -> tuple[np.ndarray, float]:
        rng = self._rng
        if kind == "muse":
            return self._one_of(self._muse), MUSE_RATE_HZ
        if kind == "simulated":
            return simulated_epoch(SCORED_STAGES[rng.integers(5)], rng, _RATE_HZ), _RATE_HZ
        samples = self._one_of(self._laboratory) if kind == "laboratory" else self._sleep_edf()
        if kind == "sleep_edf" and rng.random() < 0.4:
            samples = self._with_real_slow_waves(samples)
        samples = noises.unit(self._of_another_person(samples) if rng.random() < 0.5 else samples)
        if rng.random() < 0.06:  # A forehead, awake or dreaming.
            samples += log_uniform(rng, 0.5, 3) * self._eye_movements()
        if rng.random() < 0.08:
            samples += log_uniform(rng, 0.1, 0.6) * noises.heartbeat(rng, _TIME_S)
        if rng.random() < 0.08:
            samples += log_uniform(rng, 0.1, 0.7) * noises.muscle(rng, _TIME_S)
        if rng.random() < 0.08:  # Sweat and breathing.
            samples += log_uniform(rng, 0.3, 6) * np.sin(2 * np.pi * log_uniform(rng, 0.02, 0.35) * _TIME_S)
        if rng.random() < 0.06:  # A narrow range cuts the tops off slow waves.
            samples = np.clip(
                samples, *np.quantile(samples, [log_uniform(rng, 0.002, 0.08), 1 - log_uniform(rng, 0.002, 0.08)])
            )
        return samples, _RATE_HZ

    def _of_another_person(self, samples: np.ndarray) -> np.ndarray:
        """With rhythms a little faster or slower, another tilt and bend, and often one rhythm far stronger."""
        rng = self._rng
        spectrum = np.fft.rfft(samples - np.linspace(samples[0], samples[-1], len(samples)))
        log_gain = np.interp(_LOG_HZ, np.log([0.5, 2, 6, 14, 32]), rng.normal(0, 0.3, 5).cumsum())
        if rng.random() < 0.5:
            centre, width = np.log(rng.choice([rng.uniform(3.5, 22), rng.uniform(8, 14.5)])), rng.uniform(0.05, 0.2)
            log_gain += np.log1p(log_uniform(rng, 0.7, 8) * np.exp(-0.5 * ((_LOG_HZ - centre) / width) ** 2))
        if rng.random() < 0.25:  # With no muscle at all, the spectrum falls steeply.
            log_gain -= rng.uniform(0, 2.5) * np.logaddexp(0, 6 * (_LOG_HZ - np.log(rng.uniform(10, 20)))) / 6
        stretched = np.fft.irfft(spectrum * np.exp(log_gain), 128 * int(rng.integers(25, 37)))
        return np.concatenate([stretched, stretched[::-1]])[: len(samples)]

    def _slow_spectrum(self) -> np.ndarray:
        thinned = self._one_of(self._thinned)
        spectrum = np.fft.rfft(thinned - np.linspace(thinned[0], thinned[-1], len(thinned)))
        return np.pad(spectrum, (0, len(_LOG_HZ) - len(spectrum)))

    def _with_real_slow_waves(self, samples: np.ndarray) -> np.ndarray:
        """Below 6 Hz, a real epoch of Sleep-EDF, of any stage: its K-complexes, eye movements and artefacts."""
        fast, slow, seam = np.fft.rfft(samples), self._slow_spectrum(), slice(4 * EPOCH_S, 7 * EPOCH_S)
        share = np.interp(_LOG_HZ, np.log([5, 7]), [1, 0])
        scale = np.linalg.norm(fast[seam]) / np.linalg.norm(slow[seam])
        return np.fft.irfft(np.sqrt(share) * scale * slow + np.sqrt(1 - share) * fast)

    def _eye_movements(self) -> np.ndarray:
        muse = np.fft.rfft(self._one_of(self._muse))[: len(_LOG_HZ)]
        return noises.unit(np.fft.irfft(muse * np.interp(_LOG_HZ, np.log([3, 9]), [1, 0])))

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
