"""Any board that BrainFlow drives."""

import asyncio
import contextlib
import difflib
import importlib.metadata
import importlib.resources
import logging
import platform
import re
import sys
from collections.abc import AsyncGenerator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from brainflow import board_shim
from brainflow.board_shim import BoardIds, BoardShim, BrainFlowInputParams
from brainflow.exit_codes import BrainFlowError

from firmware_bridge.decoders.athena import PRESET
from firmware_bridge.decoders.positions import WrappingCounter, unbroken_chunks
from firmware_bridge.device import Device
from firmware_bridge.devices.brainflow_address import MAC, NAME, address_field, fields_read_by
from streamsleep.errors import StreamsleepError
from streamsleep.stream.chunk import Chunk

log = logging.getLogger(__name__)

_POLL_S = 0.05
_BOARDS = {board.name.casefold().removesuffix("_board"): board.value for board in BoardIds if board.name != "NO_BOARD"}
# Other boards repeat their package number, or wrap it elsewhere; the relay's clock finds their gaps.
_COUNTS_SAMPLES_TO_256 = (BoardIds.SYNTHETIC_BOARD, BoardIds.CYTON_BOARD)
_BATTERY_IN_PERCENT = [_BOARDS[name] for name in ("synthetic", "brainbit", "brainbit_bled", "unicorn")]
_RELAYING_BOARDS = (BoardIds.PLAYBACK_FILE_BOARD, BoardIds.STREAMING_BOARD)

if sys.version_info < (3, 12):
    # BrainFlow asks for its library's folder by a module's name. Before 3.12 that takes a package's, and its fallback,
    # pkg_resources, is gone from setuptools.
    board_shim.files = lambda _module: importlib.resources.files("brainflow")


class BrainFlowBoard(Device):
    name = "BrainFlow"
    silence_advice = "Check that the board is on and in range."
    silence_limit_s: float | None = 60.0  # Bluetooth boards take long to connect.

    def __init__(self, board: str | None, address: str | None, settings: Sequence[str]) -> None:
        try:
            BoardShim.disable_board_logger()
        except OSError as error:
            raise StreamsleepError(
                f"BrainFlow's library does not load on this {platform.machine()} machine; on Linux its package is for "
                "x86-64 only. Build BrainFlow from its source, as docs/sleeping/install.md shows."
            ) from error
        self._board_id = _board_id(board or "", "--board")
        self._parameters = board_parameters(self._board_id, address, settings)
        layout_id = self._parameters.master_board if self._board_id in _RELAYING_BOARDS else self._board_id
        if layout_id == BoardIds.NO_BOARD:
            raise StreamsleepError(
                "this board passes on another's data. Name that one: --board-option master_board=NAME."
            )
        layout = BoardShim.get_board_descr(layout_id)
        if not layout.get("eeg_channels"):
            raise StreamsleepError(
                f"the BrainFlow board {layout.get('name', board)} has no EEG. Choose another --board."
            )
        self._rows, self._rate_hz = layout["eeg_channels"], float(layout["sampling_rate"])
        names = layout.get("eeg_names", "").split(",")
        self.labels = names if len(names) == len(self._rows) and all(names) else list(map(str, range(len(self._rows))))
        self._counter_row = layout["package_num_channel"] if layout_id in _COUNTS_SAMPLES_TO_256 else None
        self._battery_row = layout.get("battery_channel") if layout_id in _BATTERY_IN_PERCENT else None
        self.counter_span = 1 if self._counter_row is None else 256
        if self._board_id == BoardIds.PLAYBACK_FILE_BOARD:
            self.silence_limit_s = None  # Connecting afresh would play the file again.

    async def connection(self) -> AsyncGenerator[list[Chunk], None]:
        board = BoardShim(self._board_id, self._parameters)
        counter, position = WrappingCounter(256), 0
        thread = ThreadPoolExecutor(1)  # One thread, so that releasing waits for a connection under way.
        try:
            await asyncio.wrap_future(thread.submit(board.prepare_session))
            await asyncio.wrap_future(thread.submit(board.start_stream))
            while True:
                await asyncio.sleep(_POLL_S)
                data = board.get_board_data()
                if count := data.shape[1]:
                    positions = np.arange(position, position := position + count)
                    if self._counter_row is not None:
                        positions = counter.positions(data[self._counter_row])
                    if self._battery_row is not None:  # It holds 0 until the board has reported.
                        self._report_battery(float(data[self._battery_row, -1]) or None)
                    yield unbroken_chunks(positions, data[self._rows], self._rate_hz)
        except BrainFlowError as error:
            raise StreamsleepError(
                f"BrainFlow cannot run the board ({error}). Check that it is on, and --address and --board-option."
            ) from error
        finally:
            with contextlib.suppress(BrainFlowError):
                await asyncio.wrap_future(thread.submit(board.release_session))
            thread.shutdown(wait=False)


def _board_id(text: str, option: str) -> int:
    name = text.casefold().replace("-", "_").removesuffix("_board")
    known = _BOARDS | {str(number): number for number in _BOARDS.values()}
    if (board_id := known.get(text, known.get(name))) is None:
        likely = difflib.get_close_matches(name, _BOARDS) or ["synthetic", "cyton", "ganglion"]
        problem = f'BrainFlow has no board "{text}"' if text else "BrainFlow needs a board"
        raise StreamsleepError(f"{problem}. Give {option} a name or an id, such as {', '.join(likely)}.")
    return board_id


def board_parameters(board_id: int, address: str | None, settings: Sequence[str]) -> BrainFlowInputParams:
    board = next(name for name, number in _BOARDS.items() if number == board_id)
    parameters = BrainFlowInputParams()
    fields = vars(parameters)
    if address and (field := address_field(board, address)):
        fields[field] = address
    elif address:
        log.warning("the BrainFlow board %s takes no address, so --address is ignored", board)
    for setting in settings:
        key, _, value = setting.partition("=")
        if key not in fields:
            raise StreamsleepError(f'BrainFlow has no setting "{key}". --board-option takes {", ".join(fields)}.')
        if key == "master_board":
            fields[key] = _board_id(value, key)
        elif isinstance(fields[key], str):
            fields[key] = value
        elif value.isdecimal():
            fields[key] = int(value)
        else:
            raise StreamsleepError(f'{key} must be a whole number, not "{value}". Correct --board-option.')
    if board_id == BoardIds.MUSE_S_ATHENA_BOARD:
        _prepare_athena(parameters)
    if {MAC, NAME} & set(fields_read_by(board)) and not address and not (fields[MAC] or fields[NAME]):
        log.warning("BrainFlow will take the first %s in sight, whoever wears it. Name yours with --address.", board)
    return parameters


def _prepare_athena(parameters: BrainFlowInputParams) -> None:
    """Left to itself, BrainFlow switches all the optics on."""
    release = importlib.metadata.version("brainflow")
    # A build from source calls itself 0.0.1, whatever its age.
    if re.match(r"5\.(1?\d|2[0-2])\.", release):
        raise StreamsleepError(
            f"BrainFlow {release} makes an Athena's EEG 4.55 times too large. Install 5.23 or later, or connect "
            "the headband as a `muse`."
        )
    options = parameters.other_info.strip()
    if not options or ("=" in options and "preset" not in options.casefold()):  # Else the user has named a preset.
        parameters.other_info = f"preset={PRESET};{options}".rstrip(";")
