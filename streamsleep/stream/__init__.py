"""Samples as they arrive: chunks, channels, units, and the timelines that place them in time."""
