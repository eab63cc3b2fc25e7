"""What the relay needs of a device."""

import logging
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Sequence

from streamsleep.stream.chunk import Chunk

log = logging.getLogger(__name__)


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

    _on_skin = True

    @abstractmethod
    def connection(self) -> AsyncGenerator[list[Chunk], None]:
        """Connect and yield samples, at positions from 0, until the link breaks.

        Raises StreamsleepError when the device cannot be reached, and OSError when it is lost.
        """

    def _report_contact(self, on_skin: bool) -> None:
        if on_skin and not self._on_skin:
            log.info("%s touches the skin again", self.name)
        elif self._on_skin and not on_skin:
            log.warning("%s reports no contact with the skin. Adjust the band.", self.name)
        self._on_skin = on_skin
