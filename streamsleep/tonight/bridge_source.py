"""The samples of the bridge that `tonight` started, as the scorer's source."""

import logging
import queue
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import IO

from streamsleep.errors import StreamsleepError
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.layout import choose_layout
from streamsleep.stream.montage import Montage, choose_montage
from streamsleep.transport.pipe import decode_line

log = logging.getLogger(__name__)

_MOST_WAITING_LINES = 6000  # Ten minutes.


class BridgeSource:
    """Its deliveries are stamped, as an LSL stream's are, so one night goes on through every restart of the bridge.

    `lsl_offset_s` gives LSL's clock less Unix time.
    """

    def __init__(
        self,
        device: str,
        channels: Sequence[str] = (),
        fallbacks: Sequence[str] = (),
        unit: str | None = None,
        lsl_offset_s: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self._device, self._channels, self._fallbacks, self._unit = device, channels, fallbacks, unit
        self._lsl_offset_s = lsl_offset_s
        self._lines: queue.Queue[bytes] = queue.Queue(_MOST_WAITING_LINES)
        self._is_stopped = False

    def read(self, pipe: IO[bytes]) -> None:
        """Take one process's output, until that process ends."""
        with pipe:
            for line in pipe:
                if line.endswith(b"\n") and not self._is_stopped:  # A crash may have torn the last one.
                    self._lines.put(line)

    def stop(self) -> None:
        self._is_stopped = True
        with suppress(queue.Full):
            self._lines.put_nowait(b"")

    def deliveries(self) -> Iterator[Delivery]:
        """Until stopped. A --channel that the headband lacks raises at bedtime, and is outwaited later."""
        names, montage, layout = None, None, None
        while (line := self._lines.get()) and not self._is_stopped:
            try:
                packet, stamps = decode_line(line)
            except (StreamsleepError, ValueError):
                continue  # Something printed it while the bridge's Python was starting.
            if packet.channels != names:
                names, montage = packet.channels, self._montage_of(packet.channels, at_bedtime=names is None)
                layout = montage and choose_layout(names, montage)
            if montage and layout:
                chunk = packet.chunk
                yield Delivery(
                    self._device,
                    replace(chunk, samples=chunk.samples[list(montage.rows)], unit=self._unit or chunk.unit),
                    montage.electrodes,
                    stamps=stamps,
                    clock_offset_s=self._lsl_offset_s(),
                    montage=montage,
                    layout=layout,
                    others=layout.other_rows(chunk.samples),
                )

    def _montage_of(self, names: Sequence[str], *, at_bedtime: bool) -> Montage | None:
        try:
            return choose_montage(names, self._channels, self._fallbacks)
        except StreamsleepError as error:
            if at_bedtime:
                raise
            log.warning("the headband came back with other channels, and is not scored: %s", error)
            return None
