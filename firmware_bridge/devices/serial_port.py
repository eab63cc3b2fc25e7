"""A serial port for asyncio. A thread does the waiting, which works on every system."""

import asyncio
import contextlib
import errno
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import serial
from serial.tools.list_ports import comports

from streamsleep.errors import StreamsleepError

_READ_S = 0.05


def _ports_present() -> str:
    return ", ".join(sorted(port.device for port in comports())) or "none"


def require_port(path: str | None) -> str:
    """Never chosen for the user: writing to somebody else's serial device can upset it."""
    if not path:
        raise StreamsleepError(f"name the serial port with --port. Present: {_ports_present()}.")
    return path


class SerialPort:
    def __init__(self, path: str, baud: int) -> None:
        self._path, self._baud = path, baud
        # One thread, so that closing waits for a read that was cancelled.
        self._thread = ThreadPoolExecutor(1)

    async def __aenter__(self) -> Self:
        try:
            self._port = await asyncio.wrap_future(self._thread.submit(self._open))
        except (OSError, ValueError) as error:
            raise StreamsleepError(f"cannot open the serial port {self._path}: {_explain(error)}") from error
        return self

    async def __aexit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            await asyncio.shield(asyncio.wrap_future(self._thread.submit(self._port.close)))
        self._thread.shutdown(wait=False)

    async def read(self) -> bytes:
        """What comes in a twentieth of a second; possibly nothing."""
        return await asyncio.wrap_future(self._thread.submit(self._port.read, 1 << 16))

    async def write(self, data: bytes) -> None:
        """It goes out even if the caller is cancelled, since it may be the command that stops the board."""
        await asyncio.shield(asyncio.wrap_future(self._thread.submit(self._port.write, data)))

    def _open(self) -> serial.Serial:
        return serial.Serial(self._path, self._baud, timeout=_READ_S, write_timeout=1, exclusive=True)


def _explain(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.EACCES:
        return "permission denied. On Linux, join the group dialout and log in again."
    if code in (errno.EBUSY, errno.EAGAIN):
        return "another program has it open. Close that program."
    cause = "there is no such port" if code == errno.ENOENT else str(error).rstrip(".")
    return f"{cause}. Plug the device in, or choose another --port. Present: {_ports_present()}."
