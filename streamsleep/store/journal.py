"""Where a scorer writes down its nights before it publishes them, so that another can go on where it stopped."""

from collections.abc import Callable, Sequence

from streamsleep.store.records import Record, SavedSession


class Journal:
    """The journal of a scorer that keeps nothing, and the base of the others. No method may raise or block."""

    takes_open_epochs = False  # Whether it is of use to save an epoch's samples before it has closed.
    has_forgotten = False  # Whether an earlier run may have published labels that cannot be recalled.

    def write(self, records: Sequence[Record], then: Callable[[], None] | None = None) -> None:
        """`then` is called, in order, once these records and all earlier ones would survive a crash."""
        if then is not None:
            then()

    def recall(self, device: str, session: str | None) -> SavedSession | None:
        """That session, or with None the device's latest, unless another scorer is at work on it."""
        return None

    def interrupted(self) -> list[SavedSession]:
        """The nights whose scorer died before their last labels had reached the broker, without labels or samples."""
        return []
