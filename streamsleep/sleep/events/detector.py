"""Follows one night's samples and labels, and reports its events. Live runs and files both go through here."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence

import numpy as np

from streamsleep.dsp.contact_watch import ContactWatch
from streamsleep.dsp.epocher import LOWEST_RATE_HZ
from streamsleep.dsp.quality import OK
from streamsleep.errors import StreamsleepError
from streamsleep.sleep.events import background
from streamsleep.sleep.events.event import EVENT_STAGES, SLOW_WAVE, SPINDLE, Event, Sighting, Status
from streamsleep.sleep.events.frames import ALPHA, BROAD, CALM, SIGMA, Frames
from streamsleep.sleep.events.slow_waves import SlowWaveFinder
from streamsleep.sleep.events.spindles import SpindleFinder
from streamsleep.sleep.events.threshold import AASM_UV, RELATIVE, TIMES_BACKGROUND, SlowWaveThreshold
from streamsleep.stages import EPOCH_S, Stage
from streamsleep.stream.chunk import Chunk

_STATUSES: tuple[Status, ...] = ("ongoing", "complete", "withdrawn")
_CONTACT_EVERY_S = 3
_NOTHING_IS_CALM = np.zeros(CALM + 1)


class EventDetector:
    """Push the samples of an epoch, close it with its provisional stage, and go on with the next.

    Thresholds change only as an epoch closes, so the size of the chunks cannot matter.
    """

    def __init__(
        self, rate_hz: float, *, invert: bool = False, slow_wave_threshold: SlowWaveThreshold = AASM_UV
    ) -> None:
        if rate_hz < LOWEST_RATE_HZ:
            raise StreamsleepError(f"spindles cannot be seen at {rate_hz:g} Hz. Use a recording at its full rate.")
        self.frames = Frames(rate_hz)
        self.stage = Stage.UNS  # Of the epoch before the open one.
        self.epoch, self.epoch_end = 0, self._first_sample(1)
        self.disturbed_s = 0.0  # The last moment of bad signal or arousal.
        self.usual_slow_wave_uv = self._least_slow_wave_uv = math.inf
        self._threshold = slow_wave_threshold
        self._sign = np.float32(-1 if invert else 1)
        self._spindles, self._slow_waves = SpindleFinder(self.frames), SlowWaveFinder(self.frames)
        self._pasts: dict[tuple[str, Stage], deque[np.ndarray]] = defaultdict(
            lambda: deque(maxlen=background.REMEMBERED_EPOCHS)
        )
        self._usual, self._usual_sigma = _NOTHING_IS_CALM, math.inf
        self._contact, self._has_contact = ContactWatch(rate_hz, [""]), True
        self._source = "", True
        self._spindle_stage = Stage.UNS

    def push(self, chunk: Chunk, channel: str = "", unit_known: bool = True) -> list[Sighting]:
        """One channel in µV, ending within the open epoch. Samples from before the newest one are ignored."""
        sightings = self._skip_to(chunk.index) if chunk.index > self.frames.position else []
        if (channel, unit_known) != self._source:
            sightings += self._restart(self.frames.position)
            self._source = channel, unit_known
            self._set_thresholds()
        return sightings + self._read(chunk.samples[0, self.frames.position - chunk.index :])

    def close_epoch(self, epoch: int, stage: Stage) -> list[Sighting]:
        """Earlier epochs that are still open count as missing."""
        if epoch < self.epoch:
            return []
        sightings = self._restart(self._first_sample(epoch)) if epoch > self.epoch else []
        sightings += self._skip_to(self._first_sample(epoch + 1))
        self.stage, self.epoch, self.epoch_end = stage, epoch + 1, self._first_sample(epoch + 2)
        if epoch == 0:  # A live run has heard it before choosing an electrode or guessing the unit, and a file has not.
            sightings += self._restart(self.frames.position)
        powers = background.usual_powers(self.frames.newest(EPOCH_S), self.frames.rate_hz)
        if powers is not None and stage is not Stage.UNS:
            self._past.append(powers)
        self._set_thresholds()
        return sightings

    def finish(self) -> list[Sighting]:
        """The night is over, and with it any spindle that was going on."""
        return self._restart(self.frames.position)

    @property
    def can_judge(self) -> bool:
        """Whether the electrode has contact, and the sleeper's usual powers are known."""
        return self._has_contact and self._usual is not _NOTHING_IS_CALM

    @property
    def _past(self) -> deque[np.ndarray]:
        return self._pasts[self._source[0], Stage.N2 if self.stage in EVENT_STAGES else self.stage]

    def _first_sample(self, epoch: int) -> int:
        return math.ceil(epoch * EPOCH_S * self.frames.sample_rate_hz - 1e-6)

    def _set_thresholds(self) -> None:
        self._usual = background.median_row(np.array(self._past)) if self._past else _NOTHING_IS_CALM
        if self._past and self.stage is Stage.REM:
            self._usual[ALPHA] = math.inf  # Bursts of alpha belong to REM, where only muscle marks an arousal.
        self._usual_sigma = self.usual_slow_wave_uv = self._least_slow_wave_uv = math.inf
        if self._past and self.stage in EVENT_STAGES:
            self._usual_sigma = self._usual[SIGMA]
            self.usual_slow_wave_uv = TIMES_BACKGROUND * math.sqrt(self._usual[BROAD])
            threshold = self._threshold if self._source[1] else RELATIVE  # Without a unit, µV mean nothing.
            self._least_slow_wave_uv = self.usual_slow_wave_uv if isinstance(threshold, str) else threshold

    def _skip_to(self, position: int) -> list[Sighting]:
        return self._read(np.full(max(0, position - self.frames.position), np.nan, np.float32))

    def _restart(self, position: int) -> list[Sighting]:
        sightings = self._sight(self._spindles.abandon())
        self.frames.restart(position)
        self._contact, self._has_contact = ContactWatch(self.frames.sample_rate_hz, [""]), True
        return sightings

    def _read(self, samples: np.ndarray) -> list[Sighting]:
        """Contact is judged at fixed positions, since an electrode that slips must not go on until its epoch ends."""
        samples, sightings, done = np.multiply(samples, self._sign, dtype=np.float32), [], 0
        for end, has_contact in self._judge_contact(samples):
            if has_contact != self._has_contact:
                sightings += self._detect(samples[done:end])
                done, self._has_contact = end, has_contact
        return sightings + self._detect(samples[done:])

    def _judge_contact(self, samples: np.ndarray) -> list[tuple[int, bool]]:
        """For each fixed position that the next `samples` reach: how many come before it, and the verdict there."""
        position, rate_hz = self.frames.position, self.frames.sample_rate_hz
        interval, is_awake = round(_CONTACT_EVERY_S * rate_hz), self.stage in (Stage.W, Stage.UNS)
        ends, windows, done = range(interval - position % interval, len(samples) + 1, interval), [], 0
        for end in () if is_awake else ends:
            self._contact.push(Chunk(samples[None, done:end], rate_hz, position + done))
            windows.append(self._contact.window())
            done = end
        if done < len(samples):
            self._contact.push(Chunk(samples[None, done:], rate_hz, position + done))
        if not windows:
            return [(end, True) for end in ends]
        verdicts = self._contact.judge(windows)
        return [(end, verdict.get("", OK) == OK) for end, verdict in zip(ends, verdicts, strict=True)]

    def _detect(self, samples: np.ndarray) -> list[Sighting]:
        frames, first, usual = self.frames, self.frames.count, self._usual if self._has_contact else _NOTHING_IS_CALM
        frames.push(samples)
        if frames.count == first:
            return []
        if (disturbed := background.mark_calm(frames.rows, first, frames.count, frames.rate_hz, usual)) >= 0:
            self.disturbed_s = (disturbed + 1) / frames.rate_hz
        sightings = self._sight(self._spindles.find(first, self._usual_sigma))
        for found, onset, length, amplitude_uv in self._slow_waves.find(first, self._least_slow_wave_uv).tolist():
            measures = onset / frames.rate_hz, length / frames.rate_hz, amplitude_uv, frames.rate_hz / length
            sightings.append(Sighting(_event(SLOW_WAVE, *measures, self.stage), "complete", self._time_s(found)))
        return sightings

    def _sight(self, spindles: np.ndarray) -> list[Sighting]:
        sightings, rate_hz = [], self.frames.rate_hz
        for status, found, onset, length, amplitude_uv, frequency_hz in spindles.tolist():
            if _STATUSES[int(status)] == "ongoing":
                self._spindle_stage = self.stage
            measures = onset / rate_hz - self.frames.sigma_delay_s, length / rate_hz, amplitude_uv, frequency_hz
            event = _event(SPINDLE, *measures, self._spindle_stage)
            sightings.append(Sighting(event, _STATUSES[int(status)], self._time_s(found)))
        return sightings

    def _time_s(self, frame: float) -> float:
        return round((frame + 1) / self.frames.rate_hz, 3)


