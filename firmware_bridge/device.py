"""What the relay needs of a device."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Sequence

from streamsleep.stream.chunk import Chunk

log = logging.getLogger(__name__)

_WARN_EVERY_S = 30.0  # A loose electrode's flag flickers.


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
