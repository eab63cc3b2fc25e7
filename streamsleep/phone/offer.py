"""What one web server has to show, and to whom."""

from dataclasses import dataclass

from streamsleep.phone.https import Certificate
from streamsleep.phone.scope import Scope
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.tokens import Tokens


@dataclass(frozen=True)
class Offer:
    """The page leaves out each part that is None. Without a `broker` no scorer is running."""

    tokens: Tokens
    lan: bool = False
    certificate: Certificate | None = None
    broker: BrokerAddress | None = None
    scope: Scope | None = None
