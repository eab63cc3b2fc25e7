"""Labels, triggers, commands and events as LSL markers, one outlet for each device."""

import asyncio
import logging
import socket
from typing import Any

import orjson

from streamsleep.errors import printable
from streamsleep.messages.cue_events import Detection, Marker, Trigger
from streamsleep.messages.events import DeviceGone, DeviceStatus, Event, Labels, NightInfo, Sink
from streamsleep.messages.payloads import Json, label_json
from streamsleep.stream.clock import Clock
from streamsleep.transport.lsl import load_pylsl

log = logging.getLogger(__name__)

_MOST_OUTLETS = 16  # liblsl has 32 ports for all the outlets of a machine.
_LINGER_S = 1.0


class MarkerSink(Sink):
    """Publishes labels, triggers and detections as LSL markers, stamped on the EEG's clock."""

    def __init__(self, clock: Clock, *, lan: bool) -> None:
        self._clock, self._pylsl = clock, load_pylsl(lan=lan)
        self._outlets: dict[str, Any] = {}
        self._gone: dict[str, None] = {}
        self._nights: dict[str, NightInfo] = {}

    def handle(self, event: Event) -> None:
        match event:
            case DeviceStatus(device):
                self._gone.pop(device, None)
                self._outlet(device)  # Before the first label, so that a recorder can list it.
            case Labels(night, labels):
                self._nights[night.device] = night
                for label in labels:
                    self._push(label_json(night, label), label.onset_s)
            case Trigger():
                is_placed = event.sound is not None or event.reason not in ("stage", "deadline")
                self._push(event.to_json(), event.at_s if is_placed else None)
            case Marker():
                self._push(event.to_json(), event.at_s)
            case Detection():
                self._push(event.to_json(), event.sighting.event.onset_s)
            case DeviceGone(device):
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
            return self._pylsl.local_clock() - self._clock.time() + night.time_of(at_s)
        return night.lsl_start + at_s

    def _push(self, message: Json, at_s: float | None) -> None:
        if (outlet := self._outlet(device := message["device"])) is not None:
            outlet.push_sample([orjson.dumps(message).decode()], self._stamp(device, at_s))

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
