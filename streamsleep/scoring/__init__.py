"""From epochs to labels: the model bundle, the embedding cache and the Scorer."""
