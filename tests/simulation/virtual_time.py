"""An event loop that never sleeps, and the clock that goes with it."""

import asyncio
import selectors

from streamsleep.stream.clock import Clock


class _LeapingSelector(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "everything waits for ever"
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Its time leaps to the next timer. A thread's work is done in turn, after a `thread_delay()` on each side."""

    def __init__(self, thread_delay):
        self._leaping = _LeapingSelector()
        super().__init__(self._leaping)
        self.is_in_thread, self.threads_hang_until = False, 0.0
        self._thread_delay, self._busy_until = thread_delay, {}

    def time(self):
        return self._leaping.now

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()

        def work():
            self.is_in_thread = True
            try:
                result = function(*arguments)
            finally:
                self.is_in_thread = False
            self.call_later(self._thread_delay(), lambda: future.done() or future.set_result(result))

        start = max(self.time(), self.threads_hang_until, self._busy_until.get(executor, 0.0)) + self._thread_delay()
        self._busy_until[executor] = start
        self.call_at(start, work)
        return future


class VirtualClock(Clock):
    """`slept_s` has passed while the loop stood still. Changing `origin` sets the date."""

    def __init__(self, loop, origin):
        self._loop, self.origin, self.slept_s = loop, origin, 0.0

    def now(self):
        return self._loop.time() + self.slept_s

    def unix(self, moment):
        return self.origin + moment
