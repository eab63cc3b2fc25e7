"""Scored nights: fetching, pairing, preparing and splitting them. Needs no torch."""
