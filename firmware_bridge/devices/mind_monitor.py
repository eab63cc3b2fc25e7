"""A Muse through the Mind Monitor app, which sends OSC over UDP."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncGenerator

from firmware_bridge.decoders.arrival_rate import ArrivalRate
from firmware_bridge.decoders.mind_monitor import MindMonitorDecoder
from firmware_bridge.decoders.muse import LABELS
from firmware_bridge.device import Device
from firmware_bridge.devices.endpoint import parse_endpoint
from streamsleep.errors import StreamsleepError
from streamsleep.stream.chunk import Chunk

log = logging.getLogger(__name__)

_PORT = 5000
_POLL_S = 0.5
_LARGEST_DATAGRAM_BYTES = 65_535
_RECEIVE_BUFFER_BYTES = 4 << 20
_SENDER_PATIENCE_S = 5.0


class MindMonitor(Device):
    name = "Mind Monitor"
    labels = LABELS
    silence_limit_s = None

    def __init__(
        self, address: str | None, *, rate_hz: float | None = None, lan: bool = False, mark_off_skin: bool = True
    ) -> None:
        self._rate_hz, self._mark_off_skin = rate_hz, mark_off_skin
        self._endpoint = host, port = parse_endpoint(address, "0.0.0.0" if lan else "127.0.0.1", _PORT)
        if not lan and not (host == "localhost" or host.startswith("127.")):
            raise StreamsleepError(f"listening on {host} lets the network in. Add --lan to allow that.")
        self.silence_advice = (
            f"In the app, set the OSC target to this computer's address and port {port}, and start streaming."
            if lan
            else "Only this computer can reach the bridge: add --lan to let the phone in."
        )

    async def connection(self) -> AsyncGenerator[list[Chunk], None]:
        decoder, loop = MindMonitorDecoder(mark_off_skin=self._mark_off_skin), asyncio.get_running_loop()
        phone, last_heard, strangers = None, 0.0, False
        rate = ArrivalRate(self._rate_hz)
        with self._listen() as listener:
            while True:
                try:
                    async with asyncio.timeout(_POLL_S if rate.is_holding else None):
                        datagram, (sender, _) = await loop.sock_recvfrom(listener, _LARGEST_DATAGRAM_BYTES)
                except TimeoutError:
                    datagram, sender = b"", phone
                # Two phones would be shuffled into one signal. The same phone may come back with a new address.
                if phone not in (None, sender) and loop.time() - last_heard < _SENDER_PATIENCE_S:
                    if not strangers:
                        log.warning("ignoring %s, since %s streams here. Give each phone its own port.", sender, phone)
                    chunks, strangers = [], True
                elif chunks := decoder.feed(datagram):
                    phone, last_heard = sender, loop.time()
                self._report_contact(decoder.off_skin)
                self._report_battery(decoder.battery_percent)
                if chunks := rate.feed(chunks, loop.time()):
                    self._rate_hz = chunks[0].rate_hz
                yield chunks
                await asyncio.sleep(0)  # A socket that is never empty must not starve the sender.

    def _listen(self) -> socket.socket:
        listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        listener.setblocking(False)
        with contextlib.suppress(OSError):
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        try:
            listener.bind(self._endpoint)
        except OSError as error:
            listener.close()
            host, port = self._endpoint
            raise StreamsleepError(
                f"cannot listen for OSC on {host}:{port}: {error.strerror}. Choose another --port, here and in the app."
            ) from error
        log.info("listening for OSC on %s:%d", *self._endpoint)
        return listener
