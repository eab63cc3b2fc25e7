"""Keeps the machine from going to sleep while it scores."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)


@contextmanager
def staying_awake() -> Iterator[None]:
    """The screen may still go dark and lock. No program can overrule a laptop's lid, so the user is told."""
    from wakepy import keep

    with keep.running(on_fail="pass") as mode:
        if mode.active:
            log.info("this machine stays awake. Leave a laptop plugged in and open: closing its lid still suspends it.")
        else:
            log.warning(
                "cannot keep this machine awake. If it suspends by itself, turn that off in its power settings. "
                "Leave a laptop plugged in and open: closing its lid suspends it."
            )
        yield
