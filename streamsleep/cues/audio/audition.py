"""Plays the rules' own sounds at each of their volumes, for a sleeper who is still awake."""

import math
import time
from collections.abc import Sequence

from streamsleep.cues.audio.sounds import RATE_HZ, load_sounds
from streamsleep.cues.audio.speaker import Speaker
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import Rule
from streamsleep.cues.sound_list import Item
from streamsleep.cues.volume import KEY_DB, louder_by
from streamsleep.errors import StreamsleepError

_PATIENCE_S = 10.0


class Audition:
    """`steps` has a rule's name, a sound and a volume for each. Without `volumes` they rise to each rule's ceiling."""

    def __init__(self, options: CueOptions, sound: str | None = None, volumes: Sequence[float] = ()) -> None:
        self.steps: list[tuple[str, Item, float]] = []
        for rule in options.rules:
            items = options.sounds[rule.name]
            if item := next((item for item in items if item.name == sound or (item.cued and sound is None)), None):
                self.steps += [(rule.name, item, volume) for volume in _volumes(rule, volumes)]
        if not self.steps:
            raise StreamsleepError(f'no sound is named "{sound}". `streamsleep sounds list` prints their names.')
        self._sounds = load_sounds(Item(item.name, item.source) for _, item, _ in self.steps)
        self._speaker = None if options.is_silent else Speaker(options.speaker)

    def play(self, item: Item, volume: float) -> bool:
        """To its end, and as a cue is played. False with --speaker none."""
        if (speaker := self._speaker) is None:
            return False
        playback = speaker.play(sound := self._sounds[item.source], volume, self)
        give_up = time.monotonic() + len(sound) / RATE_HZ + _PATIENCE_S
        while speaker.is_busy and time.monotonic() < give_up:
            time.sleep(0.02)
        if playback is None or playback.played < len(playback.samples):
            raise StreamsleepError(f'the speaker "{speaker.name}" takes no sound. Choose another with --speaker.')
        time.sleep(speaker.notice_s)
        return True

    def close(self) -> None:
        if self._speaker is not None:
            self._speaker.close()


def _volumes(rule: Rule, asked: Sequence[float]) -> list[float]:
    if not all(volume <= rule.max_volume for volume in asked):
        raise StreamsleepError(f'the ceiling of the rule "{rule.name}" is {rule.max_volume:g}. Lower --volume.')
    below = math.ceil(20 * math.log10(rule.max_volume / rule.volume) / KEY_DB - 0.1)
    return list(asked) or [*(louder_by(rule.volume, step * KEY_DB) for step in range(below)), rule.max_volume]
