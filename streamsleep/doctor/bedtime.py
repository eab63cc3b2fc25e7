"""Listens to a headband for ten seconds, and says whether the night is worth starting."""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamsleep.doctor.finding import Finding, Verdict
from streamsleep.errors import StreamsleepError
from streamsleep.sources.delivery import Delivery
from streamsleep.sources.lsl import LslSource
from streamsleep.stream.units import MICROVOLTS_PER, amplitude, likeliest_unit

LISTEN_S = 10.0
_FIRST_SAMPLE_PATIENCE_S = 15.0
_MOST_KEPT_S = 60
_PIECE_S = 2
_EEG_BAND_HZ = (1, 30)
# Rules of thumb for a person lying still, as RMS values.
_FAINT_UV, _LOUD_UV, _IMPOSSIBLE_FACTOR = 1.5, 150.0, 30
_LOUD_HUM_UV = 50.0
_PRESS = "Wipe the skin and the electrodes, move hair aside, and tighten the band."


@dataclass(frozen=True)
class Excerpt:
    channel: str
    samples: np.ndarray
    rate_hz: float
    unit: str | None
    arrival_hz: float
    """How fast the samples really came."""


def check_bedtime(source: LslSource, listen_s: float = LISTEN_S) -> Iterator[Finding]:
    try:
        excerpts = _listen(source, listen_s)
    except StreamsleepError as error:
        yield Finding("stream", Verdict.PROBLEM, str(error))
        return
    for excerpt in excerpts:
        yield from examine(excerpt)


def _listen(source: LslSource, listen_s: float) -> list[Excerpt]:
    deadline = threading.Timer(_FIRST_SAMPLE_PATIENCE_S, source.stop)
    deadline.start()
    kept: list[Delivery] = []
    arrivals, count = [], 0
    try:
        for delivery in source.deliveries():
            if not kept:
                deadline.cancel()
                deadline = threading.Timer(listen_s, source.stop)
                deadline.start()
            if count < _MOST_KEPT_S * delivery.chunk.rate_hz:
                kept.append(delivery)
            count += delivery.chunk.samples.shape[1]
            arrivals.append((time.monotonic(), count))
    finally:
        deadline.cancel()
    if not kept:
        raise StreamsleepError("the stream is there but sends no samples. Start streaming in the headband's app.")
    (first_s, first_count), (last_s, _) = arrivals[0], arrivals[-1]
    # A stream that stopped early is measured over the whole time, and one that comes in bursts from burst to burst.
    arrival_hz = (count - first_count) / max(last_s - first_s, 0.85 * listen_s)
    chunk, samples = kept[0].chunk, np.hstack([delivery.chunk.samples for delivery in kept])
    return [
        Excerpt(channel, row, chunk.rate_hz, chunk.unit, arrival_hz)
        for channel, row in zip(kept[0].channels, samples, strict=True)
    ]


def examine(excerpt: Excerpt) -> Iterator[Finding]:
    yield _rate(excerpt)
    if len(excerpt.samples) < _PIECE_S * excerpt.rate_hz:
        yield Finding("stream", Verdict.PROBLEM, "too few samples came to judge", "Restart the headband and its app.")
        return
    usable = np.abs(excerpt.samples) < 1e12
    samples = excerpt.samples[usable]
    if usable.mean() < 0.5 or len(samples) < _PIECE_S * excerpt.rate_hz:
        detail = f'{1 - usable.mean():.0%} of the samples of "{excerpt.channel}" are no numbers'
        yield Finding("contact", Verdict.PROBLEM, detail, "Move the receiver closer, or try another --channel.")
        return
    if (spread := amplitude(samples, excerpt.rate_hz)) == 0 or _clipped_share(samples) > 0.9:
        yield Finding("contact", Verdict.PROBLEM, f'"{excerpt.channel}" is flat or railed', _PRESS)
        return
    unit = excerpt.unit or likeliest_unit(spread)
    frequencies_hz, power = _spectrum(samples * MICROVOLTS_PER[unit], excerpt.rate_hz)
    eeg_uv = _rms(frequencies_hz, power, *_EEG_BAND_HZ)
    hum = _hum(frequencies_hz, power, excerpt.rate_hz)
    yield _unit(excerpt.unit, unit, eeg_uv)
    yield _amplitude(eeg_uv)
    yield hum
    yield _contact(excerpt.channel, samples, float(1 - usable.mean()), eeg_uv, hum)


def _rate(excerpt: Excerpt) -> Finding:
    ratio = excerpt.arrival_hz / excerpt.rate_hz
    detail = f"{excerpt.arrival_hz:.0f} samples a second arrive, of a nominal {excerpt.rate_hz:g}"
    if ratio < 0.95:
        advice = "Move the receiver closer, charge the headband, and check the rate that its app declares."
        return Finding("rate", Verdict.PROBLEM if ratio < 0.8 else Verdict.WARNING, detail, advice)
    if ratio > 1.05:
        return Finding("rate", Verdict.WARNING, detail, "Unless this is a fast replay, correct the rate in the app.")
    return Finding("rate", Verdict.OK, detail)


