"""Benchmark problems drawn from a seed, so that nobody chooses them."""
