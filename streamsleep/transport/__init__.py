"""Connections that sources and publishers share: MQTT brokers and liblsl."""
