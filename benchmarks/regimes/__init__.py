"""Small sets, rare failures, tolerances and best designs: `python -m benchmarks.regimes`."""
