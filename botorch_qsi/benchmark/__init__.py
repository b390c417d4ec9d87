"""The command `botorch-qsi benchmark`. Problems and results are in the repository's benchmarks/."""
