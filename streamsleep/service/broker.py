"""The embedded MQTT broker."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from streamsleep.errors import StreamsleepError
from streamsleep.transport.address import BrokerAddress

log = logging.getLogger(__name__)


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[BrokerAddress]:
    from amqtt.broker import Broker

    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        with socket.create_server(("127.0.0.1", port)) as probe:
            port = probe.getsockname()[1]
    except OSError as error:
        raise StreamsleepError(
            f"port {port} is in use or closed to us. Choose another with --port, "
            f"or use the broker that is there with --broker mqtt://127.0.0.1:{port}."
        ) from error
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    address = BrokerAddress(port=port)
    log.info("broker: %s", address)
    try:
        yield address
    finally:
        await broker.shutdown()
