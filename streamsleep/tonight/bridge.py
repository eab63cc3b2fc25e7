"""Runs the headband's bridge in a process of its own, where a driver's crash cannot end the night, and restarts it."""

import asyncio
import io
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Self

from streamsleep.errors import StreamsleepError
from streamsleep.stream.clock import Clock
from streamsleep.tonight.bridge_source import BridgeSource
from streamsleep.tonight.options import TonightOptions
from streamsleep.transport.lsl import load_pylsl

log = logging.getLogger(__name__)

_COMMAND = (sys.executable, "-m", "streamsleep.tonight.child", "bridge")
_TRIES_AT_BEDTIME = 3
_LONGEST_PAUSE_S = 30.0
_PARTING_S = 3.0


def bridge_arguments(options: TonightOptions) -> list[str]:
    if options.headband == "brainflow" and options.board is None:
        raise StreamsleepError("say which of BrainFlow's boards it is, with --board.")
    names_one = options.address or options.board_option or str(options.board).casefold() in ("synthetic", "-1")
    if options.headband == "brainflow" and not names_one:
        raise StreamsleepError(
            "BrainFlow would connect to any such board in sight. "
            "Name yours with --address, or with --board-option serial_number=... or mac_address=..."
        )
    arguments = [str(options.headband), "--to=pipe"]
    arguments += [f"--address={options.address}"] if options.address else []
    arguments += [f"--board={options.board}"] if options.board else []
    arguments += [f"--board-option={option}" for option in options.board_option]
    arguments += ["--ignore-contact"] * options.ignore_contact
    if options.headband == "mind-monitor":  # Only its samples come from the network, and with no rate.
        arguments += ["--lan"] * options.lan + ([f"--rate={options.rate}"] if options.rate else [])
    return arguments


def _lsl_offset(options: TonightOptions) -> Callable[[], float]:
    """LSL's clock less Unix time, which only markers need."""
    if not options.lsl_markers:
        return lambda: 0.0
    pylsl, clock = load_pylsl(lan=options.lan), Clock()
    return lambda: pylsl.local_clock() - clock.time()


class Bridge:
    """The bridge's process. Its samples come through a pipe to `source`, so that a night needs no LSL."""

    def __init__(self, options: TonightOptions, command: Sequence[str] = _COMMAND, clock: Clock | None = None) -> None:
        device = options.device or str(options.headband)
        self.source = BridgeSource(device, options.channel, options.fallback, options.unit, _lsl_offset(options))
        self.is_never_given_up = False  # Set once it has delivered, or if nobody is there to be told.
        self._command, self._clock = [*command, *bridge_arguments(options)], clock or Clock()

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ask_to_stop()
        if not wait([self._ended], _PARTING_S).done:
            self._process.kill()

    async def keep_running(self, first_pause_s: float = 1.0) -> None:
        """Until cancelled. At bedtime a bridge that keeps failing is given up on, while the user is still awake."""
        failures, complaint = 0, ""
        try:
            while True:
                started = self._clock.now()
                cause = await asyncio.wrap_future(self._ended)
                self._ask_to_stop()
                failures = 1 if self._clock.now() - started > 2 * _LONGEST_PAUSE_S else failures + 1
                if not self.is_never_given_up and failures >= _TRIES_AT_BEDTIME:
                    raise StreamsleepError(f"{cause}. For another headband, run `streamsleep tonight --choose`.")
                if cause != complaint or failures == 1:
                    log.warning("the bridge stopped, and is started again: %s", complaint := cause)
                await asyncio.sleep(min(first_pause_s * 2 ** min(failures - 1, 10), _LONGEST_PAUSE_S))
                with suppress(OSError):  # Such as a machine that is short of memory for a moment.
                    self._start()
        finally:
            self._ask_to_stop()  # It lets go of the headband while the scorer finishes the night.

    def _start(self) -> None:
        self._process = process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            # The variables are meant for `tonight`, which has read them.
            env={name: value for name, value in os.environ.items() if not name.startswith("STREAMSLEEP_")}
            | {"PYTHONIOENCODING": "utf-8"},
            # Ctrl-C reaches the scorer alone, which stops the bridge.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._ended = ended = Future[str]()
        ended.set_running_or_notify_cancel()  # Only the process's end settles it.
        threading.Thread(target=self.source.read, args=[process.stdout], daemon=True).start()
        threading.Thread(target=lambda: ended.set_result(_follow(process)), daemon=True).start()

    def _ask_to_stop(self) -> None:
        with suppress(OSError):
            if self._process.stdin is not None:
                self._process.stdin.close()


def _follow(process: "subprocess.Popen[bytes]") -> str:
    """Pass on its notices until it ends. Returns why it did."""
    assert process.stderr is not None
    notice = ""
    with io.TextIOWrapper(process.stderr, "utf-8", "replace") as notices:
        for line in filter(None, map(str.strip, notices)):
            notice = line.replace("--port", "--address")  # Here --port is the broker's.
            if notice.startswith("warning: "):
                log.warning("%s", notice.removeprefix("warning: "))
            elif not notice.startswith("error: "):
                log.info("%s", notice)
    if (code := process.wait()) > 0 and notice:
        return notice.removeprefix("error: ").rstrip(".")
    return f"it was ended by signal {-code}" if code < 0 else f"it ended with exit code {code}"