def _unit(stated: str | None, unit: str, eeg_uv: float) -> Finding:
    if stated is None:
        detail = f"the stream names none; by its amplitude it is in {unit}"
        return Finding("unit", Verdict.WARNING, detail, f"If that is right, add --unit {unit}.")
    if eeg_uv > 0 and not _FAINT_UV / _IMPOSSIBLE_FACTOR < eeg_uv < _LOUD_UV * _IMPOSSIBLE_FACTOR:
        likely = likeliest_unit(eeg_uv / MICROVOLTS_PER[unit])
        if likely != unit:
            detail = f"{unit} is stated, but the amplitude suggests {likely}"
            return Finding("unit", Verdict.PROBLEM, detail, f"Correct it in the app, or add --unit {likely}.")
    return Finding("unit", Verdict.OK, unit)


def _amplitude(eeg_uv: float) -> Finding:
    detail = "{:.3g} µV RMS from {} to {} Hz".format(eeg_uv, *_EEG_BAND_HZ)
    if eeg_uv < _FAINT_UV:
        advice = "Check the unit and the gain, and that sweat or gel does not join two electrodes."
        return Finding("amplitude", Verdict.PROBLEM, f"{detail}: too faint for EEG", advice)
    if eeg_uv > _LOUD_UV:
        advice = "Lie still with your eyes closed and try again. If it stays, check the unit and the contact."
        verdict = Verdict.WARNING if eeg_uv < 3 * _LOUD_UV else Verdict.PROBLEM
        return Finding("amplitude", verdict, f"{detail}: too loud for EEG", advice)
    return Finding("amplitude", Verdict.OK, detail)


def _hum(frequencies_hz: np.ndarray, power: np.ndarray, rate_hz: float) -> Finding:
    # Below twice its frequency, hum shows at its alias.
    shown_hz = {mains_hz: min(mains_hz, abs(rate_hz - mains_hz)) for mains_hz in (50, 60)}
    hums = [(_rms(frequencies_hz, power, hz - 1, hz + 1), mains) for mains, hz in shown_hz.items() if hz > 31]
    if not hums:
        return Finding("hum", Verdict.OK, f"cannot be told from EEG at {rate_hz:g} Hz")
    hum_uv, mains_hz = max(hums)
    detail = f"{hum_uv:.3g} µV RMS at {mains_hz} Hz"
    if hum_uv > _LOUD_HUM_UV:
        advice = "Unplug chargers and move cables away from the bed, and check the reference electrode."
        return Finding("hum", Verdict.WARNING, detail, advice)
    return Finding("hum", Verdict.OK, detail)


def _contact(channel: str, samples: np.ndarray, unusable_share: float, eeg_uv: float, hum: Finding) -> Finding:
    if (clipped := _clipped_share(samples)) > 0.05:
        verdict = Verdict.PROBLEM if clipped > 0.25 else Verdict.WARNING
        return Finding("contact", verdict, f'{clipped:.0%} of "{channel}" is at the amplifier\'s limits', _PRESS)
    if unusable_share > 0.05:
        detail = f'{unusable_share:.0%} of the samples of "{channel}" are no numbers'
        return Finding("contact", Verdict.WARNING, detail, "Move the receiver closer.")
    if eeg_uv > _LOUD_UV or hum.verdict is not Verdict.OK:
        return Finding("contact", Verdict.WARNING, f'"{channel}" picks up noise, as a loose electrode does', _PRESS)
    return Finding("contact", Verdict.OK, f'"{channel}" is neither flat, railed nor noisy')


def _clipped_share(samples: np.ndarray) -> float:
    return float(np.mean((samples == samples.min()) | (samples == samples.max())))


def _spectrum(samples_uv: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The power in each bin of each two-second piece, [pieces, bins], in µV²."""
    size = int(_PIECE_S * rate_hz)
    pieces = samples_uv[: len(samples_uv) // size * size].reshape(-1, size)
    window = np.hanning(size)
    spectra = np.fft.rfft((pieces - pieces.mean(axis=1, keepdims=True)) * window)
    return np.fft.rfftfreq(size, 1 / rate_hz), 2 * np.abs(spectra) ** 2 / (size * window @ window)


def _rms(frequencies_hz: np.ndarray, power: np.ndarray, low_hz: float, high_hz: float) -> float:
    """Of the median piece, so that a blink does not count."""
    band = (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)
    return float(np.sqrt(np.median(power[:, band].sum(axis=1))))
