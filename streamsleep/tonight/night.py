"""Runs a night: the bridge, the scorer and the page, and in the morning the report."""

import asyncio
import logging
import sys
from contextlib import ExitStack, suppress
from dataclasses import replace

from streamsleep.cues.options import OFF, CueOptions
from streamsleep.errors import StreamsleepError
from streamsleep.formats.folders import default_folder
from streamsleep.live.app import run_live
from streamsleep.live.awake import staying_awake
from streamsleep.live.config import LiveConfig, LslOptions, OutputOptions
from streamsleep.messages.events import Event, SessionStarted, Sink
from streamsleep.phone.https import Https
from streamsleep.phone.invitation import latest_site, show_address
from streamsleep.phone.origins import allowed_origins
from streamsleep.publish.output import non_blocking_output
from streamsleep.scoring.bundle import SHIPPED, bundle_path
from streamsleep.tasks import background, within
from streamsleep.tonight.bridge import Bridge
from streamsleep.tonight.choosing import ChosenOptions
from streamsleep.tonight.contact_check import ContactCheck
from streamsleep.tonight.options import TonightOptions
from streamsleep.tonight.reports import MorningReports
from streamsleep.transport.address import BrokerAddress, parse_broker
from streamsleep.transport.tokens import load_tokens

log = logging.getLogger(__name__)

SAME_NIGHT_WITHIN_S = 30 * 60
_LATE_S = 20.0


class _FirstSignal(Sink):
    """Notes when the headband first delivers."""

    def __init__(self) -> None:
        self.came = asyncio.Event()

    def handle(self, event: Event) -> None:
        if isinstance(event, SessionStarted):
            self.came.set()


def run_night(
    chosen: ChosenOptions,
    *,
    as_json: bool,
    new_night: bool,
    unattended: bool,
    participant: str | None,
    exit_when_idle_s: float | None,
) -> None:
    options, signal = chosen.options, _FirstSignal()
    bridge = None if options.headband is None else Bridge(options)
    if bridge is not None:
        bridge.is_never_given_up = unattended
    config = _live_config(options, bridge, 0 if new_night else SAME_NIGHT_WITHIN_S, exit_when_idle_s)
    config = replace(config, participant=participant)  # Never remembered: tomorrow's sleeper may be another.
    store = options.store or default_folder()
    reports = MorningReports(str(config.device), store, options.reports or store / "reports")

    async def companion(_: BrokerAddress) -> None:
        async with background(*[bridge.keep_running()] if bridge else []):
            if not await within(_LATE_S, signal.came.wait()):
                _warn_of_waiting(options)
                await signal.came.wait()
            if bridge is not None:
                bridge.is_never_given_up = True
            await asyncio.to_thread(chosen.remember)
            await reports.run()

    with non_blocking_output(), ExitStack() as stack:
        _announce_alarm(options, config.cues)
        if options.model is not None and bundle_path(options.model) != SHIPPED:
            log.info("model: %s. `--model default` uses the shipped one for a night.", options.model)
        if bridge is not None:
            stack.enter_context(bridge)  # The headband connects while the model loads.
        sinks = [signal, ContactCheck(lambda: _show_code_again(config)), reports]
        with staying_awake():
            run_live(config, options.model, as_json=as_json, sinks=sinks, companion=companion)
        reports.report_the_rest()
        if reports.has_had_a_night:
            log.info("If you start again within %d minutes, this night goes on.", SAME_NIGHT_WITHIN_S // 60)


def _live_config(
    options: TonightOptions, bridge: Bridge | None, reopen_within_s: float, exit_when_idle_s: float | None
) -> LiveConfig:
    if options.https_key is not None and options.https_cert is None:
        raise StreamsleepError("--https-key needs its certificate too. Give it with --https-cert.")
    stream = LslOptions(name=str(options.lsl_stream), identity=options.lsl_id, rate_hz=options.rate)
    return LiveConfig(
        lsl=None if bridge else stream,
        source=bridge.source if bridge else None,
        device=options.device or options.headband,
        channels=options.channel,
        fallbacks=options.fallback,
        unit=options.unit,
        hop_s=options.hop,
        broker=None if options.broker is None else parse_broker(options.broker, options.ca_file),
        port=options.port,
        lan=options.lan,
        store=options.store or default_folder(),
        cues=CueOptions.parse(
            options.rules,
            options.alarm,
            webhook=options.webhook,
            ring=options.ring,
            speaker=options.speaker,
            events=options.events,
            invert=options.invert,
            slow_wave_threshold=options.slow_wave_threshold,
        ),
        outputs=OutputOptions(
            web=True,
            web_port=options.web_port,
            https=Https(options.https_cert, options.https_key) if options.https or options.https_cert else None,
            origins=allowed_origins(options.allow_origin),
            control=True,
            lsl_markers=options.lsl_markers,
            home_assistant=options.home_assistant,
        ),
        reopen_within_s=reopen_within_s,
        exit_when_idle_s=exit_when_idle_s,
    )


def _warn_of_waiting(options: TonightOptions) -> None:
    which = " ".join(filter(None, [options.headband, options.address, options.lsl_stream, options.lsl_id]))
    log.warning("still waiting for your headband (%s). For another, run `streamsleep tonight --choose`.", which)


def _show_code_again(config: LiveConfig) -> None:
    """The notices about contact may have pushed the first QR code off the screen."""
    if config.lan and sys.stderr.isatty():
        with suppress(StreamsleepError, OSError):
            show_address(latest_site(), load_tokens().control, sys.stderr)


def _announce_alarm(options: TonightOptions, cues: CueOptions) -> None:
    """A remembered alarm must not come as a surprise, nor a missing one."""
    if options.alarm not in (None, OFF):
        log.info("alarm: %s. `--alarm off` does without it for a night.", options.alarm)
    elif not any(rule.alarm for rule in cues.rules):
        log.info("no --alarm is given. Set an alarm on the page, or with --alarm 06:30-07:00.")
