"""Standard output and error that never block, since a terminal can be paused and the reader of a pipe can stall."""

import io
import logging
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

log = logging.getLogger(__name__)

_MOST_WAITING_BYTES = 32 << 20
_STALL_S = 2.0
_PARTING_S = 2.5


class _Queue:
    """Bytes on their way to one terminal or pipe, and the thread that may block on it."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Any, bytes]] = deque()
        self._waiting_bytes, self._has_dropped, self._progress_at = 0, False, 0.0
        self._changed, self._is_closed = threading.Condition(), False
        threading.Thread(target=self._write_all, daemon=True).start()

    @property
    def is_stalled(self) -> bool:
        return bool(self._waiting) and time.monotonic() - self._progress_at > _STALL_S

    def put(self, file: Any, data: bytes) -> None:
        with self._changed:
            if has_room := self._waiting_bytes < _MOST_WAITING_BYTES:
                self._progress_at = self._progress_at if self._waiting else time.monotonic()
                self._waiting.append((file, data))
                self._waiting_bytes += len(data)
                self._changed.notify_all()
        if not has_room and not self._has_dropped:
            self._has_dropped = True
            log.warning("nothing reads our output, so lines are left out; scoring goes on")

    def close(self, deadline: float) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._waiting, deadline - time.monotonic())

    def _write_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._is_closed)
                if not self._waiting:
                    return
                file, data = self._waiting[0]
            rest = memoryview(data)
            with suppress(OSError, ValueError):  # Whoever read it has gone, which is no reason to end a night.
                while rest:
                    if (written := file.write(rest)) is None:  # Another program has made the file non-blocking.
                        time.sleep(0.05)
                    rest = rest[written or 0 :]
            with self._changed:
                self._waiting_bytes -= len(self._waiting.popleft()[1])
                self._progress_at = time.monotonic()
                self._changed.notify_all()


class _QueuedFile(io.RawIOBase):
    def __init__(self, file: Any, queue: _Queue) -> None:
        self._file, self.queue, self._is_terminal = file, queue, is_terminal(file)

    def write(self, data: Any) -> int:
        self.queue.put(self._file, bytes(data))
        return len(data)

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._is_terminal

    def fileno(self) -> int:
        return self._file.fileno()


@contextmanager
def non_blocking_output() -> Iterator[None]:
    """Within the block, whatever is printed or logged is queued, and written by a thread."""
    usual, queues = (sys.stdout, sys.stderr), [_Queue()]
    # On one terminal the two must keep their order. Otherwise neither may wait for the other.
    queues.append(queues[0] if all(map(is_terminal, usual)) else _Queue())
    sys.stdout, sys.stderr = map(_queued, usual, queues)
    try:
        yield
    finally:
        sys.stdout, sys.stderr = usual
        deadline = time.monotonic() + _PARTING_S
        for queue in queues:
            queue.close(deadline)


def is_stalled(stream: IO[str]) -> bool:
    file = getattr(stream, "buffer", None)
    return isinstance(file, _QueuedFile) and file.queue.is_stalled


def is_terminal(stream: IO[Any]) -> bool:
    """Windows' NUL passes for one with `isatty`, but has no size."""
    with suppress(OSError, ValueError):
        return stream.isatty() and (sys.platform != "win32" or bool(os.get_terminal_size(stream.fileno())))
    return False


def _queued(stream: Any, queue: _Queue) -> io.TextIOWrapper:
    # Below the stream's buffer, whose lock a blocked thread would hold while Python exits.
    file: Any = _QueuedFile(getattr(stream.buffer, "raw", stream.buffer), queue)
    return io.TextIOWrapper(file, stream.encoding, "backslashreplace", write_through=True)
