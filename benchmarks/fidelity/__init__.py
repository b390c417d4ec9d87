"""The fidelity suite: simulators that have a coarse model at a twentieth of the cost."""
