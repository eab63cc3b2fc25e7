"""Listens to a headband for ten seconds, and says whether the night is worth starting."""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamsleep.doctor.electrodes import advice_for, in_words
from streamsleep.doctor.finding import Finding, Verdict
from streamsleep.dsp import spectrum
from streamsleep.dsp.contact_watch import FIRST_VERDICT_S, WINDOW_S, ContactWatch
from streamsleep.dsp.quality import FLAT, MISSING, OK, RAILED
from streamsleep.errors import StreamsleepError
from streamsleep.sources.delivery import Delivery
from streamsleep.sources.lsl import LslSource
from streamsleep.stream.channels import ChannelPick, derive
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import Montage
from streamsleep.stream.units import MICROVOLTS_PER, amplitude, likeliest_unit

LISTEN_S = WINDOW_S + 1.0
_LOOK_EVERY_S = 2
_FIRST_SAMPLE_PATIENCE_S = 15.0
_MOST_KEPT_S = 60
_PIECE_S = 2
_EEG_BAND_HZ = (1, 30)
# Rules of thumb for a person lying still, as RMS values.
_FAINT_UV, _LOUD_UV, _IMPOSSIBLE_FACTOR = 1.5, 150.0, 30
_LOUD_HUM_UV = 50.0


@dataclass(frozen=True)
class Excerpt:
    montage: Montage
    samples: np.ndarray
    """[electrodes, n]"""
    rate_hz: float
    unit: str | None
    arrival_hz: float
    """How fast the samples really came."""


def check_headband(source: LslSource, listen_s: float = LISTEN_S) -> Iterator[Finding]:
    try:
        excerpt = _listen(source, listen_s)
    except StreamsleepError as error:
        yield Finding("stream", Verdict.PROBLEM, str(error))
        return
    yield from examine(excerpt)


def watch_headband(source: LslSource) -> Iterator[dict[str, str]]:
    """Each electrode's verdict, every two seconds of signal, for as long as it is asked for."""
    watch, position, looked_at = None, 0, 0
    for delivery in source.deliveries():
        samples, rate_hz = delivery.chunk.samples, delivery.chunk.rate_hz
        watch = watch or ContactWatch(rate_hz, delivery.channels)
        watch.push(Chunk(samples, rate_hz, position))
        position += samples.shape[1]
        if position - looked_at >= _LOOK_EVERY_S * rate_hz and (verdicts := watch.verdicts()):
            looked_at = position
            yield verdicts


def _listen(source: LslSource, listen_s: float) -> Excerpt:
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
    first = kept[0]
    # A stream that came back with other channels is judged as it was at first.
    samples = np.hstack([delivery.chunk.samples for delivery in kept if delivery.channels == first.channels])
    montage = first.montage or Montage.plain(first.channels)
    return Excerpt(montage, samples, first.chunk.rate_hz, first.chunk.unit, arrival_hz)


def examine(excerpt: Excerpt) -> Iterator[Finding]:
    yield _rate(excerpt)
    watch = ContactWatch(excerpt.rate_hz, excerpt.montage.electrodes)
    watch.push(Chunk(excerpt.samples, excerpt.rate_hz, 0))
    if not (verdicts := list(watch.verdicts().values())):
        detail = f"too few samples came to judge: it takes {FIRST_VERDICT_S} s"
        yield Finding("stream", Verdict.PROBLEM, detail, "Restart the headband and its app.")
        return
    picks = [derivation[0] for derivation in excerpt.montage.derivations]
    scored = next((pick for pick in picks if _can_be_scored(pick, verdicts)), None)
    for name, samples, verdict in zip(excerpt.montage.electrodes, excerpt.samples, verdicts, strict=True):
        yield _contact(name, samples, verdict, others_will_do=scored is not None)
    if len(verdicts) > 1:
        yield _channel(scored, picks)
    with np.errstate(invalid="ignore"):
        samples = derive(excerpt.samples, [scored or picks[0]])[0]
    yield from _measure(samples[np.abs(samples) < 1e9], excerpt)


def _can_be_scored(pick: ChannelPick, verdicts: list[str]) -> bool:
    # The electrode that a laboratory has recorded against is flat.
    return verdicts[pick.index] == OK and (pick.reference is None or verdicts[pick.reference] in (OK, FLAT))


def _channel(scored: ChannelPick | None, picks: list[ChannelPick]) -> Finding:
    if scored is None:
        detail = f"none of {', '.join(pick.name for pick in picks)} can be scored"
        return Finding("channel", Verdict.PROBLEM, detail, "Adjust the band, or name another --channel.")
    instead = "" if scored is picks[0] else f" until {picks[0].name} has contact"
    return Finding("channel", Verdict.OK, f"{scored.name} would be scored{instead}")


def _measure(samples: np.ndarray, excerpt: Excerpt) -> Iterator[Finding]:
    if (spread := amplitude(samples, excerpt.rate_hz)) == 0:
        return
    unit = excerpt.unit or likeliest_unit(spread)
    frequencies_hz = spectrum.frequencies_hz(excerpt.rate_hz, _PIECE_S)
    power = spectrum.periodograms(samples * MICROVOLTS_PER[unit], excerpt.rate_hz, _PIECE_S)
    if not len(power):
        return
    eeg_uv = _rms(frequencies_hz, power, *_EEG_BAND_HZ)
    yield _unit(excerpt.unit, unit, eeg_uv)
    yield _amplitude(eeg_uv)
    yield _hum(frequencies_hz, power, excerpt.rate_hz)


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


def _contact(name: str, samples: np.ndarray, verdict: str, *, others_will_do: bool) -> Finding:
    """The verdict is the scorer's own. Clipping and lost samples are worth a warning before they cost epochs."""
    finding = partial(Finding, "contact", electrode=name, quality=verdict)
    if verdict != OK:
        return finding(
            Verdict.WARNING if others_will_do else Verdict.PROBLEM, in_words(name, verdict), advice_for(verdict)
        )
    usable = samples[np.abs(samples) < 1e9]
    if (clipped := np.mean((usable == usable.min()) | (usable == usable.max()))) > 0.05:
        return finding(Verdict.WARNING, f'{clipped:.0%} of "{name}" is at the amplifier\'s limits', advice_for(RAILED))
    if (lost := 1 - len(usable) / len(samples)) > 0.05:
        return finding(Verdict.WARNING, f'{lost:.0%} of the samples of "{name}" are no numbers', advice_for(MISSING))
    return finding(Verdict.OK, in_words(name, verdict))


def _rms(frequencies_hz: np.ndarray, power: np.ndarray, low_hz: float, high_hz: float) -> float:
    """Of the median piece, so that a blink does not count."""
    band = (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)
    return float(np.sqrt(np.median(power[:, band].sum(axis=1)) * frequencies_hz[1]))
