"""Labels for a person or a pipe: JSON lines, plain lines, or a live view."""

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import orjson

from streamsleep.errors import printable
from streamsleep.messages.cue_events import Action, Marker, Trigger
from streamsleep.messages.events import DeviceGone, DeviceStatus, Event, Labels, NightInfo, Sink, State
from streamsleep.messages.payloads import label_json
from streamsleep.stages import Label, Stage

log = logging.getLogger(__name__)

_PRINT_EVERY_S = 60.0  # For cues on a wave, which come every few seconds.


class Lines(Sink):
    """Prints a line for each label, and unless they are JSON, for each change of status."""

    def __init__(self, *, as_json: bool) -> None:
        self._as_json = as_json
        self._states: dict[str, State] = {}
        self._channels: dict[str, str] = {}

    def handle(self, event: Event) -> None:
        match event:
            case Labels(night, labels) if labels:
                _print([self._line(night, label) for label in labels])
            case DeviceStatus(device, state) if not self._as_json and self._states.get(device) != state:
                self._states[device] = state
                _print([printable(f"{_time_of_day(event.time)}  {device}  {state}").encode()])
            case DeviceGone(device):
                self._states.pop(device, None)
                self._channels.pop(device, None)

    def _line(self, night: NightInfo, label: Label) -> bytes:
        if self._as_json:
            return orjson.dumps(label_json(night, label))
        if label.status == "provisional" and self._channels.setdefault(night.device, label.channel) != label.channel:
            self._channels[night.device] = label.channel
            log.info('"%s" is now scored on %s', night.device, label.channel)
        clock = _time_of_day(night.time_of(label.onset_s))
        detail = label.quality if label.stage is Stage.UNS else f"{label.confidence:.0%}"
        line = f"{clock}  {night.device}  epoch {label.epoch:<4} {label.stage:<3} {detail:>4}  {label.status}"
        return printable(line).encode()


class TriggerNotices(Sink):
    """Logs the rules that fire and the experimenter's commands, and nothing that tells sham from real."""

    def __init__(self) -> None:
        self._logged_at: dict[str, float] = {}

    def handle(self, event: Event) -> None:
        if isinstance(event, Marker) and event.action is not Action.CUE_DROPPED:
            log.info('marker for "%s": %s', event.device, event.label)
        if not isinstance(event, Trigger) or event.reason == "manual":
            return
        why = event.stage or "its deadline"
        if event.kind == "alarm":
            log.info('the alarm "%s" rings for "%s" (%s)', event.rule, event.device, why)
        elif event.reason == "stage" or event.time - self._logged_at.get(event.rule, -math.inf) > _PRINT_EVERY_S:
            self._logged_at[event.rule] = event.time
            log.info('the rule "%s" fires for "%s" (%s, cue %d)', event.rule, event.device, why, event.count)


@contextmanager
def open_view(*, as_json: bool, note: str = "") -> Iterator[Sink]:
    """`note` stands beside each device's name in the live view."""
    if as_json or not sys.stdout.isatty():
        yield Lines(as_json=as_json)
    else:
        from streamsleep.publish.live_view import LiveView

        with LiveView(note).drawing() as view:
            yield view


def _print(lines: list[bytes]) -> None:
    """As UTF-8 whatever the locale, and in one piece, since each piece wakes the thread that writes."""
    sys.stdout.buffer.write(b"\n".join(lines) + b"\n")


def _time_of_day(unix_s: float) -> str:
    return time.strftime("%H:%M:%S", time.localtime(unix_s))
