"""Nights that are over: scoring files and cohorts, rescoring stored nights, and the report."""
