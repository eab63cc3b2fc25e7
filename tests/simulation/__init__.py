"""Whole nights of the live scorer in virtual time, with faults. `benchmarks/simulated_nights.py` runs thousands."""
