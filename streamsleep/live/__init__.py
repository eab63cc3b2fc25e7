"""The live scorer: the pipeline, the sessions that pass through it, and the loop that drives it."""
