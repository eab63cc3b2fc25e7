"""The night store: every sample and label, in one SQLite database."""
