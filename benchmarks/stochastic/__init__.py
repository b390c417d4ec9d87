"""The stochastic suite: simulators whose own random draws are the risk."""
