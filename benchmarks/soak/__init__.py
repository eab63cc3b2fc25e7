"""Nights with random faults, played into a real scorer and a real fleet."""
