"""What a fleet checks of its store before it starts any worker."""

import asyncio
import logging

from streamsleep.fleet.retained import PROMPT_S, read_claims
from streamsleep.store.postgres import PostgresConnection, ServerAway
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.client import MqttError

log = logging.getLogger(__name__)


def check_store(url: str, broker: BrokerAddress) -> None:
    """Creates its tables. A server that is away is an error at a first start, but must not prevent a restart."""
    try:
        connection = PostgresConnection(url)
    except ServerAway as error:
        if not asyncio.run(_has_had_a_fleet(broker)):
            raise
        log.warning("%s Scoring starts anyway, and the broker holds the nights until it answers.", error)
    else:
        connection.close()
        log.info("nights are stored in %s", connection.location)


async def _has_had_a_fleet(broker: BrokerAddress) -> bool:
    for node in (broker, *broker.others):
        try:
            async with asyncio.timeout(2 * PROMPT_S):
                return bool(await read_claims(node))
        except (MqttError, TimeoutError):
            continue
    return False
