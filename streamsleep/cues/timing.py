"""Chooses the moment of the EEG on which a rule's next cue should land."""

from streamsleep.cues.rules import Rule
from streamsleep.sleep.events.detector import EventDetector
from streamsleep.sleep.events.event import SLOW_WAVE, SPINDLE, Sighting
from streamsleep.sleep.events.phase import PhasePredictor

_TOO_LATE_S = 0.5
_LONGEST_SPAN_S = 0.125  # Further ahead, it is better to miss a wave than to guess its phase.


class CueTimer:
    """Finds the next slow wave's phase, or a spindle's delay. `is_inverted` says that the detector flips its signal."""

    def __init__(self, rule: Rule, detector: EventDetector, predictor: PhasePredictor, *, is_inverted: bool) -> None:
        self._rule, self._detector, self._predictor = rule, detector, predictor
        self._phase_deg = rule.phase_deg + 180 * (rule.invert not in (None, is_inverted))
        self._planned_s: float | None = None

    def notice(self, sighting: Sighting) -> None:
        rule, event = self._rule, sighting.event
        if rule.on != SPINDLE or event.kind != SPINDLE:
            return
        if sighting.status == "withdrawn":
            self._planned_s = None
        elif sighting.status == ("complete" if rule.after_end else "ongoing"):
            # The delay is from the latest spindle, so that a cue does not fall on the next one.
            self._planned_s = rule.delay_s + (event.onset_s + event.duration_s if rule.after_end else sighting.found_s)

    def next_at(self, earliest_s: float, span_s: float) -> float | None:
        """A moment from `earliest_s` on, unless it lies beyond the span and can wait for more samples."""
        if self._rule.on == SLOW_WAVE:
            span_s = min(span_s, _LONGEST_SPAN_S)
            return self._predictor.next_at(self._phase_deg, earliest_s, span_s, self._detector.usual_slow_wave_uv)
        if self._planned_s is None or self._planned_s > earliest_s + span_s:
            return None
        planned_s, self._planned_s = self._planned_s, None
        return max(planned_s, earliest_s) if earliest_s - planned_s < _TOO_LATE_S + self._rule.latency_s else None
