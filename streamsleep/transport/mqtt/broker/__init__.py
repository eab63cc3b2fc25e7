"""The embedded broker, for MQTT 3.1, 3.1.1 and 5."""

from streamsleep.transport.mqtt.broker.server import embedded_broker

__all__ = ["embedded_broker"]
