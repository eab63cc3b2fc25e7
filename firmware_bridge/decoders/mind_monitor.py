"""The OSC messages of the Mind Monitor app (its Technical Manual)."""

import re
from collections.abc import Iterator

import numpy as np
from pythonosc.osc_message import OscMessage, ParseError

from firmware_bridge.decoders.contact import ContactFlags
from firmware_bridge.decoders.muse import LABELS, RATE_HZ
from streamsleep.stream.chunk import Chunk

_BUNDLE = b"#bundle\0"
_BUNDLE_HEADER_BYTES = 16
# The app lets its user put a prefix before /muse.
_EEG = re.compile(rb"((?:/[!-~]{1,64})?/eeg\0{1,4}),([fd]{4,16})\0")
_FOREHEAD = re.compile(rb"(?:/[!-~]{1,64})?/touching_forehead\0+,i\0\0(....)", re.DOTALL)
_HORSESHOE = re.compile(rb"((?:/[!-~]{1,64})?/horseshoe\0{1,4}),([fdi]{4})\0")
_BATTERY = re.compile(rb"((?:/[!-~]{1,64})?/batt\0{1,4}),(i{1,4})\0")  # First the charge, in hundredths of a percent.
_BAD_FIT = 4  # 1 is good, and 2 is medium.


class MindMonitorDecoder:
    """One message is one sample. There is no counter, so only a torn message is known to be lost."""

    def __init__(self, *, mark_off_skin: bool = True) -> None:
        self._band, self._fit = ContactFlags(len(LABELS), RATE_HZ), ContactFlags(len(LABELS), RATE_HZ)
        self._mark_off_skin = mark_off_skin
        self._position = 0
        self.battery_percent: float | None = None

    @property
    def off_skin(self) -> list[bool]:
        band, fit = self._band.off_skin(self._position), self._fit.off_skin(self._position)
        return [any(flags) for flags in zip(band, fit, strict=True)]

    def feed(self, datagram: bytes) -> list[Chunk]:
        chunks = []
        for message in _messages(datagram):
            if eeg := _EEG.match(message):
                if (values := _values(message, eeg[2], len(eeg[1]))) is not None:
                    chunks.append(Chunk(np.array(values)[:, np.newaxis], RATE_HZ, self._position))
                    if self._mark_off_skin:
                        self._band.mark(chunks[-1].samples, self._position)
                        self._fit.mark(chunks[-1].samples, self._position)
                self._position += 1
            elif forehead := _FOREHEAD.match(message):
                self._band.report([not any(forehead[1])] * len(LABELS), self._position)
            elif (horseshoe := _HORSESHOE.match(message)) and (
                fits := _values(message, horseshoe[2], len(horseshoe[1]))
            ):
                self._fit.report([fit >= _BAD_FIT for fit in fits], self._position)
            elif (battery := _BATTERY.match(message)) and (charge := _values(message, battery[2], len(battery[1]))):
                self.battery_percent = charge[0] / 100
        return chunks


def _messages(datagram: bytes) -> Iterator[bytes]:
    """Opens bundles here, since python-osc loops for ever on a negative size."""
    at = 0
    if not datagram.startswith(_BUNDLE):
        yield datagram
        return
    while at < len(datagram):
        if datagram.startswith(_BUNDLE, at):
            at += _BUNDLE_HEADER_BYTES
        elif datagram.startswith(_BUNDLE, at + 4):
            at += 4
        else:
            end = at + 4 + int.from_bytes(datagram[at : at + 4])
            yield datagram[at + 4 : end]
            at = end


def _values(message: bytes, tags: bytes, address_bytes: int) -> list[float] | None:
    # python-osc would fill a torn message up with zeros.
    tag_bytes = (len(tags) + 5) // 4 * 4
    if address_bytes % 4 or len(message) < address_bytes + tag_bytes + 4 * len(tags) + 4 * tags.count(b"d"):
        return None
    try:
        return OscMessage(message).params[: len(LABELS)]
    except ParseError:
        return None
