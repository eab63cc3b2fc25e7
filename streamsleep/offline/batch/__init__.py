"""Scores many recordings into a folder, and remembers which are done."""
