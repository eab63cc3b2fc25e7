"""What the user has chosen for a night. Each field is named after its option of `tonight`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

HEADBANDS = ("muse", "cyton", "thinkgear", "mind-monitor", "zmax", "brainflow")
# These say which headband it is, and those hold for one headband only.
WHICH_HEADBAND = ("headband", "address", "board", "board_option", "lsl_stream", "lsl_id")
OF_ITS_SIGNAL = ("channel", "fallback", "unit", "rate", "invert", "ignore_contact", "device")


@dataclass(frozen=True)
class TonightOptions:
    """The options of `tonight` that can be remembered, as they were typed. Its LiveConfig is built from them."""

    headband: str | None = None
    address: str | None = None
    board: str | None = None
    board_option: tuple[str, ...] = ()
    lsl_stream: str | None = None
    lsl_id: str | None = None
    device: str | None = None
    channel: tuple[str, ...] = ()
    fallback: tuple[str, ...] = ()
    unit: str | None = None
    rate: float | None = None
    invert: bool = False
    ignore_contact: bool = False
    model: Path | None = None
    alarm: str | None = None
    ring: bool = True
    speaker: str | None = None
    webhook: str | None = field(default=None, repr=False)
    rules: Path | None = None
    hop: float | None = None
    lsl_markers: bool = False
    events: bool = False
    slow_wave_threshold: str | None = None
    home_assistant: bool = False
    lan: bool = False
    https: bool = False
    https_cert: Path | None = None
    https_key: Path | None = None
    allow_origin: tuple[str, ...] = ()
    web_port: int | None = None
    broker: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    port: int | None = None
    store: Path | None = None
    reports: Path | None = None


def has_headband(values: Mapping[str, Any]) -> bool:
    return "headband" in values or "lsl_stream" in values


def without_headband(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in WHICH_HEADBAND + OF_ITS_SIGNAL}


def overrule(remembered: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """What is remembered of one headband, such as its address or its channel, never passes to another."""
    another = any(name in given and given[name] != remembered.get(name) for name in ("headband", "lsl_stream"))
    kept = without_headband(remembered) if another and has_headband(remembered) else dict(remembered)
    return kept | dict(given)
