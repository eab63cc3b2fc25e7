"""What is said of a signal that is not what it claims to be."""

from typing import NamedTuple


class SignalWarning(NamedTuple):
    """`kind` is a word for programs, and `message` one line that gives the cause and the cure."""

    kind: str
    message: str
