"""Speed and memory, as `python -m benchmarks.speed`. docs/performance.md gives the method."""
