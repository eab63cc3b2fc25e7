"""Brings headbands to the scorer: pure decoders, behind thin transports that reconnect."""
