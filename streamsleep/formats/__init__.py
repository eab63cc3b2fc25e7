"""Recordings, hypnograms and the sample packet: bytes in, values out."""
