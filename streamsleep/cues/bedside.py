"""Connects the rule engine to the machine at the bedside: its speaker, its keyboard, and the webhook."""

import asyncio
import contextlib
import logging
import os
import select
import sys
from collections.abc import AsyncIterator, Callable, Sequence

from streamsleep.cues.engine import RuleEngine
from streamsleep.cues.options import CueOptions
from streamsleep.messages.commands import CancelAlarm
from streamsleep.messages.cue_events import AlarmsChanged, Marker, Trigger
from streamsleep.messages.events import Event
from streamsleep.messages.payloads import Json
from streamsleep.stream.clock import Clock
from streamsleep.tasks import background

log = logging.getLogger(__name__)

_KEYS_EVERY_S = 0.1  # A Windows console cannot be waited on.


@contextlib.asynccontextmanager
async def open_cues(
    options: CueOptions,
    clock: Clock,
    emit: Callable[[Event], None],
    *,
    earlier: Sequence[Trigger | Marker] = (),
    saved: Json | None = None,
) -> AsyncIterator[RuleEngine]:
    """The engine, which is closed when the block ends. What is not asked for is not imported."""
    player = call_webhook = None
    alarms_changed = asyncio.Event()

    def on_event(event: Event) -> None:
        if isinstance(event, AlarmsChanged):
            alarms_changed.set()
        elif call_webhook is not None and isinstance(event, Trigger) and event.kind == "alarm":
            call_webhook(event)
        emit(event)

    async with contextlib.AsyncExitStack() as stack:
        if options.webhook is not None:
            from streamsleep.cues.webhook import open_webhook

            call_webhook = await stack.enter_async_context(open_webhook(options.webhook))
        if options.ring or any(rule.sound is not None for rule in options.rules):
            from streamsleep.cues.audio.player import Player

            player = stack.enter_context(contextlib.closing(Player(options)))
            _announce_sounds(options)
        engine = RuleEngine(options, clock, on_event, earlier=earlier, saved=saved, player=player)
        if options.ring:
            await stack.enter_async_context(background(_stop_on_enter(engine, alarms_changed)))
        stack.push(lambda _, error, __: engine.close(crashed=error is not None))
        yield engine


def _announce_sounds(options: CueOptions) -> None:
    whose = f' for "{options.participant}"' if options.participant else ""
    for name, items in options.sounds.items():
        if len(items) > 1:
            log.info('the rule "%s" cues %d of %d sounds%s', name, sum(item.cued for item in items), len(items), whose)
    if not options.participant and any(isinstance(rule.cued, float) and rule.cued < 1 for rule in options.rules):
        log.warning("without --participant, the seed picks the same sounds for everybody")
    if options.is_silent:
        log.warning("with --speaker none, this machine plays no cue and rings no alarm")


async def _stop_on_enter(engine: RuleEngine, alarms_changed: asyncio.Event) -> None:
    while await alarms_changed.wait():
        alarms_changed.clear()
        # What was typed before it began to ring is read here, and does not count.
        if engine.ringing and _read_keys() is not None:
            log.info("press Enter to stop the alarm")
            while engine.ringing and not _read_keys():
                await asyncio.sleep(_KEYS_EVERY_S)
            for alarm in engine.ringing:
                engine.execute(CancelAlarm(alarm.id))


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
