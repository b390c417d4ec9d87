"""What the model would say about Γ after further observations."""

from botorch_qsi.fantasies.sampler import GaussHermiteSampler

__all__ = ["GaussHermiteSampler"]
