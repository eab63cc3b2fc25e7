"""The order in which a rule's sounds are played."""

from collections.abc import Sequence

from streamsleep.cues.sound_list import Item, shuffled


class Playlist:
    """Gives every item once, in shuffled order, and then shuffles again.

    Its whole state is the names that it has given, so stored triggers bring it back after a restart.
    """

    def __init__(self, items: Sequence[Item], *seed: object) -> None:
        self._items, self._seed = {item.name: item for item in items}, seed
        self._given: list[str] = []
        self._left = self._next_round()

    @property
    def next(self) -> Item:
        return self._items[self._left[0]]

    def advance(self, name: str) -> None:
        """A name that is not due, since the list was edited, changes nothing."""
        if name in self._left:
            self._given.append(name)
            self._left.remove(name)
        if not self._left:
            self._left = self._next_round()
            if self._left[0] == name:  # Never the same twice in a row.
                self._left.reverse()

    def take_back(self, name: str) -> None:
        """It never sounded, so it is due again."""
        given = self._given[::-1]
        if name in given:
            given.remove(name)
        self._given = []
        self._left = self._next_round()
        for earlier in reversed(given):
            self.advance(earlier)

    def _next_round(self) -> list[str]:
        return shuffled(list(self._items), *self._seed, len(self._given))
