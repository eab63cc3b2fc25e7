"""MQTT 3.1, 3.1.1 and 5 as bytes, for both our client and our broker."""
