"""Puts --address into the field of BrainFlowInputParams that the board reads.

BrainFlow ignores every other field, and a Bluetooth board with no address takes the first device in sight.
"""

import re

from streamsleep.errors import StreamsleepError

PORT, MAC, NAME, HOST, FILE = "serial_port", "mac_address", "serial_number", "ip_address", "file"

_MEANINGS = {
    PORT: "a serial port",
    MAC: "a Bluetooth address",
    NAME: "a name or serial number",
    HOST: "an IP address",
    FILE: "a file",
}
# From BrainFlow's "Supported Boards". The first pattern that fits a board's name counts.
_FIELDS_BY_BOARD = (
    ("synthetic|callibri|ant_neuro|gforce", ()),
    ("playback_file", (FILE,)),
    ("streaming|biolistener|.*_wifi", (HOST,)),
    ("muse.*_bled", (PORT, NAME)),
    ("brainbit_bled|ganglion$", (PORT, MAC)),
    ("muse|ganglion_native|brainalive", (NAME, MAC)),
    ("enophone|explore", (MAC,)),
    ("brainbit|unicorn|notion|crown", (NAME,)),
    ("cyton|freeeeg|neuropawn|pieeg", (PORT,)),
)
_SHAPES = (
    # macOS hides a Bluetooth address behind a UUID.
    (MAC, r"([0-9a-f]{2}[:-]){5}[0-9a-f]{2}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"),
    (PORT, r"com\d+|.*[/\\].*"),
    (HOST, r"\d+(\.\d+){3}"),
)


def fields_read_by(board: str) -> tuple[str, ...]:
    """A board that is newer than our list may read any."""
    known = (fields for pattern, fields in _FIELDS_BY_BOARD if re.match(pattern, board))
    return next(known, (NAME, MAC, PORT, HOST))


def address_field(board: str, address: str) -> str | None:
    """None if the board takes no address at all."""
    fields = fields_read_by(board)
    if fields in ((), (FILE,)):
        return next(iter(fields), None)
    shape = next((field for field, pattern in _SHAPES if re.fullmatch(pattern, address, re.IGNORECASE)), NAME)
    if shape in fields:
        return shape
    if shape == NAME and fields[0] in (PORT, HOST):
        return fields[0]  # Ports and hosts can have any name.
    raise StreamsleepError(
        f'"{address}" looks like {_MEANINGS[shape]}, which the BrainFlow board {board} would ignore. '
        f"Give --address {' or '.join(_MEANINGS[field] for field in fields)}."
    )
