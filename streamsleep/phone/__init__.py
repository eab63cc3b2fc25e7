"""Serves the phone page, and the labels over MQTT on a WebSocket."""
