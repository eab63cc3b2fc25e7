"""The embedded MQTT 3.1.1 broker."""

from streamsleep.transport.broker.server import embedded_broker

__all__ = ["embedded_broker"]
