"""The sink for `--events`, and for the rules that follow the waveform."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamsleep.cues.firing import (
    Firings,
    Message,
    reading_of,
    readings_of,
    restore_watches,
    save_watches,
    watches_for,
)
from streamsleep.cues.rules import Rule
from streamsleep.cues.sleeper import Outputs, Sleeper
from streamsleep.cues.sounds import pink_noise, read_sound
from streamsleep.dsp.kernel_loading import loading_kernels
from streamsleep.messages.news import NightInfo, Nowcast, Signal, Sink, State, Status, Update
from streamsleep.sleep.events.detector import EventDetector
from streamsleep.sleep.events.phase import PhasePredictor
from streamsleep.stream.chunk import Chunk

if TYPE_CHECKING:
    from streamsleep.cues.speaker import Speaker


class WaveSink(Sink):
    """`announce` gets each `trigger` message. With `announce_event`, events are published and stored."""

    def __init__(
        self,
        rules: Sequence[Rule],
        firings: Firings,
        announce: Callable[[Message], None],
        announce_event: Callable[[Message], None] | None = None,
        *,
        speaker: "Speaker | None" = None,
        invert: bool = False,
        now: Callable[[], float] = time.time,
    ) -> None:
        self._rules, self._firings, self._invert = [rule for rule in rules if rule.needs_samples], firings, invert
        self._sleepers: dict[str, Sleeper] = {}
        self._unsaved: list[Message] = []  # Until the next tick, so that no cue waits for the disk.

        def keeping(publish: Callable[[Message], None]) -> Callable[[Message], None]:
            def keep_and_publish(message: Message) -> None:
                self._unsaved.append(message)
                publish(message)

            return keep_and_publish

        sounds = {
            rule.name: read_sound(rule.sound) if isinstance(rule.sound, Path) else pink_noise()
            for rule in self._rules
            if rule.sound is not None
        }
        self._outputs = Outputs(keeping(announce), announce_event and keeping(announce_event), speaker, sounds, now)
        with loading_kernels():
            _compile()

    def wants_samples(self, device: str) -> bool:
        return self._outputs.event is not None or any(rule.applies_to(device) for rule in self._rules)

    def samples(self, signal: Signal) -> None:
        self._sleeper(signal.night).hear(signal)

    def update(self, update: Update) -> None:
        if (readings := readings_of(update)) and self.wants_samples(update.night.device):
            sleeper = self._sleepers.get(update.night.device)
            # The end of a night that a crash left open may be told while the next one runs.
            if sleeper is not None and sleeper.night.session != update.night.session:
                return
            for reading in readings:
                self._sleeper(update.night).close_epoch(reading, is_newest=reading is readings[-1])

    def nowcast(self, nowcast: Nowcast) -> None:
        if (sleeper := self._sleepers.get(nowcast.night.device)) is not None:
            sleeper.read(reading_of(nowcast))

    def status(self, status: Status) -> None:
        if status.state is not State.SCORING and (sleeper := self._sleepers.get(status.device)) is not None:
            sleeper.stop(for_good=status.state is not State.NO_SIGNAL)

    def tick(self) -> None:
        unsaved, self._unsaved = self._unsaved, []
        for message in unsaved:
            if "rule" in message:
                self._firings.write(message)
            elif message["status"] == "complete":
                self._firings.write_event(message)

    def forget(self, device: str) -> None:
        if (sleeper := self._sleepers.pop(device, None)) is not None:
            sleeper.stop(for_good=True)

    def snapshot(self, device: str) -> Message:
        """What another scorer needs to repeat no cue, as JSON values. It learns the thresholds anew."""
        sleeper = self._sleepers.get(device)
        return save_watches(None, []) if sleeper is None else save_watches(sleeper.night, sleeper.watches)

    def restore(self, night: NightInfo, snapshot: Message) -> None:
        restore_watches(night, self._sleeper(night).watches, snapshot)

    def close(self) -> None:
        self.tick()

    def _sleeper(self, night: NightInfo) -> Sleeper:
        sleeper = self._sleepers.get(night.device)
        if sleeper is None or (sleeper.night.session, sleeper.night.start) != (night.session, night.start):
            self.forget(night.device)
            watches = watches_for(self._rules, night, self._firings)
            sleeper = self._sleepers[night.device] = Sleeper(night, watches, self._outputs, invert=self._invert)
        sleeper.night = night
        return sleeper


def _compile() -> None:
    """Now, and not while the first wave of the night waits."""
    detector = EventDetector(100)
    detector.push(Chunk(np.zeros((1, 100)), 100, 0))
    PhasePredictor(detector.frames).next_at(0, 1, 0, 0)
