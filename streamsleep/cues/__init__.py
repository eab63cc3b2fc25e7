"""Rules that act on sleep: when they fire, and the alarms that they set."""
