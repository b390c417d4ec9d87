"""Simulators that are programs of their own."""

from botorch_qsi.simulators.external import ExternalSimulator

__all__ = ["ExternalSimulator"]
