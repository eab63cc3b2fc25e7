"""Speed and memory: `python -m benchmarks.speed`. docs/reference/performance.md has the figures and the method."""
