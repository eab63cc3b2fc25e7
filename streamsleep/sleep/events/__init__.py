"""Spindles and slow waves, found as their samples arrive, and the phase of the slow wave to come."""
