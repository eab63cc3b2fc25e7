"""The configuration of a live scorer, which `run`, `demo`, `tonight` and a fleet all build."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from streamsleep.cues.options import CueOptions
from streamsleep.messages.topics import topic_level
from streamsleep.phone.https import Https
from streamsleep.sources.delivery import BlockingSource
from streamsleep.transport.address import BrokerAddress


@dataclass(frozen=True, kw_only=True)
class LslOptions:
    """The LSL stream to score."""

    name: str
    identity: str | None = None
    rate_hz: float | None = None
    wait_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """Who gets the labels besides the broker's subscribers. A port of None is the usual one, and 0 any free one."""

    web: bool = False
    web_port: int | None = None
    https: Https | None = None
    origins: tuple[str, ...] = ()
    control: bool = False  # Whether the address that is printed may set the alarm.
    lsl_markers: bool = False
    home_assistant: bool = False
    metrics: tuple[str, int] | None = None  # Host and port.


@dataclass(frozen=True, kw_only=True)
class LiveConfig:
    """All that a live scorer is told.

    `device` is the LSL stream's name in topics, or with `mqtt` alone the only device to score. Without a `broker` the
    embedded one listens on `port`.
    """

    lsl: LslOptions | None = None
    source: BlockingSource | None = None  # In place of `lsl`: the bridge that `tonight` started.
    mqtt: bool = False
    device: str | None = None
    participant: str | None = None
    channels: tuple[str, ...] = ()
    fallbacks: tuple[str, ...] = ()
    unit: str | None = None
    hop_s: float | None = None
    broker: BrokerAddress | None = None
    port: int | None = None
    lan: bool = False
    store: Path | None = None
    cues: CueOptions = field(default_factory=CueOptions)
    outputs: OutputOptions = field(default_factory=OutputOptions)
    max_devices: int = 2500
    forget_after_s: float = 7200.0
    reopen_within_s: float = 0.0  # A stream that names no session goes on with a night that ended this recently.
    exit_when_idle_s: float | None = None
    exit_with_night: bool = False

    def __post_init__(self) -> None:
        if self.cues.participant != self.participant:
            object.__setattr__(self, "cues", replace(self.cues, participant=self.participant))
        _ = self.cues.sounds  # A bad list is refused now, before anything has started.
        device = self.lsl.name.lower() if self.device is None and self.lsl is not None else self.device
        if device is not None:
            level = topic_level(device)
            # An MQTT device is known only by its level of the topic.
            object.__setattr__(self, "device", device if self.has_local_source else level)

    @property
    def has_local_source(self) -> bool:
        """Whether samples come without the broker too."""
        return self.lsl is not None or self.source is not None
