"""The contact detector: how its weights are fitted, and how well it does."""
