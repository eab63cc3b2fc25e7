"""Labels for a person or a pipe: JSON lines, plain lines, or a live view."""

import logging
import os
import queue
import sys
import threading
import time
from typing import TextIO

import orjson

from streamsleep.errors import printable
from streamsleep.messages.news import NightInfo, State, Status, Update, label_json
from streamsleep.publish.view import View
from streamsleep.stages import Label, Stage

log = logging.getLogger(__name__)

_MOST_UNREAD = 100_000
_PARTING_S = 5.0


class Lines(View):
    """Written by a thread of their own: a reader that stalls or leaves must not stop the night."""

    def __init__(self, stream: TextIO, *, as_json: bool) -> None:
        self._descriptor, self._as_json = stream.fileno(), as_json
        self._unread: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._states: dict[str, State] = {}
        self._channels: dict[str, str] = {}
        self._writer = threading.Thread(target=self._write_all, daemon=True)
        self._writer.start()

    def __exit__(self, *_: object) -> None:
        self._unread.put(None)
        unread = -1
        while self._writer.is_alive() and unread != (unread := self._unread.qsize()):
            self._writer.join(_PARTING_S)

    def update(self, update: Update) -> None:
        if update.labels:  # In one piece, since each piece wakes the writer.
            self._put(b"\n".join(self._line(update.night, label) for label in update.labels))

    def status(self, status: Status) -> None:
        if not self._as_json and self._states.get(status.device) != status.state:
            self._states[status.device] = status.state
            self._put(printable(f"{time.strftime('%H:%M:%S')}  {status.device}  {status.state}").encode())

    def forget(self, device: str) -> None:
        self._states.pop(device, None)
        self._channels.pop(device, None)

    def _line(self, night: NightInfo, label: Label) -> bytes:
        if self._as_json:
            return orjson.dumps(label_json(night, label))
        if label.status == "provisional":
            self._note_channel(night.device, label.channel)
        clock = time.strftime("%H:%M:%S", time.localtime(night.time_of(label.onset_s)))
        detail = label.quality if label.stage is Stage.UNS else f"{label.confidence:.0%}"
        line = f"{clock}  {night.device}  epoch {label.epoch:<4} {label.stage:<3} {detail:>4}  {label.status}"
        return printable(line).encode()

    def _note_channel(self, device: str, channel: str) -> None:
        if self._channels.setdefault(device, channel) != channel:
            self._channels[device] = channel
            log.info('"%s" is now scored on %s', device, channel)

    def _put(self, line: bytes) -> None:
        if self._unread.qsize() < _MOST_UNREAD:
            self._unread.put(line + b"\n")

    def _write_all(self) -> None:
        while (line := self._unread.get()) is not None:
            try:
                while line:
                    line = line[os.write(self._descriptor, line) :]
            except OSError:
                continue


def choose_view(*, as_json: bool, note: str = "") -> View:
    """`note` stands beside each device's name in the live view."""
    if as_json or not sys.stdout.isatty():
        return Lines(sys.stdout, as_json=as_json)
    from streamsleep.publish.live_view import LiveView

    return LiveView(note)
