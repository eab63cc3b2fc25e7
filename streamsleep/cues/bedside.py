"""What one scorer does with its alarms beyond announcing them: it keeps them on disk, rings, and calls the webhook."""

import contextlib
import logging
import os
import select
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from streamsleep.cues.alarm_file import AlarmFile
from streamsleep.cues.firing import Firings, Message, TriggerSink
from streamsleep.cues.rules import Rule
from streamsleep.cues.times import local_time

if TYPE_CHECKING:
    from streamsleep.cues.ringer import Ringer
    from streamsleep.cues.webhook import Webhook

log = logging.getLogger(__name__)


class BedsideSink(TriggerSink):
    """`make_ringer` is called when the first alarm is set, so a night without one never touches the sound system."""

    def __init__(
        self,
        rules: Sequence[Rule],
        firings: Firings,
        announce: Callable[[Message], None],
        announce_alarms: Callable[[Message], None],
        *,
        folder: Path | None,
        make_ringer: "Callable[[], Ringer] | None",
        webhook: "Webhook | None",
    ) -> None:
        def on_trigger(message: Message) -> None:
            announce(message)
            if message["kind"] == "alarm" and webhook is not None:
                webhook.call(message)

        super().__init__(rules, firings, on_trigger, lambda news: announce_alarms(news | {"rings_on": self._rings_on}))
        self._make_ringer, self._has_webhook = make_ringer, webhook is not None
        self._ringer: Ringer | None = None
        self._rings_on: list[str] = []
        self._was_ringing = False
        self._file = AlarmFile(folder)
        self._file.restore(self.alarms)
        for name, deadline, is_pending in {(a.rule.name, a.deadline, a.is_pending) for a in self.alarms if not a.rang}:
            log.info('the alarm "%s" %s %s', name, "rings by" if is_pending else "is off for", local_time(deadline))

    def tick(self) -> None:
        if self._ringer is None and self._make_ringer is not None and any(self.alarms):
            self._ringer = self._make_ringer()
        able = {"machine": self._ringer is not None and self._ringer.works, "webhook": self._has_webhook}
        if (rings_on := [name for name, can in able.items() if can]) != self._rings_on:
            self._rings_on = rings_on
            self.alarms.changed |= {alarm.device for alarm in self.alarms}
        self._ring_overdue()
        if self.alarms.changed:
            self._file.save(self.alarms)
        self._announce_changes()
        if self._ringer is not None:
            self._attend_to_ringing(self._ringer)

    def close(self) -> None:
        if self._ringer is not None:
            self._ringer.close()
        self._file.close(self.alarms)
        for name, clock in {(alarm.rule.name, local_time(alarm.deadline)) for alarm in self.alarms if alarm.is_pending}:
            log.warning('the alarm "%s" is not due until %s; only a page that stays open will ring it', name, clock)

    def _attend_to_ringing(self, ringer: "Ringer") -> None:
        ringing = self.ringing
        # What was typed before it began to ring is read, and does not count.
        pressed = _read_keys() if ringing else None
        if pressed is not None and not self._was_ringing:
            log.info("press Enter to stop the alarm")
        elif pressed:
            for alarm in ringing:
                self.alarms.change(alarm, stopped=True)
            log.info("the alarm is stopped")
            ringing = []
        self._was_ringing = bool(ringing)
        ringer.ring(self._was_ringing)


def _read_keys() -> bool | None:
    """Whether Enter has been pressed, or None if there is no terminal to ask."""
    pressed = False
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            import msvcrt

            while msvcrt.kbhit():
                pressed |= msvcrt.getwch() == "\r"
            return pressed
        if os.tcgetpgrp(0) == os.getpgrp():  # A background job that reads the terminal is suspended.
            while select.select([0], [], [], 0)[0] and os.read(0, 4096):
                pressed = True
            return pressed
    return None
