"""The paper's comparison of strategies, behind `botorch-qsi benchmark`."""
