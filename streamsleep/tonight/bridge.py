"""Runs the headband's bridge in a process of its own, where a driver's crash cannot end the night, and restarts it."""

import asyncio
import logging
import os
import secrets
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from streamsleep.errors import StreamsleepError
from streamsleep.tonight.choices import Choices
from streamsleep.tonight.finding import BRIDGE_STREAM_PREFIX

log = logging.getLogger(__name__)

_COMMAND = (sys.executable, "-m", "streamsleep.tonight.tether", "bridge")
_TRIES_AT_BEDTIME = 3
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 30.0
_PARTING_S = 8.0
_POLL_S = 0.2


def bridge_arguments(choices: Choices, stream: str) -> list[str]:
    if choices.headband == "brainflow" and choices.board is None:
        raise StreamsleepError("say which of BrainFlow's boards it is, with --board.")
    names_one = choices.address or choices.board_option or str(choices.board).casefold() in ("synthetic", "-1")
    if choices.headband == "brainflow" and not names_one:
        raise StreamsleepError(
            "BrainFlow would connect to any such board in sight. "
            "Name yours with --address, or with --board-option serial_number=... or mac_address=..."
        )
    arguments = [str(choices.headband), "--to=lsl", f"--name={stream}"]
    arguments += [f"--address={choices.address}"] if choices.address else []
    arguments += [f"--board={choices.board}"] if choices.board else []
    arguments += [f"--board-option={option}" for option in choices.board_option]
    arguments += ["--ignore-contact"] * choices.ignore_contact
    # Only Mind Monitor's samples come from the network. No other bridge has a reason to announce itself there.
    return arguments + ["--lan"] * (choices.lan and choices.headband == "mind-monitor")


class Bridge:
    """Sends the headband's samples to the LSL `stream`, whose name no other stream can have."""

    def __init__(self, choices: Choices, command: Sequence[str] = _COMMAND) -> None:
        self.stream = BRIDGE_STREAM_PREFIX + secrets.token_hex(4)
        self.has_delivered = False
        self._command = [*command, *bridge_arguments(choices, self.stream)]
        self._process: subprocess.Popen[str] | None = None
        self._listener: threading.Thread | None = None
        self._last_line = ""

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    async def keep_running(self) -> None:
        """Until cancelled. A bridge that has never delivered is given up on, while the user is still awake."""
        failures, complaint, started = 0, "", time.monotonic()
        while True:
            while self._process is not None and self._process.poll() is None:
                await asyncio.sleep(_POLL_S)
            cause = await asyncio.to_thread(self._stop)
            failures = 1 if time.monotonic() - started > 2 * _LONGEST_PAUSE_S else failures + 1
            if not self.has_delivered and failures >= _TRIES_AT_BEDTIME:
                raise StreamsleepError(f"{cause}. For another headband, run `streamsleep tonight --choose`.")
            if cause != complaint or failures == 1:
                log.warning("the bridge stopped, and is started again: %s", complaint := cause)
            await asyncio.sleep(min(_FIRST_PAUSE_S * 2 ** min(failures - 1, 10), _LONGEST_PAUSE_S))
            started = time.monotonic()
            try:
                self._start()
            except OSError as error:  # Such as a machine that is short of memory for a moment.
                self._last_line = str(error)

    def _start(self) -> None:
        self._last_line = ""
        self._process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            # The variables are meant for `tonight`, which has read them.
            env={name: value for name, value in os.environ.items() if not name.startswith("STREAMSLEEP_")}
            | {"PYTHONIOENCODING": "utf-8"},
            start_new_session=True,  # Ctrl-C reaches the scorer alone, which stops the bridge last.
        )
        self._listener = threading.Thread(target=self._pass_on_notices, args=[self._process], daemon=True)
        self._listener.start()

    def _stop(self) -> str:
        """Returns why it ended."""
        process, self._process = self._process, None
        if process is None or process.stdin is None or self._listener is None:
            return self._last_line
        with suppress(OSError):
            process.stdin.close()
        try:
            code = process.wait(_PARTING_S)
        except subprocess.TimeoutExpired:
            process.kill()
            code = process.wait()
        self._listener.join(_PARTING_S)
        if code > 0 and self._last_line:
            return self._last_line.removeprefix("error: ").rstrip(".")
        return f"it was ended by signal {-code}" if code < 0 else f"it ended with exit code {code}"

    def _pass_on_notices(self, process: "subprocess.Popen[str]") -> None:
        assert process.stderr is not None
        with process.stderr:
            for line in filter(None, map(str.strip, process.stderr)):
                self._last_line = notice = line.replace("--port", "--address")  # Here --port is the broker's.
                if notice.startswith("warning: "):
                    log.warning("%s", notice.removeprefix("warning: "))
                elif not notice.startswith("error: "):
                    log.info("%s", notice)
