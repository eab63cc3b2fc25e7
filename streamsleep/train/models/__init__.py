"""The architectures, each an embedder and an encoder with its own way of training."""
