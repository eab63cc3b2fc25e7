"""One night's waveform, followed sample by sample: its events, and the cues that depend on it."""

from collections import deque

import numpy as np

from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import Reading
from streamsleep.cues.session import SessionRules
from streamsleep.cues.timing import CueTimer
from streamsleep.messages.cue_events import Detection
from streamsleep.messages.events import Samples
from streamsleep.sleep.events.detector import EventDetector
from streamsleep.sleep.events.event import EVENT_STAGES, SLOW_WAVE, Sighting
from streamsleep.sleep.events.frames import USABLE
from streamsleep.sleep.events.phase import PhasePredictor
from streamsleep.stages import EPOCH_S, Stage
from streamsleep.stream.chunk import Chunk

_LATEST_S = 0.25  # Samples that were held up for longer say too little about the present.
_REPLAY_STEP_S = 1 / 16
_SETTLED_S = 5.0  # The detector starts afresh once it has a first stage.


def load_detectors() -> None:
    """At the start, and not while the first wave of the night waits."""
    detector = EventDetector(100)
    detector.push(Chunk(np.zeros((1, 100)), 100, 0))
    PhasePredictor(detector.frames).next_at(0, 1, 0, 0)


class WaveTracker:
    """Runs the detectors over a session's samples, fires its timed cues, and backs its cues off at a disturbance."""

    def __init__(self, session: SessionRules, options: CueOptions) -> None:
        self._session, self._reports_events = session, options.events
        rate_hz, threshold = session.night.rate_hz, options.slow_wave_threshold
        self._detector = EventDetector(rate_hz, invert=options.invert, slow_wave_threshold=threshold)
        self._predictor = PhasePredictor(self._detector.frames)
        self._timers = {
            cue: CueTimer(cue.rule, self._detector, self._predictor, is_inverted=options.invert)
            for cue in session.cues
            if cue.rule.on is not None
        }
        self._waiting: deque[Samples] = deque()
        self._channel, self._disturbed_s = "", 0.0

    def push(self, samples: Samples) -> None:
        self._waiting.append(samples)
        self.catch_up()

    def close_epoch(self, reading: Reading) -> None:
        self._report(self._detector.close_epoch(round(reading.at_s / EPOCH_S) - 1, reading.stage))
        if self._detector.stage in EVENT_STAGES and any(cue.rule.on == SLOW_WAVE for cue in self._timers):
            self._predictor.learn(EPOCH_S)
        self._back_off_if_disturbed()

    def stop(self, *, for_good: bool) -> None:
        """The signal has gone."""
        for cue in self._session.cues:
            cue.back_off(self._detector.frames.position / self._session.night.rate_hz, "no signal")
        if for_good:
            self._report(self._detector.finish())

    def catch_up(self) -> None:
        """A replay can be epochs ahead of the scoring. Its samples then wait for the stage that a live run knew."""
        while self._waiting and self._waiting[0].chunk.end <= self._detector.epoch_end:
            samples = self._waiting.popleft()
            chunk, self._channel = samples.chunk, samples.channel
            # Live, only the end of a chunk is the present. A replay has no present, so each step of it is.
            is_stepped = not self._session.is_live and any(cue.holds for cue in self._timers)
            step = round(_REPLAY_STEP_S * chunk.rate_hz) if is_stepped else max(1, chunk.end - chunk.index)
            for start in range(0, chunk.end - chunk.index, step):
                piece = Chunk(chunk.samples[:, start : start + step], chunk.rate_hz, chunk.index + start)
                if piece.end > self._detector.frames.position:
                    self._follow(piece, samples)

    def _follow(self, piece: Chunk, samples: Samples) -> None:
        sightings = self._detector.push(piece, samples.channel, samples.unit_known)
        self._back_off_if_disturbed()
        session = self._session
        now, end_s = session.clock.time(), piece.end / piece.rate_hz
        late_s = samples.late_s + (now - samples.arrived) if session.is_live else 0.0  # They may have waited since.
        session.is_late = not -_LATEST_S < late_s < _LATEST_S
        span_s = (piece.end - piece.index) / piece.rate_hz  # About as long as the next chunk will take to come.
        for timer in self._timers.values():
            for sighting in sightings:
                timer.notice(sighting)
        for cue in session.in_turn() if self._timers and not session.is_late else ():
            if cue not in self._timers or not cue.holds or end_s < cue.backoff_until_s:
                continue
            rule = cue.rule
            at_s = self._timers[cue].next_at(end_s + late_s + cue.notice_s + rule.latency_s, span_s)
            if at_s is not None and cue.is_due(now, at_s) and session.is_quiet_for(cue, at_s):
                due_s = at_s - rule.latency_s
                aim = {"reason": rule.on, "phase_deg": rule.phase_deg if rule.on == SLOW_WAVE else None}
                session.fire(cue, at_s, now - late_s + due_s - end_s, due_s=round(due_s, 3), **aim)
        self._report(sightings)

    def _back_off_if_disturbed(self) -> None:
        if self._detector.disturbed_s > self._disturbed_s:
            self._disturbed_s = self._detector.disturbed_s
            cause = self._cause_of_disturbance()
            for cue in self._session.cues:
                if Stage.W not in cue.rule.stages:  # Such a rule does not mind an arousal.
                    cue.back_off(self._disturbed_s, cause)

    def _cause_of_disturbance(self) -> str:
        detector = self._detector
        if detector.disturbed_s < EPOCH_S + _SETTLED_S:
            return "first epoch"
        is_usable = detector.can_judge and detector.frames.newest(1)[:, USABLE].all()
        return "arousal" if is_usable else "bad signal"

    def _report(self, sightings: list[Sighting]) -> None:
        for sighting in sightings if self._reports_events else ():
            self._session.emit(Detection(self._session.night, sighting, self._channel))
