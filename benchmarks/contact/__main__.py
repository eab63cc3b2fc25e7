"""How well the contact detector does on people and noises left out of its fitting: `python -m benchmarks.contact DATA`.

Epochs are judged in order, as in a night: one that follows a rejected epoch is doubted.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import edfio
import numpy as np

from benchmarks.contact import noises, recordings
from benchmarks.contact.amplifiers import Amplifier
from benchmarks.contact.examples import Examples
from benchmarks.contact.recordings import LABORATORY_RATE_HZ, MUSE_RATE_HZ
from streamsleep.dsp.contact import judge_contact
from streamsleep.dsp.contact_watch import ContactWatch
from streamsleep.dsp.epocher import Epocher
from streamsleep.dsp.quality import NOISY, OK
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import choose_montage

_NOISE_EPOCHS = 200
_NOISE_UV = 30
_TIME_S = np.arange(int(EPOCH_S * MUSE_RATE_HZ)) / MUSE_RATE_HZ
_AMPLIFIERS = {
    "a clinical amplifier: 0.3 to 35 Hz at 200 Hz": Amplifier(200, (0.3, 2), (35, 4)),
    "0.5 to 30 Hz at 100 Hz, in steps of 2 µV": Amplifier(100, (0.5, 4), (30, 8), step_uv=2),
    "64 Hz": Amplifier(64, low_pass=(26, 8)),
    "like a Muse: 256 Hz, 5 µV of noise, 5% of packets lost": Amplifier(256, (1, 1), None, 5, (60, 20), 0.49, 0.05),
    "like a NeuroSky: 3 to 100 Hz at 512 Hz": Amplifier(512, (3, 1), (100, 2), 3, None, 0.22),
    "200 µV of hum at 250 Hz": Amplifier(250, hum=(50, 200)),
    "steps of 8 µV": Amplifier(128, step_uv=8),
}
_MUSE_ELECTRODES = ("TP9", "AF7", "AF8", "TP10")
_CLINICAL_EEG = ("C3-M2", "C4-M1", "F3-M2", "F4-M1", "O1-M2", "O2-M1")


def _verdicts(epochs: Iterable[np.ndarray], rate_hz: float) -> np.ndarray:
    verdicts = [OK]
    for epoch in epochs:
        verdicts.append(judge_contact(epoch, rate_hz, doubted=verdicts[-1] != OK))
    return np.array(verdicts[1:])


def _rejected(epochs: Iterable[np.ndarray], rate_hz: float) -> np.ndarray:
    return np.asarray(_verdicts(epochs, rate_hz) != OK)


def _show(name: str, rejected: np.ndarray, more: str = "") -> None:
    print(f"  {name:<58}{rejected.mean():7.1%} of {len(rejected):<6}{more}")


def _by_stage(rejected: np.ndarray, stages: np.ndarray) -> str:
    return ", ".join(f"{stage} {rejected[stages == stage].mean():.1%}" for stage in np.unique(stages))


def _signals(path: Path, labels: Iterable[str]) -> Iterator[np.ndarray]:
    recording = edfio.read_edf(path)
    for signal in map(recording.get_signal, labels):
        rate_hz = signal.sampling_frequency
        yield _rejected(recordings.in_epochs(signal.data[None], rate_hz)[:, 0], rate_hz)


def laboratory(data: Path, rng: np.random.Generator) -> None:
    print("Real EEG that is lost")
    night, patients = recordings.whole_night(data), recordings.wake_and_deep(data, left_out=True)
    lost = _rejected(night.epochs[:, 0], LABORATORY_RATE_HZ)
    _show("ucddb022", lost, _by_stage(lost, night.stages))
    each = [_rejected(patient.epochs[:, 0], LABORATORY_RATE_HZ) for patient in patients]
    lost, stages = np.concatenate(each), np.concatenate([patient.stages for patient in patients])
    worst = max(one.mean() for one in each)
    _show(f"wake_and_deep, {len(each)} patients", lost, f"{_by_stage(lost, stages)}; worst patient {worst:.1%}")
    deep = np.concatenate([patient.epochs[patient.stages == "N3", 0][::3] for patient in patients])
    epochs, stages = np.concatenate([night.epochs[:, 0], deep]), np.append(night.stages, ["N3"] * len(deep))
    for name, amplifier in _AMPLIFIERS.items():
        lost = _rejected((amplifier.record(epoch, LABORATORY_RATE_HZ, rng) for epoch in epochs), amplifier.rate_hz)
        _show(name, lost, _by_stage(lost, stages))
    others = [
        *_signals(data / "formats/clinical_90_channels.edf", _CLINICAL_EEG),
        *_signals(data / "formats/short_psg.edf", ("EEG Fpz-Cz", "EEG Pz-Oz")),
        *_signals(data / "formats/subsecond_start.edf", ("Fp1",)),
    ]
    _show("short recordings of three other amplifiers", np.concatenate(others))
    examples = Examples(data, rng)
    naps = (examples.nap()[0] for _ in range(3 * _NOISE_EPOCHS))
    _show("simulated naps on a NeuroSky, like those it was fitted to", _rejected(naps, LABORATORY_RATE_HZ))


def _unscored(samples: np.ndarray, channels: Sequence[str] = ()) -> np.ndarray:
    """For each epoch of a Muse's [4, n], through the scorer's own choice of electrode."""
    epocher = Epocher(MUSE_RATE_HZ, montage=choose_montage(_MUSE_ELECTRODES, channels))
    return np.array([epoch.quality != OK for epoch in epocher.push(Chunk(samples, MUSE_RATE_HZ, 0))])


def headband(data: Path, rng: np.random.Generator) -> None:
    worn = [np.hstack(one.epochs) for one in recordings.muse(data, left_out=True)]
    lost, *alone = (np.concatenate([_unscored(one, pin) for one in worn]) for pin in ((), ["AF7-TP9"], ["AF7"]))
    more = f"AF7-TP9 alone {alone[0].mean():.1%}, AF7 alone {alone[1].mean():.1%}"
    _show(f"awake_muse, {len(worn)} recordings, four electrodes", lost, more)
    print("Noise on all four electrodes that is rejected")
    for name in ("pink noise", "brown noise", "a band being handled"):
        noise = [np.concatenate([noises.NAMED[name](rng, _TIME_S) for _ in range(100)]) for _ in _MUSE_ELECTRODES]
        _show(name, _unscored(_NOISE_UV * np.array(noise)))


def not_eeg(data: Path, rng: np.random.Generator) -> None:
    for title, kinds in (("like those it was fitted to", noises.NAMED), ("of other kinds", noises.UNSEEN)):
        print(f"Noise {title} that is rejected")
        for name, noise in kinds.items():
            epochs = [_NOISE_UV * noise(rng, _TIME_S) for _ in range(_NOISE_EPOCHS)]
            first = np.mean([judge_contact(epoch, MUSE_RATE_HZ) != OK for epoch in epochs])
            amplifier = Amplifier(200, (0.5, 2), (35, 4))
            filtered = _rejected((amplifier.record(epoch, MUSE_RATE_HZ, rng) for epoch in epochs), 200).mean()
            more = f"straight after good EEG {first:.1%}, through 0.5 to 35 Hz {filtered:.1%}"
            _show(name, _rejected(epochs, MUSE_RATE_HZ), more)
    print("Real signals with no brain that are rejected")
    inputs = recordings.open_inputs(data, left_out=True)
    _show("open_input", np.concatenate([_rejected(one.epochs[:, 0], MUSE_RATE_HZ) for one in inputs]))
    for label in ("ECG", "Left Leg", "Right Leg", "Pulse Waveform", "Nasal Pressure", "Snoring"):
        _show(f"a clinical recording's {label}", *_signals(data / "formats/clinical_90_channels.edf", [label]))


def limits(data: Path, rng: np.random.Generator) -> None:
    print("Where the limit lies: ucddb022 that is rejected")
    epochs = recordings.whole_night(data).epochs[::3, 0]
    epochs = epochs - epochs.mean(axis=1, keepdims=True)
    time_s = np.arange(epochs.shape[1]) / LABORATORY_RATE_HZ
    for name in ("white noise", "pink noise"):
        for times in (0.5, 1, 2, 4, 8):
            drowned = (epoch + times * epoch.std() * noises.NAMED[name](rng, time_s) for epoch in epochs)
            verdicts = _verdicts(drowned, LABORATORY_RATE_HZ)
            _show(f"under {name} of {times} times its RMS", verdicts != OK, f"noisy {np.mean(verdicts == NOISY):.1%}")
    spectra = np.abs(np.fft.rfft(epochs))
    shuffled = np.fft.irfft(spectra * np.exp(2j * np.pi * rng.random(spectra.shape)))
    _show("as noise with each epoch's own spectrum", _rejected(shuffled, LABORATORY_RATE_HZ))


def _watched(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """[looks, electrodes]: whether each is shown as good, every two seconds from the fourth on."""
    watch, step = ContactWatch(rate_hz, [str(row) for row in range(len(samples))]), int(2 * rate_hz)
    looks = []
    for start in range(0, samples.shape[1], step):
        watch.push(Chunk(samples[:, start : start + step], rate_hz, start))
        looks.append([verdict == OK for verdict in watch.verdicts().values()])
    return np.array(looks[1:])


def watching(data: Path, rng: np.random.Generator) -> None:
    print("The display of each electrode: looks that show a fault")
    worn = [np.hstack(one.epochs[:2]) for one in recordings.muse(data, left_out=True)]
    _show("awake_muse", ~np.concatenate([_watched(one, MUSE_RATE_HZ) for one in worn]).ravel())
    night = np.hstack(recordings.whole_night(data).epochs[::4])
    _show("ucddb022", ~_watched(night, LABORATORY_RATE_HZ).ravel())
    for name in ("white noise", "pink noise", "brown noise"):
        noise = [np.array([_NOISE_UV * noises.NAMED[name](rng, _TIME_S)]) for _ in worn]
        looks = np.array(
            [_watched(np.hstack([a[:1], b]), MUSE_RATE_HZ)[-15:, 0] for a, b in zip(worn, noise, strict=True)]
        )
        after_s = 2 * np.median(np.argmin(looks, axis=1) + 1)
        fresh = np.array([_watched(one, MUSE_RATE_HZ)[:, 0] for one in noise])
        more = f"at 4 s {1 - fresh[:, 0].mean():.0%}; shown {after_s:g} s after an electrode comes off (median)"
        _show(f"{name}, from 10 s on", ~fresh[:, 3:].ravel(), more)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder, generator = parser.parse_args().data, np.random.default_rng(1)
    laboratory(folder, generator)
    headband(folder, generator)
    not_eeg(folder, generator)
    limits(folder, generator)
    watching(folder, generator)