def _event(kind: str, onset_s: float, duration_s: float, size_uv: float, frequency_hz: float, stage: Stage) -> Event:
    return Event(kind, round(onset_s, 3), round(duration_s, 3), round(size_uv, 1), round(frequency_hz, 2), stage)


def find_events(
    chunks: Iterable[Chunk],
    provisional: Sequence[Stage],
    *,
    channels: Sequence[str] = (),
    unit_known: bool = True,
    invert: bool = False,
    slow_wave_threshold: SlowWaveThreshold = AASM_UV,
) -> list[Event]:
    """The events of a live run, in order. `chunks` are one channel in µV, which `channels` may name for each epoch."""
    detector, sightings = None, []
    for chunk in chunks:
        detector = detector or EventDetector(chunk.rate_hz, invert=invert, slow_wave_threshold=slow_wave_threshold)
        while True:
            if chunk.index < detector.epoch_end:
                piece = Chunk(chunk.samples[:, : detector.epoch_end - chunk.index], chunk.rate_hz, chunk.index)
                channel = channels[min(detector.epoch, len(channels) - 1)] if channels else ""
                sightings += detector.push(piece, channel, unit_known)
            if chunk.end < detector.epoch_end:
                break
            stage = provisional[detector.epoch] if detector.epoch < len(provisional) else Stage.UNS
            sightings += detector.close_epoch(detector.epoch, stage)
    events = [sighting.event for sighting in sightings if sighting.status == "complete"]
    return sorted(events, key=lambda event: (event.onset_s, event.kind))
