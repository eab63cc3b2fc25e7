"""How loud a rule's next cue is."""

from streamsleep.cues.rules import Rule

KEY_DB = 3.0  # One press of louder or quieter.
SOFTEST = 0.001
_RISE_DB = 0.5


def louder_by(volume: float, decibels: float) -> float:
    return volume * 10 ** (decibels / 20)


class Volume:
    """Starts soft and rises with each real cue, up to the rule's ceiling or to the level that a person has set."""

    def __init__(self, rule: Rule) -> None:
        self._start, self._ceiling = rule.volume, rule.max_volume
        self._real = self._all = 0  # Cues since it was last at its start.

    @property
    def actual(self) -> float:
        return self._after(self._real)

    @property
    def blinded(self) -> float:
        """What it would be if no cue were sham. The actual one stands still in a sham block, and so gives it away."""
        return self._after(self._all)

    def rise(self, *, sham: bool) -> None:
        self._real, self._all = self._real + (not sham), self._all + 1

    def reset(self) -> None:
        self._real = self._all = 0

    def set_by_hand(self, level: float, decibels: float) -> None:
        """The start moves by the same step, so the change outlasts an arousal."""
        self._start, self._ceiling = max(SOFTEST, min(level, louder_by(self._start, decibels))), level

    def _after(self, cues: int) -> float:
        return min(self._ceiling, louder_by(self._start, min(cues * _RISE_DB, 100)))
