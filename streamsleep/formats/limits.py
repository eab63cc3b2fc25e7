"""The largest files that are read. Each limit is well above anything real; see docs/reference/files.md."""

from pathlib import Path

from streamsleep.errors import StreamsleepError

MAX_CHANNELS = 2048
MAX_DAYS = 31
MAX_DURATION_S = MAX_DAYS * 86_400
MAX_RECORDING_BYTES = 256 * 2**30
MAX_UNPACKED_BYTES = 32 * 2**30
# EEG as text packs to a tenth or so. Past this size, a file that packs far better holds none.
MAX_PACKING_RATIO, _ANY_RATIO_BYTES = 200, 64 * 2**20
MAX_WHOLE_BYTES = 2 * 2**30
"""For a recording that can only be read all at once."""
MAX_HYPNOGRAM_BYTES = 32 * 2**20
MAX_JSON_BYTES = 8 * 2**20
# These keep the memory that a hypnogram takes to some tens of megabytes.
MAX_HYPNOGRAM_LINES = 200_000
MAX_HYPNOGRAM_CHARACTERS = 16_000_000
MAX_HYPNOGRAM_CELLS = 1_200_000
MAX_HYPNOGRAM_ITEMS = 400_000
MAX_LINE_CHARACTERS = 2**17
MAX_SAMPLES_PER_RECORD = 2**24
MAX_XDF_CHUNK_BYTES = 256 * 2**20


def check_size(path: Path, limit_bytes: int, what: str) -> None:
    size_bytes = path.stat().st_size
    if size_bytes > limit_bytes:
        raise StreamsleepError(
            f"{path} has {size_bytes / 2**20:,.0f} MiB, and the limit for {what} is "
            f"{limit_bytes / 2**20:,.0f} MiB. Check that it is the right file, or split it."
        )


def check_unpacked_size(path: Path, size_bytes: int) -> None:
    packed_bytes = path.stat().st_size
    if size_bytes > max(packed_bytes, min(MAX_UNPACKED_BYTES, max(_ANY_RATIO_BYTES, MAX_PACKING_RATIO * packed_bytes))):
        raise StreamsleepError(
            f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**30} GiB or {MAX_PACKING_RATIO} times "
            "its size. Check that it is the right file, and unpack it first."
        )


def check_channel_count(path: Path, count: int) -> None:
    if count > MAX_CHANNELS:
        raise StreamsleepError(
            f"{path} has {count:,} channels, and the limit is {MAX_CHANNELS:,}. Export only the channels that you need."
        )


def check_duration(path: Path, duration_s: float) -> None:
    if not duration_s <= MAX_DURATION_S:
        raise StreamsleepError(
            f"{path} spans {duration_s / 86_400:,.4g} days, and the limit is {MAX_DAYS}. Check its times, or split it."
        )


def check_hypnogram_count(path: Path, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise StreamsleepError(
            f"{path} has more than {limit:,} {things}, which is the limit for a hypnogram. "
            "Check that it is the right file, and save it with one stage for each epoch."
        )
