"""Rings an alarm on the scorer's own machine: through PortAudio, the system's player, or else the terminal's bell."""

import contextlib
import importlib
import logging
import shutil
import subprocess
import sys
import tempfile
import threading
import wave
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from streamsleep.cues.sounds import RATE_HZ, chime
from streamsleep.cues.speaker import Speaker
from streamsleep.errors import StreamsleepError

log = logging.getLogger(__name__)

_PLAYERS = ("afplay", "pw-play", "paplay", "aplay")
_CHIMES_TO_SWELL = 20

# Plays a sound to its end, and says whether that worked.
Way = Callable[[np.ndarray], bool]


class Ringer:
    """Works in threads of its own. `speaker` is the one that cues hold open, if any; else `name` chooses one."""

    def __init__(self, speaker: Speaker | None, name: str | None) -> None:
        self.works: bool | None = None  # Unknown until it has been tried.
        self._speaker, self._name = speaker, name
        self._quiet = threading.Event()
        self._quiet.set()
        # Here and not in a thread: its import turns stderr off for a moment, which would swallow our notices.
        with contextlib.suppress(ImportError, OSError):
            importlib.import_module("sounddevice")
        self._threads = [self._start(self._try_silently)]

    def ring(self, on: bool) -> None:
        if not on:
            self._quiet.set()
        elif self._quiet.is_set():
            self._quiet = threading.Event()
            self._threads = [self._threads[-1], self._start(partial(self._ring, self._quiet))]

    def close(self) -> None:
        self._quiet.set()
        for thread in self._threads:
            thread.join(5)

    @staticmethod
    def _start(job: Callable[[], None]) -> threading.Thread:
        (thread := threading.Thread(target=job, daemon=True)).start()
        return thread

    def _try_silently(self) -> None:
        with self._ways(threading.Event()) as ways:
            works = any(way(np.zeros(RATE_HZ // 20)) for way in ways)
        if not works:
            log.warning("this machine cannot play the alarm. Connect a speaker, or rely on the page or --webhook.")
        self.works = works

    def _ring(self, quiet: threading.Event) -> None:
        sound = chime()
        with self._ways(quiet) as ways:
            for number in count():
                volume = 0.1 + 0.8 * min(1, number / _CHIMES_TO_SWELL)
                if not any(way(sound * volume) for way in ways):
                    with contextlib.suppress(OSError):
                        print("\a", end="", file=sys.stderr, flush=True)
                    quiet.wait(len(sound) / RATE_HZ)
                if quiet.wait(0.05):
                    return

    @contextlib.contextmanager
    def _ways(self, quiet: threading.Event) -> Iterator[list[Way]]:
        with contextlib.ExitStack() as stack:
            ways: list[Way] = [_by_system]
            with contextlib.suppress(StreamsleepError):
                speaker = self._speaker or stack.enter_context(contextlib.closing(Speaker(self._name)))
                ways.insert(0, partial(_by_speaker, speaker, quiet))
            yield ways


def _by_speaker(speaker: Speaker, quiet: threading.Event, sound: np.ndarray) -> bool:
    if not speaker.play(sound, 1, quiet):
        return False
    if quiet.wait(len(sound) / RATE_HZ):
        speaker.hush(quiet)
    return True


def _by_system(sound: np.ndarray) -> bool:
    with contextlib.suppress(OSError, RuntimeError), tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "alarm.wav"))
        with wave.open(path, "wb") as file:
            file.setparams((1, 2, RATE_HZ, 0, "NONE", ""))
            file.writeframes((sound * 32767).astype("<i2").tobytes())
        if sys.platform == "win32":
            import winsound

            winsound.PlaySound(path, winsound.SND_FILENAME)
            return True
        for player in filter(None, map(shutil.which, _PLAYERS)):
            with contextlib.suppress(subprocess.SubprocessError):
                subprocess.run([player, path], stdin=subprocess.DEVNULL, capture_output=True, timeout=5, check=True)
                return True
    return False
