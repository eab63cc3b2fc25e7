"""Lock files, which the system frees however their process ends."""

import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from streamsleep.errors import StreamsleepError
from streamsleep.stream.clock import Clock


def take(path: Path) -> BaseFileLock | None:
    """None if another process holds it. Where no lock can be made, nobody holds one, and ours does nothing."""
    lock = FileLock(path, timeout=0, mode=0o600, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        return None
    except OSError:
        pass
    return lock


def remove(lock: BaseFileLock) -> None:
    lock.release()
    with suppress(OSError):
        Path(lock.lock_file).unlink()


def is_held(path: Path) -> bool:
    """One that is not held is removed."""
    if (lock := take(path)) is not None:
        remove(lock)
    return lock is None


def take_first_free(folder: Path, name: str, cleanup: ExitStack) -> Path:
    """Scorers that share a folder each take the first of `name-0`, `name-1`… that no living one holds."""
    for number in count():
        if (lock := take(folder / f"{name}-{number}.lock")) is not None:
            cleanup.callback(lock.release)
            break
    return folder / f"{name}-{number}"


@contextmanager
def sole_scorer(folder: Path, name: str, refusal: str, clock: Clock) -> Iterator[float]:
    """Refuses a second holder of `name`, by naming the first. Gives the seconds since the last one stopped cleanly."""
    note, stopped_s = folder / f"{name}.holder", 0.0  # It names the holder, and a clean stop empties it.
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if (lock := take(folder / f"{name}.lock")) is None:
        holder = ""
        with suppress(OSError, ValueError):
            holder = note.read_text()
        raise StreamsleepError(f"{holder or 'another streamsleep'} {refusal}")
    with suppress(OSError):
        if note.exists() and not note.stat().st_size:
            stopped_s = clock.time() - note.stat().st_mtime
        note.touch(mode=0o600)
        note.write_text(f"the streamsleep with process id {os.getpid()} on {socket.gethostname()}")
    try:
        yield stopped_s
    finally:
        with suppress(OSError):
            note.write_text("")
            os.utime(note, (clock.time(), clock.time()))
        lock.release()
