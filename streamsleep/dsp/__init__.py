"""From samples to filtered 30 s epochs and their features. Synchronous, with no I/O."""
