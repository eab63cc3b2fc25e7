"""The night store: every sample and label, in SQLite or PostgreSQL."""
