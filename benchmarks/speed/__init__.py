"""Speed and memory: `python -m benchmarks.speed`. docs/performance.md has the figures and the method."""
