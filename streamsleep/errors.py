"""The root of every error that streamsleep raises on purpose."""

import sys
from pathlib import Path


class StreamsleepError(Exception):
    """Bad input or surroundings. The message is one line with the cause and a next step."""


def printable(text: str) -> str:
    """One line without control characters, since names from devices and files end up in a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def install_advice(extra: str) -> str:
    """How to add an extra. Where uv or pipx installed us, `pip` would install into some other Python."""
    for receipt, command in (("uv-receipt.toml", "uv tool install"), ("pipx_metadata.json", "pipx install --force")):
        if Path(sys.prefix, receipt).exists():
            return f"Install streamsleep again with `{command}`, and add {extra} to the extras in its brackets."
    return f"Install it with: pip install 'streamsleep[{extra}]'"
