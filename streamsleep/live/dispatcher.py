"""Hands events to the sinks, each isolated from the others' failures."""

from collections import deque
from collections.abc import Callable, Iterable

from streamsleep.live.failures import Failures
from streamsleep.messages.events import Event, Sink


class Dispatcher:
    """The one way from the engine and the rules to the sinks.

    Every sink gets an event before any gets the next, even if a sink dispatches one of its own meanwhile.
    """

    def __init__(self, sinks: Iterable[Sink] = ()) -> None:
        self._sinks: list[Sink] = []
        self._listeners: list[Sink] = []  # Those that may want samples, and are asked for each chunk.
        self.add(*sinks)
        self.failures = Failures()
        self._ready: deque[Event] = deque()
        self._held: deque[list[Event]] = deque()  # The events behind each hold.
        self._is_delivering = False

    def add(self, *sinks: Sink) -> None:
        self._sinks += sinks
        self._listeners += [sink for sink in sinks if type(sink).wants_samples is not Sink.wants_samples]

    @property
    def is_holding(self) -> bool:
        return bool(self._held)

    @property
    def wants_contact(self) -> bool:
        return any(sink.wants_contact for sink in self._sinks)

    def wants_samples(self, device: str) -> bool:
        for sink in self._listeners:
            try:
                if sink.wants_samples(device):
                    return True
            except Exception as error:
                self._report(sink, error)
        return False

    def dispatch(self, event: Event) -> None:
        """At once, whatever is held: an alarm waits for no disk."""
        self._ready.append(event)
        self._deliver()

    def enqueue(self, event: Event) -> None:
        """Behind the events that are held."""
        if self._held:
            self._held[-1].append(event)
        else:
            self.dispatch(event)

    def hold(self, events: Iterable[Event]) -> Callable[[], None]:
        """Keeps these events, and all that are enqueued later, until the result is called. Call those in order."""
        self._held.append(list(events))
        return self._release

    def _release(self) -> None:
        self._ready += self._held.popleft()
        self._deliver()

    def _deliver(self) -> None:
        if self._is_delivering:
            return
        self._is_delivering = True
        try:
            while self._ready:
                event = self._ready.popleft()
                for sink in self._sinks:
                    try:
                        sink.handle(event)
                    except Exception as error:
                        self._report(sink, error)
        finally:
            self._is_delivering = False

    def _report(self, sink: Sink, error: Exception) -> None:
        self.failures.report(f"the output {type(sink).__name__}", error, "scoring and the other outputs go on")
