"""Connections: MQTT links, the embedded broker, liblsl, senders of samples and Dask clusters."""
