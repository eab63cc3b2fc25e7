"""Writes a night for other programs."""
