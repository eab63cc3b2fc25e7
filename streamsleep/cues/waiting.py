"""Says in a few words why a rule does not fire at this moment."""

import math

from streamsleep.cues.cue import Cue
from streamsleep.cues.rules import STALE_S, Rule
from streamsleep.cues.session import SessionRules
from streamsleep.stages import SCORED_STAGES


def why_waiting(cue: Cue, session: SessionRules) -> str:
    """The reason that will last longest comes first. It is the same for a real and a sham cue."""
    rule, now_s = cue.rule, session.now_s
    if rule.name in session.paused:
        return "paused"
    if cue.count >= rule.max_count:
        return f"all {rule.max_count:g} cues given"
    if not rule.is_open(now_s, session.clock.time()):
        return _window(rule, now_s)
    if not session.has_signal:
        return "no signal"
    if reason := _stage(cue, session):
        return reason
    if now_s < cue.backoff_until_s:
        return f"{cue.disturbance} {max(0, now_s - cue.backoff_until_s + rule.backoff_s):.0f} s ago"
    if not cue.holds:
        return f"{_stages(rule)} for only {cue.held_s:.0f} of {rule.held_s:g} s"
    if (left_s := cue.last_fired_s + rule.cooldown_s - now_s) > 0:
        return f"cooldown, {math.ceil(min(left_s, rule.cooldown_s))} s left"
    if not session.is_quiet_for(cue, now_s):
        return "a cue is playing"
    if rule.on is not None and session.is_late:
        return "samples arrive late"
    return f"waiting for {'a ' + rule.on.replace('_', ' ') if rule.on else 'the next stage'}"


def _window(rule: Rule, now_s: float) -> str:
    if now_s > rule.before_s:
        return f"ended at minute {rule.before_s / 60:g}"
    if now_s < rule.after_s:
        return f"not before minute {rule.after_s / 60:g}"
    return f"only from {rule.opens:%H:%M} to {rule.closes:%H:%M}"


def _stage(cue: Cue, session: SessionRules) -> str | None:
    rule, reading = cue.rule, session.reading
    if not reading.at_s:
        return "no stage yet"
    if reading.stage not in rule.stages:
        return f"not {_stages(rule)}"
    if reading.confidence < rule.min_confidence:
        return f"confidence {reading.confidence:.0%}, needs {rule.min_confidence:.0%}"
    return "samples arrive late" if reading.late_s > STALE_S else None


def _stages(rule: Rule) -> str:
    return " or ".join(stage.value for stage in SCORED_STAGES if stage in rule.stages)
