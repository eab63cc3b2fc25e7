"""MQTT: the codec, the client and the embedded broker."""
