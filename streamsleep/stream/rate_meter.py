"""Measures how fast a live stream's samples really come."""

from typing import NamedTuple


class MeasuredRate(NamedTuple):
    """A rate that is not `stamped` goes by when the samples arrived, which a fast replay also changes."""

    hz: float
    stamped: bool
