"""How much of a rule's cue the sleeper gets: real or sham, how loud, and none for a while after a disturbance."""

import math
import random
import zlib
from typing import TYPE_CHECKING, Any

from streamsleep.cues.rules import Rule
from streamsleep.messages.news import NightInfo

if TYPE_CHECKING:
    import numpy as np

    from streamsleep.cues.speaker import Speaker

_LOUDER_DB = 0.5
_BALANCED_BLOCKS = 10


def is_sham(share: float, seed: int, block: int) -> bool:
    """Of every ten blocks, that share is sham, in random order. Python keeps `random()` the same for a seed."""
    group, place = divmod(block, _BALANCED_BLOCKS)
    draw = random.Random(f"{seed}/{group}").random
    offset, *keys = (draw() for _ in range(_BALANCED_BLOCKS + 1))
    return (sorted(keys).index(keys[place]) + offset) / _BALANCED_BLOCKS < share


class Dose:
    def __init__(self, rule: Rule, night: NightInfo, speaker: "Speaker | None", sound: "np.ndarray | None") -> None:
        self._rule, self._speaker, self._sound = rule, speaker, sound
        # Another for each night, and the same after a restart.
        drawn = zlib.crc32(f"{night.device}/{night.session}/{round(night.start)}/{rule.name}".encode())
        self._seed = drawn if rule.seed is None else rule.seed
        self._volume = rule.volume
        self.paused_until_s = -math.inf

    def back_off(self, disturbed_s: float) -> None:
        self.paused_until_s = max(self.paused_until_s, disturbed_s + self._rule.backoff_s)
        self._volume = self._rule.volume
        if self._speaker is not None:
            self._speaker.hush(self)

    def give(self, count: int, due: float | None) -> dict[str, Any]:
        """Play the rule's cue number `count` at the Unix time `due`, or at once. Returns what its trigger tells."""
        rule, block = self._rule, (count - 1) // self._rule.block_cues
        sham = rule.sham is not None and is_sham(rule.sham, self._seed, block)
        told: dict[str, Any] = {"sham": sham} | ({} if rule.sham is None else {"block": block, "seed": self._seed})
        if self._speaker is not None and self._sound is not None:
            self._speaker.hush(self)  # Two sounds on top of each other would pass the ceiling.
            played = not sham and self._speaker.play(self._sound, self._volume, self, due)
            told |= {"played": played, "volume": round(self._volume, 4)}
            if played:
                self._volume = min(rule.max_volume, self._volume * 10 ** (_LOUDER_DB / 20))
        return told
