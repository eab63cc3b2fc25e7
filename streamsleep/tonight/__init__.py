"""`streamsleep tonight`: from finding the headband to the morning report."""
