"""A rule's cue in one session: real or sham, how loud, and none for a while after a disturbance."""

import math
import random
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from streamsleep.cues.rules import Condition, Reading, Rule
from streamsleep.messages.events import NightInfo
from streamsleep.stages import Stage

if TYPE_CHECKING:
    from streamsleep.cues.audio.player import Player

_NOTICE_S = 0.02  # For a subscriber to get the trigger.
_LOUDER_DB = 0.5
_BALANCED_BLOCKS = 10


def is_sham(share: float, seed: int, block: int) -> bool:
    """Of every ten blocks, that share is sham, in random order. Python keeps `random()` the same for a seed."""
    group, place = divmod(block, _BALANCED_BLOCKS)
    draw = random.Random(f"{seed}/{group}").random
    offset, *keys = (draw() for _ in range(_BALANCED_BLOCKS + 1))
    return (sorted(keys).index(keys[place]) + offset) / _BALANCED_BLOCKS < share


class Cue(Condition):
    """The condition of a rule that is no alarm, with its stimulus. One that only names a stage never backs off."""

    def __init__(self, rule: Rule, fired_at_s: Sequence[float], night: NightInfo, player: "Player | None") -> None:
        super().__init__(rule, fired_at_s)
        self._player = None if rule.sound is None else player
        self.notice_s = _NOTICE_S if self._player is None else self._player.notice_s
        # Another for each night, and the same after a restart.
        drawn = zlib.crc32(f"{night.device}/{night.session}/{round(night.start)}/{rule.name}".encode())
        self._seed = drawn if rule.seed is None else rule.seed
        self._volume = rule.volume
        self.paused_until_s = -math.inf

    def read(self, reading: Reading, *, counts: bool = True) -> None:
        super().read(reading, counts=counts)
        if reading.stage in (Stage.W, Stage.UNS) and reading.stage not in self.rule.stages:
            self.back_off(reading.at_s)

    def back_off(self, disturbed_s: float) -> None:
        if self.rule.needs_samples:
            self.paused_until_s = max(self.paused_until_s, disturbed_s + self.rule.backoff_s)
            self._volume = self.rule.volume
        if self._player is not None:
            self._player.hush(self)

    def present(self, due: float | None) -> dict[str, Any]:
        """Play the cue that has just fired, at the Unix time `due` or at once. Returns those fields of its trigger."""
        rule, block = self.rule, (self.count - 1) // self.rule.block_cues
        if not rule.needs_samples:
            return {}
        sham = rule.sham is not None and is_sham(rule.sham, self._seed, block)
        fields: dict[str, Any] = {"sham": sham} | ({} if rule.sham is None else {"block": block, "seed": self._seed})
        if self._player is not None and rule.sound is not None:
            self._player.hush(self)  # Two sounds on top of each other would pass the ceiling.
            played = not sham and self._player.play(rule.sound, self._volume, self, due)
            fields |= {"played": played, "volume": round(self._volume, 4)}
            if played:
                self._volume = min(rule.max_volume, self._volume * 10 ** (_LOUDER_DB / 20))
        return fields
