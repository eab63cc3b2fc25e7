"""The failure policy of a live scorer: a part that fails is named once, and the night goes on."""

import logging

from streamsleep.errors import StreamsleepError

log = logging.getLogger(__name__)


class Failures:
    """The failures that have been reported, so that one which comes back with every chunk fills no log."""

    def __init__(self) -> None:
        self._reported: set[tuple[str, type]] = set()

    def report(self, part: str, error: Exception, consequence: str) -> None:
        if (part, type(error)) not in self._reported:
            self._reported.add((part, type(error)))
            cause = str(error) if isinstance(error, StreamsleepError) else " ".join(repr(error).split())[:300]
            log.warning("%s failed (%s); %s", part, cause.rstrip("."), consequence, exc_info=error)
