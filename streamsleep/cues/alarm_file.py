"""Keeps the alarms beside the night store, so that a scorer that crashed still rings."""

import json
import logging
import time
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from streamsleep.cues.alarms import TOO_LATE_S, Alarm, AlarmClock
from streamsleep.formats.output import replacing

log = logging.getLogger(__name__)

_VERSION = 1


class AlarmFile:
    """Scorers that share a folder each take the first file that no living scorer holds. Never raises."""

    def __init__(self, folder: Path | None) -> None:
        self._path: Path | None = None
        self._has_warned = False
        for number in count() if folder is not None else ():
            self._lock = FileLock(f"{folder}/alarms-{number}.lock", timeout=0, mode=0o600, thread_local=False)
            try:
                self._lock.acquire()
            except Timeout:
                continue
            except OSError as error:
                self._warn(error)
            else:
                self._path = Path(self._lock.lock_file).with_suffix(".json")
            break

    def restore(self, alarms: AlarmClock) -> None:
        if self._path is None or not self._path.exists():
            return
        try:
            saved, now = json.loads(self._path.read_bytes()), time.time()
            if saved["version"] == _VERSION:
                # Only after a crash is a deadline that has passed still worth ringing for.
                since = now - TOO_LATE_S if saved["running"] else now
                alarms.restore([alarm for alarm in saved["alarms"] if alarm["deadline"] > since])
        except (OSError, ValueError, KeyError, TypeError):
            log.warning("cannot read the alarms in %s. Set the alarm again if you had changed it.", self._path)

    def save(self, alarms: Iterable[Alarm], *, running: bool = True) -> None:
        if self._path is None:
            return
        saved = [alarm.save() for alarm in alarms]
        try:
            if saved:
                with replacing(self._path) as file:
                    file.write(json.dumps({"version": _VERSION, "running": running, "alarms": saved}).encode())
            else:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            self._warn(error)

    def close(self, alarms: Iterable[Alarm]) -> None:
        """Keeps what a person has set. A cancellation ends here: whoever asks for the alarm again means it."""
        self.save([alarm for alarm in alarms if alarm.is_pending and alarm.set_at is not None], running=False)
        if self._path is not None:
            self._lock.release()

    def _warn(self, error: OSError) -> None:
        if not self._has_warned:
            log.warning("a change to an alarm will not survive a restart: %s", error.strerror)
        self._has_warned = True
