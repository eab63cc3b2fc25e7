"""What the relay needs of a device."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Sequence

from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock

log = logging.getLogger(__name__)

_WARN_EVERY_S = 30.0  # A loose electrode's flag flickers.
_NEXT_NIGHT_S = 2 * 3600
_LOW_BATTERY_PERCENT = 60  # A rule of thumb: few headbands last much longer than a night when full.


class Device(ABC):
    name: str
    silence_advice: str
    """What to check when it is connected and sends nothing."""
    labels: Sequence[str] = ()
    """Known by the time the first chunk comes."""
    silence_limit_s: float | None = 10.0
    """After this long without a sample it is connected afresh. None where that cannot help."""
    counter_span: int = 1
    """Samples in one turn of its counter: the counter tells the length of a gap, but for whole turns."""

    _loose: Sequence[str] = ()
    _warned_at = -math.inf
    _battery_heard_at = -math.inf

    @abstractmethod
    def connection(self) -> AsyncGenerator[list[Chunk], None]:
        """Connect and yield samples, at positions from 0, until the link breaks.

        Raises StreamsleepError when the device cannot be reached, and OSError when it is lost.
        """

    def _report_contact(self, off_skin: Sequence[bool]) -> None:
        loose = [label for label, off in zip(self.labels, off_skin, strict=True) if off]
        if self._loose and not loose:
            log.info("%s touches the skin again", self.name)
            self._loose = ()
        elif loose and loose != self._loose and time.monotonic() - self._warned_at > _WARN_EVERY_S:
            log.warning("%s reports no contact with the skin at %s. Adjust the band.", self.name, ", ".join(loose))
            self._loose, self._warned_at = loose, time.monotonic()

    def _report_battery(self, percent: float | None) -> None:
        if percent is not None and 0 <= percent <= 100:
            self._tell_battery(f"{percent:.0f}%", is_low=percent < _LOW_BATTERY_PERCENT)

    def _tell_battery(self, charge: str, *, is_low: bool) -> None:
        """Only a night's first report is told, since that comes while the user is awake."""
        before, self._battery_heard_at = self._battery_heard_at, Clock().now()
        if self._battery_heard_at - before < _NEXT_NIGHT_S:
            return
        if is_low:
            log.warning("the headband's battery is low (%s), and may not last the night. Charge it first.", charge)
        else:
            log.info("the headband's battery is at %s", charge)
