"""A sink that holds the terminal while it is open."""

from typing import Self

from streamsleep.messages.news import Sink


class View(Sink):
    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None: ...
