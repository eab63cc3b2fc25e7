"""Random changes that make a few laboratory nights stand for many sleepers and headbands."""
