"""What becomes of a night whose samples have stopped."""

import math

from streamsleep.live.announcer import Announcer
from streamsleep.live.pipeline import Pipeline
from streamsleep.live.session import Session
from streamsleep.live.sessions import Sessions
from streamsleep.messages.news import State
from streamsleep.stages import EPOCH_S
from streamsleep.stream.timeline import LONGEST_JUMP_S

_END_WAIT_S = 2.0
_DEAF_S = 10.0  # After we were away ourselves, the time that a backlog gets to arrive before silence counts.


class Silence:
    """First subscribers are told, then the epochs that pass close as missing, and at last the night ends."""

    def __init__(
        self, sessions: Sessions, pipeline: Pipeline, announcer: Announcer, forget_after_s: float, now: float
    ) -> None:
        self._sessions, self._pipeline, self._announcer = sessions, pipeline, announcer
        self._forget_after_s = forget_after_s
        self._last_look, self._deaf_until = now, -math.inf

    def attend(self, sessions: list[Session], now: float, *, listening: bool) -> None:
        if now - self._last_look > _END_WAIT_S or not listening:
            self._deaf_until = now + _DEAF_S
        self._last_look, heard_before = now, now - _END_WAIT_S
        for session in sessions:
            if session.last_heard < heard_before:
                self._attend_to(session, now)

    def _attend_to(self, session: Session, now: float) -> None:
        hearing = now > self._deaf_until
        if session.end is not None or (hearing and now - session.last_heard > self._forget_after_s):
            self._sessions.end(session, State.WAITING)
        elif session.is_silent(now):
            if session.state is State.SCORING:
                self._announcer.state(session, State.NO_SIGNAL)
            if hearing:
                self._close_passed_epochs(session, now)

    def _close_passed_epochs(self, session: Session, now: float) -> None:
        timeline, epocher = session.timeline, session.epocher
        silent_s = min(now - session.last_heard - timeline.pace.interval_s - timeline.patience_s, LONGEST_JUMP_S)
        passed = math.floor((timeline.position / epocher.rate_hz + silent_s) / EPOCH_S)
        if silent_s > 0 and passed > epocher.epoch:
            self._pipeline.queue(session, epocher.skip_to(epocher.first_sample(passed)))
