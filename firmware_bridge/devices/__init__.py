"""One module for each device: how to reach it, start it and stop it."""
