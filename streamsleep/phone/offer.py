"""What one web server has to show, and to whom."""

from dataclasses import dataclass
from typing import Protocol

from streamsleep.phone.https import Certificate
from streamsleep.phone.library import Library
from streamsleep.phone.scope import Scope
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.tokens import Tokens


class Alarms(Protocol):
    """Times are Unix times, since a phone and a scorer are often set to different zones."""

    def set_alarm(self, device: str | None, opens: float, deadline: float) -> object: ...
    def snooze(self, alarm_id: str) -> object: ...
    def cancel(self, alarm_id: str) -> object: ...


@dataclass(frozen=True)
class Offer:
    """The page leaves out each part that is None. Without a `broker` no scorer is running."""

    tokens: Tokens
    lan: bool = False
    certificate: Certificate | None = None
    broker: BrokerAddress | None = None
    scope: Scope | None = None
    alarms: Alarms | None = None
    library: Library | None = None
