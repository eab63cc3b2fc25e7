"""What one web server has to show, and to whom."""

from dataclasses import dataclass

from streamsleep.cues.engine import RuleEngine
from streamsleep.phone.control_room import ControlRoom
from streamsleep.phone.eeg import EegSink
from streamsleep.phone.https import Certificate
from streamsleep.phone.library import Library
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.tokens import Tokens


@dataclass(frozen=True)
class SiteConfig:
    """The parts of a site. The page leaves out each part that is None. Without a `broker` no scorer is running."""

    tokens: Tokens
    lan: bool = False
    certificate: Certificate | None = None
    broker: BrokerAddress | None = None
    eeg: EegSink | None = None
    alarms: RuleEngine | None = None
    library: Library | None = None
    origins: tuple[str, ...] = ()  # Of apps that may ask from a web view, as `normal_origin` gives them.
    control_room: ControlRoom | None = None
