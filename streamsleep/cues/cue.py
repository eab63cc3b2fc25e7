"""A rule's cue in one session: which sound, real or sham, how loud, and none for a while after a disturbance."""

import math
import random
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from streamsleep.cues.options import CueOptions
from streamsleep.cues.playlist import Playlist
from streamsleep.cues.rules import Condition, Reading, Rule
from streamsleep.cues.volume import KEY_DB, Volume
from streamsleep.messages.cue_events import Action, Marker, Trigger
from streamsleep.messages.events import NightInfo
from streamsleep.stages import Stage

if TYPE_CHECKING:
    from streamsleep.cues.audio.player import Player

BY_HAND = "manual"  # The reason of a trigger.
_NOTICE_S = 0.02  # For a subscriber to get the trigger.
_BALANCED_BLOCKS = 10


def is_sham(share: float, seed: int | str, block: int) -> bool:
    """Of every ten blocks, that share is sham, in random order. Python keeps `random()` the same for a seed."""
    group, place = divmod(block, _BALANCED_BLOCKS)
    draw = random.Random(f"{seed}/{group}").random
    offset, *keys = (draw() for _ in range(_BALANCED_BLOCKS + 1))
    return (sorted(keys).index(keys[place]) + offset) / _BALANCED_BLOCKS < share


class Cue(Condition):
    """The condition of a rule that is no alarm, with its stimulus. One that only names a stage never backs off."""

    def __init__(
        self, rule: Rule, fired_at_s: Sequence[float], night: NightInfo, options: CueOptions, player: "Player | None"
    ) -> None:
        super().__init__(rule, fired_at_s)
        self._player = None if rule.sound is None else player
        self.notice_s = _NOTICE_S if self._player is None else self._player.notice_s
        # Another for each night, and the same after a restart.
        drawn = zlib.crc32(f"{night.device}/{night.session}/{round(night.start)}/{rule.name}".encode())
        self._seed = drawn if rule.seed is None else rule.seed
        self._sham_seed = f"{self._seed}/{options.participant}" if options.participant else self._seed
        self._is_inverted = options.invert if rule.invert is None else rule.invert
        self._is_silent = options.is_silent
        items = [item for item in options.sounds[rule.name] if item.cued] if self._player is not None else []
        # Sham cues have their own order, so that they use up no sound's turn.
        self._playlists = {sham: Playlist(items, self._seed, options.participant, sham) for sham in (False, True)}
        self.volume = Volume(rule)
        self.backoff_until_s = self.sounds_until_s = -math.inf
        self.disturbance = ""
        self.last: Trigger | None = None

    def go_on_from(self, earlier: Sequence[Trigger | Marker]) -> None:
        """Take up the order of the sounds, and a volume that was set by hand."""
        dropped = {record.cue for record in earlier if isinstance(record, Marker)}
        for record in (record for record in earlier if record.rule == self.rule.name):
            if isinstance(record, Trigger):
                self.last = record if self.count else None
                had_its_turn = record.sham or self._is_silent or (record.played and record.id not in dropped)
                if record.sound is not None and had_its_turn and self._player is not None:
                    self._playlists[bool(record.sham)].advance(record.sound)
            elif record.volume is not None:
                step_db = KEY_DB if record.action is Action.LOUDER else -KEY_DB
                self.volume.set_by_hand(min(record.volume, self.rule.max_volume), step_db)

    def read(self, reading: Reading, *, counts: bool = True) -> None:
        super().read(reading, counts=counts)
        if reading.stage in (Stage.W, Stage.UNS) and reading.stage not in self.rule.stages:
            self.back_off(reading.at_s, "awake" if reading.stage is Stage.W else "bad signal")

    def back_off(self, disturbed_s: float, cause: str) -> None:
        if self.rule.needs_samples:
            if disturbed_s + self.rule.backoff_s > self.backoff_until_s:
                self.backoff_until_s, self.disturbance = disturbed_s + self.rule.backoff_s, cause
            self.volume.reset()
        # One that was given by hand is meant, even for a sleeper who is awake.
        if self.last is None or self.last.reason != BY_HAND:
            self.hush(disturbed_s)

    def hush(self, at_s: float) -> None:
        self.sounds_until_s = min(self.sounds_until_s, at_s)
        if self._player is not None and self.last is not None:
            self._player.hush(self.last.id)

    def present(self, trigger_id: str, due: float | None) -> dict[str, Any]:
        """Play the cue that has just fired, at the Unix time `due` or at once. Returns those fields of its trigger."""
        rule, block = self.rule, (self.count - 1) // self.rule.block_cues
        fields: dict[str, Any] = {"inverted": True} if self._is_inverted else {}
        if not rule.needs_samples:
            return fields
        sham = rule.sham is not None and is_sham(rule.sham, self._sham_seed, block)
        fields |= {"sham": sham} | ({} if rule.sham is None else {"block": block, "seed": self._seed})
        if self._player is not None:
            item, volume = self._playlists[sham].next, self.volume.actual
            played = not sham and self._player.play(item.source, volume, trigger_id, due)
            fields |= {"played": played, "volume": round(volume, 4), "sound": item.name}
            self.sounds_until_s = self.last_fired_s + self._player.duration_s(item.source)
            if played or sham or self._is_silent:
                self._playlists[sham].advance(item.name)
                self.volume.rise(sham=sham)
        return fields

    def take_back(self, dropped: Trigger) -> None:
        self._playlists[False].take_back(str(dropped.sound))
