"""From placed samples to filtered 30 s epochs, each with a verdict on its quality. Synchronous, with no I/O."""
