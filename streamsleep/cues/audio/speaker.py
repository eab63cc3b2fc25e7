"""Plays sounds through PortAudio, each from the sample at which it is due."""

import contextlib
import logging
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsleep.cues.audio.outputs import find_output, full_name, list_outputs, scan_again
from streamsleep.cues.audio.sounds import INSTALL, RATE_HZ, pink_noise, resample
from streamsleep.errors import StreamsleepError

log = logging.getLogger(__name__)

_LATENCY_S = 0.04  # The callback needs Python's lock, which scoring may hold for some milliseconds.
_BLOCK_FRAMES = 512
_open_speakers: set["Speaker"] = set()  # A new scan would close their streams.


@dataclass(eq=False)
class Playback:
    """A sound that was handed to the speaker. `played` counts its samples that have gone out."""

    samples: np.ndarray
    peak: float
    owner: object
    due_s: float | None  # On the audio clock. None is at once.
    played: int = 0
    is_hushed: bool = False


class Speaker:
    """An audio output that stays open, and plays silence between sounds. `name` is its number, or part of its name.

    A sound that could only start more than `latest_s` late is dropped, since a cue would land on the wrong phase.
    Sounds that overlap are turned down together, so that their mix is never louder than the loudest alone.
    """

    def __init__(self, name: str | None = None, *, latest_s: float = 0.05) -> None:
        try:
            import sounddevice
        except ImportError as error:
            raise StreamsleepError(f"playing a sound needs the extra `sound`. {INSTALL}") from error
        except OSError as error:
            raise StreamsleepError("playing a sound needs PortAudio. Install it: apt install libportaudio2") from error
        except Exception as error:  # Its PortAudioError, which cannot be named when its import fails.
            raise StreamsleepError(f"the sound system does not start: {error}. Check that it is running.") from error
        self._portaudio, self._wanted = sounddevice, name
        self._playing: list[Playback] = []
        self._has_audio_clock = True
        self._earliest_s, self._latest_s = 0.0, latest_s
        self._was_active = True
        try:
            self._open()
        except (sounddevice.PortAudioError, ValueError) as error:
            found = [f'"{output}"' for output in list_outputs(sounddevice)]
            remedy = f"Choose one of {', '.join(found)} with --speaker" if found else "Connect one"
            raise StreamsleepError(
                f"cannot open {f'the speaker {name}' if name else 'a speaker'}. {remedy}."
            ) from error

    @property
    def notice_s(self) -> float:
        """How long before it is due a sound must be handed over."""
        return self._latency_s + _BLOCK_FRAMES / self._rate_hz

    def play(self, sound: np.ndarray, volume: float, owner: object, due: float | None = None) -> Playback | None:
        """`due` is a Unix time. Returns at once, with None if the device has gone."""
        stream = self._stream
        if not stream.active:
            return None
        due_s = None if due is None else due - time.time() + (stream.time if self._has_audio_clock else time.time())
        samples = np.clip(resample(sound, RATE_HZ, self._rate_hz), -1, 1) * volume
        self._playing.append(playback := Playback(samples, float(np.abs(samples).max()), owner, due_s))
        return playback

    def hush(self, owner: object) -> None:
        """Fade out what the owner is playing, and drop what it has scheduled."""
        for playing in list(self._playing):
            playing.is_hushed |= playing.owner is owner

    @property
    def is_open(self) -> bool:
        return bool(self._stream.active)

    @property
    def is_busy(self) -> bool:
        return bool(self._playing) and self._stream.active

    def reopen_if_gone(self) -> None:
        if not (is_active := self._stream.active):
            if self._was_active:
                log.warning('the speaker "%s" has gone. Cues are silent until it is back.', self.name)
            self.close()
            with contextlib.suppress(self._portaudio.PortAudioError, ValueError):
                self._open()
                log.info('the speaker "%s" is back', self.name)
        self._was_active = is_active

    def close(self) -> None:
        self._stream.close()
        _open_speakers.discard(self)

    def _open(self) -> None:
        if not _open_speakers:
            scan_again()
        number = find_output(self._portaudio, self._wanted)
        device = self._portaudio.query_devices(number, "output")
        layout = {"device": number, "channels": min(2, device["max_output_channels"]), "dtype": "float32"}
        try:
            self._portaudio.check_output_settings(samplerate=RATE_HZ, **layout)
            self._rate_hz = RATE_HZ
        except self._portaudio.PortAudioError:
            self._rate_hz = device["default_samplerate"]
        stream = self._portaudio.OutputStream(
            self._rate_hz, _BLOCK_FRAMES, latency=_LATENCY_S, callback=self._fill, **layout
        )
        self.name, self._latency_s, self._playing = device["name"], stream.latency, []
        try:
            stream.start()
        except self._portaudio.PortAudioError:
            stream.close()
            raise
        self._stream = stream
        _open_speakers.add(self)
        if self._wanted and self._wanted.isdecimal():  # After the next scan its number may be another's.
            self._wanted = full_name(self._portaudio, device)

    def _fill(self, out: np.ndarray, frames: int, times: Any, _status: object) -> None:
        # Some of PortAudio's host APIs give no times.
        self._has_audio_clock = times.outputBufferDacTime > 0
        block_s = times.outputBufferDacTime if self._has_audio_clock else time.time() + self._latency_s
        out.fill(0)
        peaks = []
        for playing in list(self._playing):
            if not self._mix(playing, out, block_s):
                self._playing.remove(playing)
            if playing.played and playing.peak:
                peaks.append(playing.peak)
        if len(peaks) > 1:
            out *= max(peaks) / sum(peaks)
        # A null device takes samples as fast as they come, which would keep a core busy all night.
        now_s = time.monotonic()
        self._earliest_s = max(self._earliest_s, now_s - 0.5) + 0.999 * frames / self._rate_hz
        if self._earliest_s > now_s:
            time.sleep(self._earliest_s - now_s)

    def _mix(self, playing: Playback, out: np.ndarray, block_s: float) -> bool:
        """Returns whether there is more to come."""
        first = 0
        if not playing.played:
            wait_s = 0.0 if playing.due_s is None else playing.due_s - block_s
            if playing.is_hushed or wait_s < -self._latest_s:
                return False
            if (first := max(0, round(wait_s * self._rate_hz))) >= len(out):
                return True
        part = playing.samples[playing.played : playing.played + len(out) - first]
        playing.played += len(part)
        is_last = playing.is_hushed
        out[first : first + len(part)] += (part * np.linspace(1, 0, len(part)) if is_last else part)[:, None]
        return not is_last and playing.played < len(playing.samples)


def play_test_sound(name: str | None = None, volume: float = 0.1) -> str:
    """Play half a second of pink noise to its end, and return the device's name. Raises StreamsleepError."""
    with contextlib.closing(Speaker(name)) as speaker:
        speaker.play(pink_noise(0.5), volume, speaker)
        give_up = time.monotonic() + 10
        while speaker.is_busy and time.monotonic() < give_up:
            time.sleep(0.02)
        time.sleep(speaker.notice_s)
        if speaker.is_busy or not speaker.play(np.zeros(2), 0, speaker):
            raise StreamsleepError(f'the speaker "{speaker.name}" takes no sound. Choose another with --speaker.')
        return speaker.name
