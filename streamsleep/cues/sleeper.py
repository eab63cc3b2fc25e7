"""One night's waveform, followed sample by sample: its events, and the cues that depend on it."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from streamsleep.cues.dose import Dose
from streamsleep.cues.firing import Message, stage_of, trigger_message
from streamsleep.cues.rules import Reading, Watch
from streamsleep.cues.timing import Timing
from streamsleep.messages.news import NightInfo, Signal, iso_time
from streamsleep.sleep.events.detector import EventDetector
from streamsleep.sleep.events.event import EVENT_STAGES, SLOW_WAVE, Sighting
from streamsleep.sleep.events.phase import PhasePredictor
from streamsleep.stages import EPOCH_S, Stage
from streamsleep.stream.chunk import Chunk

if TYPE_CHECKING:
    from streamsleep.cues.speaker import Speaker

_NOTICE_S = 0.02  # For a subscriber to get the trigger.
_LATEST_S = 0.25  # Samples that were held up for longer say too little about the present.
_REPLAY_STEP_S = 1 / 16


@dataclass(frozen=True)
class Outputs:
    """`sounds` has those of the rules, by their names. Without `event`, none is reported."""

    trigger: Callable[[Message], None]
    event: Callable[[Message], None] | None
    speaker: "Speaker | None"
    sounds: Mapping[str, np.ndarray]
    now: Callable[[], float]


@dataclass(frozen=True)
class _Cue:
    watch: Watch
    dose: Dose
    timing: Timing
    notice_s: float


class Sleeper:
    def __init__(self, night: NightInfo, watches: Sequence[Watch], outputs: Outputs, *, invert: bool) -> None:
        self.night, self.watches, self._outputs = night, watches, outputs
        self._detector = EventDetector(night.rate_hz, invert=invert)
        self._predictor = PhasePredictor(self._detector.frames)
        self._cues = []
        for watch in watches:
            sound = outputs.sounds.get(watch.rule.name)
            dose = Dose(watch.rule, night, outputs.speaker, sound)
            timing = Timing(watch.rule, self._detector, self._predictor, is_inverted=invert)
            notice_s = _NOTICE_S if outputs.speaker is None or sound is None else outputs.speaker.notice_s
            self._cues.append(_Cue(watch, dose, timing, notice_s))
        self._on_waves = [cue for cue in self._cues if cue.watch.rule.on is not None]
        self._waiting: deque[tuple[Signal, float]] = deque()
        self._reading = Reading(0, Stage.UNS, 0)
        self._channel, self._is_live, self._disturbed_s = "", False, 0.0

    def hear(self, signal: Signal) -> None:
        """A replay can be epochs ahead of the scoring. Its samples then wait for the stage that a live run knew."""
        self._is_live |= signal.late_s > 0
        self._waiting.append((signal, self._outputs.now() - signal.late_s))
        self._catch_up()

    def close_epoch(self, reading: Reading, *, is_newest: bool) -> None:
        detector = self._detector
        self._report(detector.close_epoch(round(reading.at_s / EPOCH_S) - 1, reading.stage))
        if detector.stage in EVENT_STAGES and any(cue.watch.rule.on == SLOW_WAVE for cue in self._cues):
            self._predictor.learn(EPOCH_S)
        self.read(reading, is_newest=is_newest)
        self._catch_up()

    def read(self, reading: Reading, *, is_newest: bool = True) -> None:
        self._reading = reading
        self._mind_disturbance()
        for cue in self._cues:
            watch = cue.watch
            watch.read(reading)
            if reading.stage in (Stage.W, Stage.UNS) and reading.stage not in watch.rule.stages:
                cue.dose.back_off(reading.at_s)
            is_free = is_newest and watch.rule.on is None and reading.at_s >= cue.dose.paused_until_s
            if is_free and watch.is_due(self._outputs.now()):
                self._fire(cue, reading.at_s, None, {})

    def stop(self, *, for_good: bool) -> None:
        """The signal has gone."""
        for cue in self._cues:
            cue.dose.back_off(self._detector.frames.position / self.night.rate_hz)
        if for_good:
            self._report(self._detector.finish())

    def _catch_up(self) -> None:
        while self._waiting and self._waiting[0][0].chunk.end <= self._detector.epoch_end:
            signal, ended = self._waiting.popleft()
            chunk, self._channel = signal.chunk, signal.channel
            # Live, only the end of a chunk is the present. A replay has no present, so each step of it is.
            is_stepped = not self._is_live and any(cue.watch.holds for cue in self._on_waves)
            step = round(_REPLAY_STEP_S * chunk.rate_hz) if is_stepped else max(1, chunk.end - chunk.index)
            for start in range(0, chunk.end - chunk.index, step):
                piece = Chunk(chunk.samples[:, start : start + step], chunk.rate_hz, chunk.index + start)
                if piece.end > self._detector.frames.position:
                    self._follow(piece, signal, ended)

    def _follow(self, piece: Chunk, signal: Signal, ended: float) -> None:
        """`ended` is the Unix time at which the signal's last sample would have come, had nothing held it up."""
        sightings = self._detector.push(piece, signal.channel, signal.unit_known)
        self._mind_disturbance()
        now, end_s = self._outputs.now(), piece.end / piece.rate_hz
        late_s = now - ended if self._is_live else 0.0
        span_s = (piece.end - piece.index) / piece.rate_hz  # About as long as the next chunk will take to come.
        for cue in self._on_waves:
            for sighting in sightings:
                cue.timing.notice(sighting)
            if not cue.watch.holds or end_s < cue.dose.paused_until_s or not -_LATEST_S < late_s < _LATEST_S:
                continue
            rule = cue.watch.rule
            at_s = cue.timing.next_at(end_s + late_s + cue.notice_s + rule.latency_s, span_s)
            if at_s is not None and cue.watch.is_due(now, at_s):
                due_s = at_s - rule.latency_s
                due = now - late_s + due_s - end_s
                aim = {"phase_deg": rule.phase_deg} if rule.on == SLOW_WAVE else {}
                self._fire(cue, at_s, due, {"reason": rule.on, "due": iso_time(due), "due_s": round(due_s, 3)} | aim)
        self._report(sightings)

    def _mind_disturbance(self) -> None:
        if self._detector.disturbed_s > self._disturbed_s:
            self._disturbed_s = self._detector.disturbed_s
            for cue in self._cues:
                if Stage.W not in cue.watch.rule.stages:  # Such a rule does not mind an arousal.
                    cue.dose.back_off(self._disturbed_s)

    def _fire(self, cue: _Cue, at_s: float, due: float | None, details: Message) -> None:
        cue.watch.fire(at_s)
        details = {"count": cue.watch.count, "at_s": round(at_s, 3)} | details | cue.dose.give(cue.watch.count, due)
        message = trigger_message(cue.watch.rule, self.night.device, self.night, self._outputs.now())
        self._outputs.trigger(message | stage_of(self._reading) | details)

    def _report(self, sightings: list[Sighting]) -> None:
        if self._outputs.event is None:
            return
        night = self.night
        for sighting in sightings:
            event = sighting.event
            message = {"device": night.device, "session": night.session, "status": sighting.status}
            message |= {"id": f"{event.kind}-{sighting.found_s:.3f}", "time": iso_time(night.time_of(event.onset_s))}
            self._outputs.event(message | asdict(event) | {"stage": event.stage.value, "channel": self._channel})
