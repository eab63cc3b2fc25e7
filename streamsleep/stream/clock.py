"""The time, for all live code."""

import time

# Linux's monotonic clock stops while the machine sleeps, and so does Python's on macOS.
_SLEEPLESS = getattr(time, "CLOCK_BOOTTIME", getattr(time, "CLOCK_MONOTONIC", None))


class Clock:
    """The machine's two clocks. A simulation puts its own in their place."""

    def now(self) -> float:
        """Seconds that go on through sleep, and that setting the date does not move."""
        return time.monotonic() if _SLEEPLESS is None else time.clock_gettime(_SLEEPLESS)

    def unix(self, moment: float) -> float:
        """The Unix time of a moment on the other clock."""
        return time.time() - (self.now() - moment)

    def time(self) -> float:
        """The Unix time now."""
        return self.unix(self.now())
