"""Sound on the scorer's own machine."""
