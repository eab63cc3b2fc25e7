"""Live scoring on many workers. docs/fleet/fleet.md explains why a hand-over changes no final label."""
