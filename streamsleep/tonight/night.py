"""Runs a night: the bridge, the scorer and the page, and in the morning the report."""

import asyncio
import logging
import sys
from contextlib import ExitStack, suppress
from dataclasses import replace

from streamsleep.errors import StreamsleepError
from streamsleep.formats.folders import default_folder
from streamsleep.live.acting import choose_rules
from streamsleep.live.audience import Audience
from streamsleep.live.awake import staying_awake
from streamsleep.live.loop import first_to_end, run_until_signalled
from streamsleep.live.run import Settings, serve
from streamsleep.live.warm_up import load_live_model
from streamsleep.messages.topics import topic_level
from streamsleep.phone.https import Https
from streamsleep.phone.invitation import latest_site, show_address
from streamsleep.publish.terminal import choose_view
from streamsleep.sources.lsl import LslSource
from streamsleep.tonight.bridge import Bridge
from streamsleep.tonight.choices import Choices
from streamsleep.tonight.evening import Evening
from streamsleep.tonight.fitting import Fitting
from streamsleep.tonight.morning import Morning
from streamsleep.transport.address import BrokerAddress, parse_broker

log = logging.getLogger(__name__)

SAME_NIGHT_WITHIN_S = 30 * 60
_LATE_S = 20.0


def run_night(evening: Evening, *, as_json: bool, new_night: bool, exit_when_idle_s: float | None) -> None:
    choices = evening.choices
    store = choices.store or default_folder()
    morning = Morning(store, choices.reports or store / "reports")
    has_signal, audience = asyncio.Event(), _audience(choices)
    settings = Settings(
        audience,
        device=choices.device or (choices.headband or str(choices.lsl_stream)).lower(),
        store=store,
        reopen_within_s=0 if new_night else SAME_NIGHT_WITHIN_S,
        exit_when_idle_s=exit_when_idle_s,
        sinks=(Fitting(has_signal.set, lambda: _show_code_again(audience)), morning),
    )
    topic_level(str(settings.device))
    _announce_alarm(choices)
    with ExitStack() as stack:
        # The headband connects while the model loads.
        bridge = None if choices.headband is None else stack.enter_context(Bridge(choices))
        settings = replace(settings, lsl=_source(choices, bridge, str(settings.device)))
        stack.enter_context(staying_awake())

        async def look_after_the_night() -> None:
            await _wait_for_signal(has_signal, choices)
            if bridge is not None:
                bridge.has_delivered = True
            await asyncio.to_thread(evening.remember)
            await morning.greet_as_nights_end()

        async def companion(_: BrokerAddress) -> None:
            await first_to_end(look_after_the_night(), *([bridge.keep_running()] if bridge else []))

        run_until_signalled(
            lambda stop: serve(
                load_live_model(choices.model, "auto"), settings, choose_view(as_json=as_json), stop, companion
            )
        )
    morning.greet_the_rest()
    if morning.has_heard_a_night:
        log.info("If you start again within %d minutes, this night goes on.", SAME_NIGHT_WITHIN_S // 60)


async def _wait_for_signal(has_signal: asyncio.Event, choices: Choices) -> None:
    try:
        async with asyncio.timeout(_LATE_S):
            await has_signal.wait()
    except TimeoutError:
        which = " ".join(filter(None, [choices.headband, choices.address, choices.lsl_stream, choices.lsl_id]))
        log.warning("still waiting for your headband (%s). For another, run `streamsleep tonight --choose`.", which)
        await has_signal.wait()


def _source(choices: Choices, bridge: Bridge | None, device: str) -> LslSource:
    return LslSource(
        bridge.stream if bridge else str(choices.lsl_stream),
        device=device,
        identity=None if bridge else choices.lsl_id,
        channels=choices.channel,
        fallbacks=choices.fallback,
        unit=choices.unit,
        rate_hz=choices.rate,
        quiet=bridge is not None,
    )


def _audience(choices: Choices) -> Audience:
    if choices.https_key is not None and choices.https_cert is None:
        raise StreamsleepError("--https-key needs its certificate too. Give it with --https-cert.")
    return Audience(
        broker=None if choices.broker is None else parse_broker(choices.broker, choices.ca_file),
        port=choices.port,
        web_port=choices.web_port,
        lan=choices.lan,
        rules=choices.rules,
        home_assistant=choices.home_assistant,
        https=Https(choices.https_cert, choices.https_key) if choices.https or choices.https_cert else None,
        control=True,
        alarm=choices.alarm,
        webhook=choices.webhook,
        ring=choices.ring,
        speaker=choices.speaker,
        events=choices.events,
        invert=choices.invert,
    )


def _show_code_again(audience: Audience) -> None:
    """The notices about contact may have pushed the first QR code off the screen."""
    if audience.lan and sys.stderr.isatty():
        with suppress(StreamsleepError, OSError):
            show_address(latest_site(), audience.tokens.control, sys.stderr)


def _announce_alarm(choices: Choices) -> None:
    """A remembered alarm must not come as a surprise, nor a missing one."""
    rules = choose_rules(choices.rules, choices.alarm)
    if choices.alarm is not None:
        log.info("alarm: %s. `--alarm off` does without it for a night.", choices.alarm)
    elif not any(rule.alarm for rule in rules):
        log.info("no alarm is given. Set one on the page, or with --alarm 06:30-07:00.")
