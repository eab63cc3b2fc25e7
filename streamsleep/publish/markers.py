"""Labels, triggers and events as LSL markers, one outlet for each device."""

import asyncio
import logging
import socket
import time
from typing import Any

import orjson

from streamsleep.errors import printable
from streamsleep.messages.news import NightInfo, Sink, Status, Update, label_json
from streamsleep.transport.lsl import load_pylsl

log = logging.getLogger(__name__)

_MOST_OUTLETS = 16  # liblsl has 32 ports for all the outlets of a machine.
_LINGER_S = 1.0


class MarkerSink(Sink):
    def __init__(self, *, lan: bool) -> None:
        self._pylsl = load_pylsl(lan=lan)
        self._outlets: dict[str, Any] = {}
        self._gone: dict[str, None] = {}
        self._nights: dict[str, NightInfo] = {}

    def status(self, status: Status) -> None:
        self._gone.pop(status.device, None)
        self._outlet(status.device)  # Before the first label, so that a recorder can list it.

    def update(self, update: Update) -> None:
        night = self._nights[update.night.device] = update.night
        for label in update.labels:
            self._push(label_json(night, label), self._stamp(night.device, label.onset_s))

    def trigger(self, message: dict[str, Any]) -> None:
        is_on_wave = message["reason"] not in ("stage", "deadline")
        self._push(message, self._stamp(message["device"], message["at_s"] if is_on_wave else None))

    def event(self, message: dict[str, Any]) -> None:
        self._push(message, self._stamp(message["device"], message["onset_s"]))

    def forget(self, device: str) -> None:
        self._nights.pop(device, None)
        # An outlet discards what it has not sent yet, so it stays until its place is needed.
        if self._outlets.get(device) is None:
            self._outlets.pop(device, None)
        else:
            self._gone[device] = None

    async def close(self) -> None:
        if any(outlet.have_consumers() for outlet in self._outlets.values() if outlet is not None):
            await asyncio.sleep(_LINGER_S)
        self._outlets.clear()

    def _stamp(self, device: str, at_s: float | None) -> float:
        """A moment of the device's night on the EEG's clock, or else the present one."""
        if at_s is None or (night := self._nights.get(device)) is None:
            return self._pylsl.local_clock()
        if night.lsl_start is None:
            return self._pylsl.local_clock() - time.time() + night.time_of(at_s)
        return night.lsl_start + at_s

    def _push(self, message: dict[str, Any], stamp: float) -> None:
        if (outlet := self._outlet(message["device"])) is not None:
            outlet.push_sample([orjson.dumps(message).decode()], stamp)

    def _outlet(self, device: str) -> Any:
        if device not in self._outlets:
            if len(self._outlets) >= _MOST_OUTLETS and self._gone:
                oldest = next(iter(self._gone))
                del self._gone[oldest], self._outlets[oldest]
            self._outlets[device] = self._open(device)
        return self._outlets[device]

    def _open(self, device: str) -> Any:
        if sum(outlet is not None for outlet in self._outlets.values()) >= _MOST_OUTLETS:
            if len(self._outlets) == _MOST_OUTLETS:
                log.warning("only the first %d devices get LSL markers", _MOST_OUTLETS)
            return None
        # A recorder finds a stream again by a query that quotes its name and source id.
        name = "streamsleep-" + printable(device).replace("'", "’")
        try:
            info = self._pylsl.StreamInfo(name, "Markers", 1, 0.0, "string", f"{name}@{socket.gethostname()}")
            return self._pylsl.StreamOutlet(info)
        except RuntimeError as error:
            log.warning('cannot open LSL markers for "%s": %s', device, error)
            return None
