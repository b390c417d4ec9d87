"""Problems, results and timings. The command that runs them is `botorch_qsi.benchmark`."""
