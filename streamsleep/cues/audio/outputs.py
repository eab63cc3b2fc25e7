"""PortAudio's list of audio outputs: finds a speaker in it, and brings it up to date."""

import ctypes
import ctypes.util
import functools
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

_MME_NAME_LENGTH = 31  # Windows' oldest host API, which is the default, cuts names to this.


def list_outputs(sounddevice: Any) -> list[str]:
    return list(dict.fromkeys(device["name"] for device in _outputs(sounddevice).values()))


def full_name(sounddevice: Any, device: Mapping[str, Any]) -> str:
    return f"{device['name']}, {sounddevice.query_hostapis(device['hostapi'])['name']}"


def find_output(sounddevice: Any, wanted: str | None) -> int | None:
    """The number of the output that a number or some words name. Raises ValueError unless they name just one.

    Windows lists each speaker under every host API, so the first API that has it counts, unless the words name one.
    """
    if not wanted or wanted.isdecimal():
        return int(wanted) if wanted else None
    wanted, outputs = wanted.casefold(), _outputs(sounddevice)
    names = {number: full_name(sounddevice, device).casefold() for number, device in outputs.items()}
    exact = [
        number
        for number, device in outputs.items()
        if wanted == names[number] or device["name"].casefold() in (wanted, wanted[:_MME_NAME_LENGTH])
    ]
    found = exact or [number for number, name in names.items() if all(word in name for word in wanted.split())]
    first_api = min(outputs[number]["hostapi"] for number in found)
    (number,) = (number for number in found if outputs[number]["hostapi"] == first_api)
    return number


def scan_again() -> None:
    """PortAudio lists devices only as it starts, so a speaker that reconnects needs a restart. That closes all streams.

    sounddevice has no public call for this, so PortAudio's own are used.
    """
    if (portaudio := _running_portaudio()) is not None:
        with _quiet_drivers():
            portaudio.Pa_Terminate()
            portaudio.Pa_Initialize()


def _outputs(sounddevice: Any) -> dict[int, Mapping[str, Any]]:
    with suppress(sounddevice.PortAudioError):  # It did not start again.
        return {number: each for number, each in enumerate(sounddevice.query_devices()) if each["max_output_channels"]}
    return {}


@functools.cache
def _running_portaudio() -> ctypes.CDLL | None:
    """The copy that sounddevice has started: the system's, or one of those in its wheel."""
    paths = [ctypes.util.find_library("portaudio")]
    with suppress(metadata.PackageNotFoundError):
        paths += [
            str(file.locate()) for file in metadata.files("sounddevice") or () if file.suffix in (".dll", ".dylib")
        ]
    for path in filter(None, paths):
        with suppress(OSError, AttributeError):
            if (library := ctypes.CDLL(path)).Pa_GetHostApiCount() >= 0:
                return library
    return None


@contextmanager
def _quiet_drivers() -> Iterator[None]:
    """ALSA and JACK complain of every device that they lack. Only C's stderr is turned aside, so our notices go on."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    stderr = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "stderr")
    usual, stderr.value = stderr.value, _null_file()
    try:
        yield
    finally:
        stderr.value = usual


@functools.cache
def _null_file() -> int:
    """Never closed, since a driver's thread may still be writing to it."""
    fopen = ctypes.CDLL(None).fopen
    fopen.restype = ctypes.c_void_p
    return int(fopen(os.devnull.encode(), b"w"))
