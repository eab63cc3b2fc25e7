"""Plays the cues and rings the alarms on the scorer's own machine."""

import contextlib
import importlib
import logging
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import wave
from collections.abc import Iterator
from itertools import chain, count, takewhile
from pathlib import Path

import numpy as np

from streamsleep.cues.audio.sounds import RATE_HZ, chime, load_sounds
from streamsleep.cues.audio.speaker import Playback, Speaker
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import Source
from streamsleep.errors import StreamsleepError

log = logging.getLogger(__name__)

_SYSTEM_PLAYERS = ("afplay", "pw-play", "paplay", "aplay")
_CHIMES_TO_SWELL = 20
_CHECK_EVERY_S = 10.0
_CLOSING_S = 0.5
_STARTS_WITHIN_S = 1.0


class Player:
    """The one source of sound. No method waits: what is slow happens in the player's thread.

    Cues need PortAudio, whose output then stays open all night. An alarm falls back on the system's own player, and
    then on the terminal's bell. A night with neither never touches the sound system.
    """

    def __init__(self, options: CueOptions) -> None:
        self._options = options
        self._sounds = load_sounds(chain.from_iterable(options.sounds.values()))
        self.is_silent, self._rings = options.is_silent, options.ring and not options.is_silent
        self._speaker = Speaker(options.speaker) if self._sounds and not self.is_silent else None
        self._unconfirmed: list[tuple[Playback, float]] = []  # With the monotonic time by which each must start.
        self.can_ring: bool | None = None  # Unknown until it has been tried.
        self._has_alarm = self._is_ringing = self._is_closed = False
        self._changed = threading.Event()
        self._thread = threading.Thread(target=self._work, name="player", daemon=True)
        self._thread.start()

    @property
    def notice_s(self) -> float:
        """How long before it is due a cue must be handed over."""
        return 0.0 if self._speaker is None else self._speaker.notice_s

    @property
    def has_speaker(self) -> bool:
        """Whether cues can be heard at this moment."""
        return self._speaker is not None and self._speaker.is_open

    def duration_s(self, sound: Source) -> float:
        return len(self._sounds[sound]) / RATE_HZ

    def play(self, sound: Source, volume: float, owner: object, due: float | None) -> bool:
        """A rule's sound, at the Unix time `due` or at once. False if there is no speaker."""
        if self._speaker is None or (playback := self._speaker.play(self._sounds[sound], volume, owner, due)) is None:
            return False
        wait_s = 0.0 if due is None else max(0.0, due - time.time())
        self._unconfirmed.append((playback, time.monotonic() + wait_s + _STARTS_WITHIN_S))
        return True

    def take_dropped(self, *, closing: bool = False) -> list[object]:
        """The owners of sounds that were handed over and never began: too late, hushed, or lost with the speaker."""
        now_s = time.monotonic()
        waiting = [(playback, by_s) for playback, by_s in self._unconfirmed if not playback.played]
        self._unconfirmed = [(playback, by_s) for playback, by_s in waiting if now_s < by_s and not closing]
        dropped = [playback.owner for playback, by_s in waiting if now_s >= by_s or closing]
        for owner in dropped:
            self.hush(owner)
        return dropped

    def hush(self, owner: object) -> None:
        if self._speaker is not None:
            self._speaker.hush(owner)

    def prepare_to_ring(self) -> None:
        """Try the sound system with silence, and warn if it fails, while the user is still awake."""
        if self._rings and not self._has_alarm:
            # Here and not in the thread: its import turns stderr off for a moment, which would swallow our notices.
            with contextlib.suppress(Exception):  # The thread tries again, and has other ways.
                importlib.import_module("sounddevice")
            self._has_alarm = True
            self._changed.set()

    def ring(self, on: bool) -> None:
        if self._rings and on != self._is_ringing:
            self._is_ringing = on
            self._changed.set()

    def close(self) -> None:
        self._is_ringing, self._is_closed = False, True
        self._changed.set()
        self._thread.join(_CLOSING_S)

    def _work(self) -> None:
        while not self._is_closed:
            if self._speaker is not None:
                self._speaker.reopen_if_gone()
            if self._has_alarm and self.can_ring is None:
                self._try_silently()
            if self._is_ringing:
                self._ring()
            else:
                self._wait(_CHECK_EVERY_S)
        if self._speaker is not None:
            self._speaker.close()

    def _wait(self, seconds: float) -> None:
        """Or less, if the player is told anything meanwhile."""
        if not self._is_closed and self._changed.wait(seconds):
            self._changed.clear()

    def _try_silently(self) -> None:
        with self._alarm_speaker() as speaker:
            if speaker is None and self._options.speaker is not None:
                log.warning('cannot open the speaker "%s". The alarm tries the usual output.', self._options.speaker)
            works = self._sound(speaker, np.zeros(RATE_HZ // 20))
        if not works:
            log.warning("this machine cannot play the alarm. Connect a speaker, or rely on the page or --webhook.")
        self.can_ring = works

    def _ring(self) -> None:
        sound = chime()
        with self._alarm_speaker() as speaker:
            for number in takewhile(lambda _: self._is_ringing, count()):
                if not self._sound(speaker, sound * (0.1 + 0.8 * min(1, number / _CHIMES_TO_SWELL))):
                    with contextlib.suppress(OSError):
                        print("\a", end="", file=sys.stderr, flush=True)
                    self._wait(len(sound) / RATE_HZ)
                self._wait(0.05)

    @contextlib.contextmanager
    def _alarm_speaker(self) -> Iterator[Speaker | None]:
        """That of the cues, or else one that is open only meanwhile."""
        with contextlib.ExitStack() as stack:
            speaker = self._speaker
            with contextlib.suppress(StreamsleepError):
                speaker = speaker or stack.enter_context(contextlib.closing(Speaker(self._options.speaker)))
            yield speaker

    def _sound(self, speaker: Speaker | None, sound: np.ndarray) -> bool:
        """Play it to its end, and say whether that worked."""
        if speaker is None or not speaker.play(sound, 1, self):
            return _play_by_system(sound)
        self._wait(len(sound) / RATE_HZ)
        speaker.hush(self)
        return True


def _play_by_system(sound: np.ndarray) -> bool:
    with contextlib.suppress(OSError, RuntimeError), tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "alarm.wav"))
        with wave.open(path, "wb") as file:
            file.setparams((1, 2, RATE_HZ, 0, "NONE", ""))
            file.writeframes((sound * 32767).astype("<i2").tobytes())
        if sys.platform == "win32":
            import winsound

            winsound.PlaySound(path, winsound.SND_FILENAME)
            return True
        for player in filter(None, map(shutil.which, _SYSTEM_PLAYERS)):
            with contextlib.suppress(subprocess.SubprocessError):
                subprocess.run([player, path], stdin=subprocess.DEVNULL, capture_output=True, timeout=5, check=True)
                return True
    return False
