"""What a page or a program asks the scorer to do."""

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass

from streamsleep.errors import StreamsleepError
from streamsleep.messages.cue_events import Action

_LONGEST_ID = 128
_REMEMBERED = 1000


class StaleCommandError(StreamsleepError):
    """The sender of a command saw a state that no longer holds."""


@dataclass(frozen=True, kw_only=True)
class Command:
    """A request to change something. Its sender picks the `id`, and names the state that it has `seen`.

    With an id it is safe to send again when the answer is lost, and with the state it overwrites no change by
    somebody else. Each kind of command says what its state is. One without them is simply carried out.
    """

    id: str | None = None
    seen: str | None = None

    def __post_init__(self) -> None:
        if self.id is not None and not 0 < len(self.id) <= _LONGEST_ID:
            raise StreamsleepError(f"a command's id must have 1 to {_LONGEST_ID} characters, not {len(self.id)}.")

    def check_state(self, what: str, current: Collection[str]) -> None:
        """`current` has the names by which a sender may know the present state."""
        if self.seen is not None and self.seen not in current:
            raise StaleCommandError(f"{what} was changed meanwhile. Look at it, and try again.")


@dataclass(frozen=True)
class SetAlarm(Command):
    """Ring once, in light sleep from `opens` on or else at `deadline`, in place of the alarm of --alarm.

    Times are Unix times, since a phone and a scorer are often set to different zones. Without a device it is for all.
    Its state is the id of the alarm that it replaces, or "" if none is still to ring.
    """

    device: str | None
    opens: float
    deadline: float


@dataclass(frozen=True)
class SnoozeAlarm(Command):
    """Ring again nine minutes after the Unix time `pressed`, or from now. Its state is the id, until it is stopped."""

    alarm: str
    pressed: float | None = None


@dataclass(frozen=True)
class CancelAlarm(Command):
    """Stop an alarm that rings, or call off one that has not rung. Its state is the id, until it is stopped."""

    alarm: str


@dataclass(frozen=True)
class Control(Command):
    """An experimenter's command, which is recorded as a marker. Without a `rule` it is for all of the device's.

    `device` may be left out while there is only one. A note has a `text`. It and the lights may name a place `at_s`.
    Its state is the id of the device's last marker that paused, resumed or changed a volume, or "".
    """

    action: Action
    device: str | None = None
    rule: str | None = None
    text: str | None = None
    at_s: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.text is not None and self.action is not Action.NOTE:
            raise StreamsleepError(f"{self.action} takes no text. Send the text as a note.")
        if self.at_s is not None and self.action not in (Action.NOTE, Action.LIGHTS_OFF, Action.LIGHTS_ON):
            raise StreamsleepError(f"{self.action} acts at once. Leave out at_s.")


class CommandLog:
    """The ids of the latest commands that were carried out."""

    def __init__(self) -> None:
        self._done: deque[str] = deque(maxlen=_REMEMBERED)

    def is_repeat(self, command: Command) -> bool:
        return command.id in self._done

    def add(self, command: Command) -> None:
        if command.id is not None:
            self._done.append(command.id)
