"""Lists the headbands in sight, without connecting to any, and asks the user which is theirs."""

import asyncio
import logging
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streamsleep.errors import StreamsleepError, install_advice, printable
from streamsleep.sources.lsl_streams import candidates, describe_stream, may_be_eeg
from streamsleep.transport.lsl import load_pylsl

log = logging.getLogger(__name__)

_LSL_SEARCH_S = 1.5
_BLUETOOTH_SCAN_S = 5.0
_ON_SERIAL_PORTS = {"cyton": "OpenBCI Cyton", "thinkgear": "NeuroSky ThinkGear"}


@dataclass(frozen=True)
class FoundHeadband:
    """A headband in sight. `options` are the settings that lead to this headband and to no other."""

    description: str
    options: Mapping[str, str]

    @property
    def flags(self) -> str:
        return " ".join(f"--{name.replace('_', '-')} {shlex.quote(value)}" for name, value in self.options.items())


_APPS = (
    FoundHeadband("a Muse through the Mind Monitor app", {"headband": "mind-monitor"}),
    FoundHeadband("a ZMax through HDServer on this machine", {"headband": "zmax"}),
)


def needs_asking(values: Mapping[str, Any]) -> bool:
    """Without an address, a bridge would take whichever Muse is in sight, and that may be the neighbour's."""
    if "headband" not in values:
        return "lsl_stream" not in values
    return values["headband"] in ("muse", *_ON_SERIAL_PORTS) and "address" not in values


def ask_for_headband(kind: str | None) -> Mapping[str, str]:
    """Even a single headband in sight has to be confirmed. `kind` narrows the search."""
    log.info("looking for headbands: switch yours on, or start its app")
    found = _lsl_streams() if kind is None else []
    if kind in (None, "muse"):
        found += _muses()
    if kind != "muse":
        found += _serial_ports(kind)
    if kind is not None and not found:
        raise StreamsleepError(f"no {kind} is in sight. Switch it on or plug it in, and close any app that uses it.")
    menu = found if kind else [*found, *_APPS]
    _say("Which headband is yours?" if found else "No headband is in sight. These two cannot be seen in advance:")
    for number, headband in enumerate(menu, 1):
        _say(f"  {number}  {headband.description}")
    while (answer := _ask("Type its number, or just Enter to search again: ")) is not None:
        if not answer:
            return ask_for_headband(kind)
        if answer in [str(number) for number in range(1, len(menu) + 1)]:
            return menu[int(answer) - 1].options
    if not found:
        raise StreamsleepError("no headband is in sight. Switch it on, or name it with --headband or --lsl-stream.")
    raise StreamsleepError(f"no headband was chosen. Name yours with {' or '.join(each.flags for each in found)}.")


def ask_for_phone() -> bool:
    question = "Show the night on your phone? Devices on your network can then connect, with a secret token. [y/N] "
    return (_ask(question) or "").casefold() in ("y", "yes")


def identity_of_stream(name: str) -> str | None:
    """What tells the one stream of this name from a namesake on another night."""
    streams = candidates(load_pylsl(lan=True).resolve_streams(_LSL_SEARCH_S), name)
    return _lasting_identity(streams[0], streams) if len(streams) == 1 else None


def _lasting_identity(stream: Any, streams: Sequence[Any]) -> str:
    source = stream.source_id()
    namesakes = [other for other in streams if other.name() == stream.name() and other.uid() != stream.uid()]
    # Our own senders make up a new source id at each start.
    lasts = source and not source.startswith("streamsleep-")
    shares_host = any(other.hostname() == stream.hostname() for other in namesakes)
    if source and (lasts or shares_host) and all(other.source_id() != source for other in namesakes):
        return str(source)
    return str(stream.uid() if shares_host else stream.hostname())


def _lsl_streams() -> list[FoundHeadband]:
    try:
        streams = list(filter(may_be_eeg, load_pylsl(lan=True).resolve_streams(_LSL_SEARCH_S)))
    except StreamsleepError:
        log.info("LSL does not work here, so no app's stream is listed. `streamsleep doctor` says why.")
        return []
    headbands = []
    for stream in streams:
        identity = _lasting_identity(stream, streams)
        where = f"on {stream.hostname()}" + ("" if identity == stream.hostname() else f", id {identity}")
        options = {"lsl_stream": stream.name(), "lsl_id": identity}
        headbands.append(FoundHeadband(f"the LSL stream {describe_stream(stream)} {where}", options))
    return sorted(headbands, key=lambda headband: headband.description)


def _muses() -> list[FoundHeadband]:
    try:
        import bleak
        from bleak.exc import BleakError
    except ImportError:
        log.info("a Muse is found over Bluetooth only with the extra `bridge`. %s", install_advice("bridge"))
        return []
    try:
        in_sight = asyncio.run(bleak.BleakScanner.discover(timeout=_BLUETOOTH_SCAN_S))
    except (BleakError, OSError) as error:
        log.info("Bluetooth does not work here (%s), so a Muse cannot be found that way", error)
        return []
    return [
        FoundHeadband(
            f"{device.name} over Bluetooth ({device.address})", {"headband": "muse", "address": device.address}
        )
        for device in sorted(in_sight, key=lambda device: device.name or "")
        if "muse" in (device.name or "").casefold()
    ]


def _serial_ports(kind: str | None) -> list[FoundHeadband]:
    """What is behind a port cannot be known without writing to it, so each kind is offered."""
    try:
        from serial.tools.list_ports import comports
    except ImportError:
        log.info("a serial headband is found only with the extra `bridge`")
        return []
    return [
        FoundHeadband(f"{name} on {port.device} ({port.description})", {"headband": headband, "address": port.device})
        for port in sorted(comports())
        if not port.device.startswith("/dev/ttyS")  # A PC lists these whether or not they exist.
        for headband, name in _ON_SERIAL_PORTS.items()
        if kind in (None, headband)
    ]


def _say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def _ask(question: str) -> str | None:
    """None if nobody is there to answer. It asks on stderr, since stdout may carry JSON."""
    print(question, end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin else ""
    if not answer or not sys.stdin.isatty():
        print(file=sys.stderr)
    return answer.strip() if answer else None
